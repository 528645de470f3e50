//! Headers that name files which are not the image's, and containers that we do not take.

use super::formats::Vm;
use crate::support::{MARKER, MIB, Scratch};

/// `vm/disk` has one flat extent, which it calls `name`. `victim` is outside its folder.
fn descriptor(name: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("victim", MIB);
    scratch.ok("mkdir vm && ln -s ../victim vm/link && ln -s .. vm/up && mkfifo vm/fifo");
    let name = name.replace("$PWD", scratch.path("").to_str().unwrap());
    let head = "# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff";
    scratch.write("vm/disk", format!("{head}\ncreateType=\"vmfs\"\nRW 2048 VMFS \"{name}\"\n"));
    scratch
}

#[test]
fn an_extent_outside_the_folder_is_refused_unless_it_is_named() {
    needs!("qemu-img", "qemu-nbd");
    for name in ["../victim", "$PWD/victim", "link", "up/victim"] {
        let scratch = descriptor(name);
        scratch.is_refused("vm/disk --format vmdk", "victim", "own folder");
        scratch.run("nullproof verify vm/disk victim --format vm/disk=vmdk").exits(1);
        scratch.ok("nullproof erase vm/disk victim --format vm/disk=vmdk --yes");
        assert!(scratch.is_all_zeros("victim"));
        scratch.ok("qemu-img info -f vmdk vm/disk");
    }
    for (name, cause) in [("fifo", "not a file"), ("disk", "itself"), ("gone", "cannot be found")] {
        descriptor(name).is_refused("vm/disk --format vmdk", "vm/disk", cause);
    }
}

#[test]
fn a_data_file_outside_the_folder_is_refused_unless_it_is_named() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("qcow2", "qcow2 -o data_file=victim");
    vm.scratch.is_refused("vm/disk --format qcow2", "victim", "own folder");
    vm.scratch.ok("cp victim vm/victim");
    vm.scratch.is_refused("vm/disk --format qcow2", "victim", "one such file beside it");
    vm.scratch.ok("nullproof erase vm/disk victim --format vm/disk=qcow2 --yes");
    assert!(vm.scratch.is_all_zeros("victim") && !vm.scratch.is_all_zeros("vm/victim"));
}

#[test]
fn an_extent_that_is_in_use_is_refused() {
    needs!("qemu-img", "qemu-nbd", "flock");
    let vm = Vm::new("vmdk", "vmdk -o subformat=monolithicFlat");
    let erase = vm.command("erase --yes");
    vm.scratch.run(&format!("flock vm/disk-flat {erase}")).exits(3).says("locked by");
    assert_eq!(vm.scratch.markers_in("vm/disk-flat"), 4096);
}

#[test]
fn a_header_that_would_mislead_qemu_is_refused() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("vmdk", "vmdk");
    vm.scratch.patch("vm/disk", 12, &[0; 8]);
    vm.scratch.is_refused("vm/disk --format vmdk", "vm/disk", "only names other files");
    vm.scratch.is_refused("marked --format vmdk", "marked", "not a VMDK image");
    vm.scratch.is_refused("marked --format vhdx", "marked", "has no vhdx header");

    let vm = Vm::new("vhd", "vpc -o subformat=fixed");
    vm.scratch.ok("qemu-img create -f vpc empty 2M && dd if=empty of=vm/disk conv=notrunc");
    vm.scratch.is_refused("vm/disk --format vhd", "vm/disk", "guest wrote");
}

#[test]
fn a_sparse_extent_that_would_mislead_qemu_is_refused() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("vmdk", "vmdk -o subformat=twoGbMaxExtentSparse");
    vm.scratch.ok("cp vm/disk vm/twice && echo 'RW 8 FLAT \"disk-s001\" 0' >>vm/twice");
    vm.scratch.ok("tr -d '\\0' <vm/twice >vm/text");
    vm.scratch.is_refused("vm/text --format vmdk", "vm/disk-s001", "is named twice");
    vm.scratch.patch("vm/disk-s001", 12, &[0; 8]);
    vm.scratch.is_refused("vm/disk --format vmdk", "vm/disk-s001", "only names other files");
}

#[test]
fn an_absurd_size_is_refused() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("vmdk", "vmdk -o subformat=twoGbMaxExtentSparse");
    vm.scratch.ok("sed -i 's/^RW 4096/RW 9007199254740992/' vm/disk");
    vm.scratch.is_refused("vm/disk --format vmdk", "vm/disk-s001", "over the 64.0 TiB limit");

    let vm = Vm::new("vdi", "vdi");
    // The number of blocks, for a table of 1 GiB.
    vm.scratch.patch("vm/disk", 0x180, &(1u32 << 28).to_le_bytes());
    vm.scratch.is_refused("vm/disk --format vdi", "vm/disk", "qemu-img");
    let note = "nullproof unfinished erase\n\
        {\"version\":1,\"format\":\"vdi\",\"variant\":\"growing\",\"size\":500000000000000}\n";
    vm.scratch.patch("vm/disk", 0, note.as_bytes());
    vm.scratch.is_refused("vm/disk --format vdi", "vm/disk", "over the 64.0 TiB limit");

    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f qcow2 0 1P");
    for top in 1..9 {
        scratch.ok(&format!("qemu-img create -f qcow2 -u -b {} -F qcow2 {top} 1P", top - 1));
    }
    scratch.run("nullproof verify 8 --format qcow2").exits(3).says("L1 tables");
}

#[test]
fn the_parent_of_a_vmdk_is_read_but_not_erased() {
    needs!("qemu-img", "qemu-nbd");
    for options in ["", "-o subformat=twoGbMaxExtentSparse"] {
        let vm = Vm::new("vmdk", "vmdk");
        vm.scratch.ok("mv vm/disk vm/parent");
        vm.scratch.ok(&format!("qemu-img create -f vmdk {options} -b parent -F vmdk vm/disk"));
        let found = vm.scratch.run(&vm.command("verify")).exits(1).json();
        assert_eq!(found["verification"]["residue_sectors"], 4096);
        assert!(vm.erase()["limits"].to_string().contains("parent is not erased"));
        assert_eq!(vm.scratch.markers_in("vm/parent"), 4096);
        vm.scratch.ok(&format!("rm vm/parent && {}", vm.command("verify")));
    }
}

#[test]
fn the_parent_of_a_differencing_vhd_is_not_taken_for_zeros() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("vhd", "vpc");
    let mut footer = vm.scratch.read("vm/disk")[..512].to_vec();
    // The disk type goes up by one, and so the checksum down.
    let checksum = u32::from_be_bytes(footer[64..68].try_into().unwrap()) - 1;
    footer[63] = 4;
    footer[64..68].copy_from_slice(&checksum.to_be_bytes());
    vm.scratch.patch("vm/disk", 0, &footer);
    vm.scratch.patch("vm/disk", 576, b"\0o\0l\0d");
    vm.scratch.run(&vm.command("verify")).exits(3).says("cannot read through to vm/old");
    assert!(vm.erase()["limits"].to_string().contains("old is not erased"));
}

#[test]
fn a_descriptor_that_is_erased_as_raw_bytes_names_the_files_that_stay() {
    let scratch = descriptor("../victim");
    scratch.ok("nullproof erase vm/disk --format raw --yes --json").says("alone: ../victim.");
    assert_eq!(scratch.markers_in("victim"), 2048);
}

#[test]
fn containers_that_we_do_not_take_are_refused_by_name() {
    for (offset, signature, name) in [
        (MIB - 512, &b"koly\0\0\0\x04\0\0\x02\0"[..], "DMG"),
        (0, b"Bochs Virtual HD Image", "Bochs"),
        (0, b"VMA\0\0\0\0\x01", "VMA"),
    ] {
        let scratch = Scratch::new();
        scratch.marked_image("disk", MIB);
        scratch.patch("disk", offset, signature);
        scratch.is_refused("disk", "disk", name);
    }
}

#[test]
fn qemu_runs_under_limits_with_the_format_stated() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("qed", "qed");
    let spy = "#!/bin/bash\necho \"$(ulimit -v) $*\" >>\"${0%/*}/calls\"\n\
        PATH=${PATH#*:} exec \"${0##*/}\" \"$@\"\n";
    vm.scratch.write("spy", spy);
    vm.scratch.ok("mkdir bin && install spy bin/qemu-img && install spy bin/qemu-nbd");
    vm.scratch.ok(&format!("PATH=$PWD/bin:$PATH {}", vm.command("erase --yes")));
    let calls = vm.scratch.ok("cat bin/calls").says("info").says("create").says("--socket").stdout;
    for call in calls.lines() {
        assert!(call.starts_with("2097152 "), "{call}");
        assert!(call.contains(" -f qed ") || call.contains(" --format qed "), "{call}");
    }
}

#[test]
fn a_backing_file_is_not_erased_as_a_data_file() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    scratch.marked_image("base", MIB);
    scratch.ok("qemu-img create -q -f qcow2 -b base -F raw -o data_file=data top");
    scratch.ok("ln -f base data");
    scratch.run("nullproof erase top --format qcow2 --yes").exits(3).says("both as a backing file");
    assert!(scratch.read("base").starts_with(MARKER));
}

#[test]
fn an_extent_in_the_state_folder_is_refused() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = descriptor("state/record");
    scratch.ok("mkdir -m 700 state && mv victim state/record && mv vm/disk .");
    scratch.run("nullproof erase disk --format vmdk --yes").exits(3).says("state folder");
    assert!(scratch.read("state/record").starts_with(MARKER));
}

#[test]
fn text_among_the_feature_names_is_residue() {
    needs!("qemu-img");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -q -f qcow2 d 1M && nullproof verify d --format qcow2");
    let at = scratch.read("d").windows(9).position(|it| it == b"dirty bit").unwrap();
    scratch.patch("d", at as u64 + 10, b"SECRET");
    scratch.run("nullproof verify d --format qcow2").exits(1);
    scratch.ok("nullproof erase d --format qcow2 --yes && qemu-img check d && ! grep -q SECRET d");
}
