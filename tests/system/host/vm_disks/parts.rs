//! A disk is all its parts: each is read, refused by name, or listed.

use super::formats::Vm;
use super::kept::VHDX_ITEMS;
use crate::support::{MARKER, MIB, Scratch};

/// Adds to the descriptor of `vm/disk`, wherever that is.
pub fn add_vmdk_lines(scratch: &Scratch, lines: &str) {
    let file = scratch.read("vm/disk");
    let start = if file.starts_with(b"KDMV") { 512 } else { 0 };
    let length = file[start..].iter().take_while(|byte| **byte != 0).count();
    scratch.patch("vm/disk", (start + length) as u64, lines.as_bytes());
}

/// Makes the VHD `vm/disk` of 4,096 sectors one of Virtual PC's, whose geometry covers 4,080.
pub fn shorten_geometry(scratch: &Scratch) {
    let file = scratch.read("vm/disk");
    for at in [0, file.len() - 512].into_iter().filter(|at| file[*at..].starts_with(b"conectix")) {
        let mut footer = file[at..][..512].to_vec();
        footer[28..32].copy_from_slice(b"vpc ");
        footer[56..60].copy_from_slice(&[0, 60, 4, 17]);
        footer[64..68].fill(0);
        let sum: u32 = footer.iter().copied().map(u32::from).sum();
        footer[64..68].copy_from_slice(&(!sum).to_be_bytes());
        scratch.patch("vm/disk", at as u64, &footer);
    }
}

/// `verify` refuses `vm/disk` for its `parent`. An erase names it, and leaves a disk without one.
fn assert_has_parent(vm: &Vm, parent: &str) {
    vm.scratch.run(&vm.command("verify")).exits(3).says("parent").says(parent);
    assert!(vm.erase()["disk"]["unreached"].to_string().contains(parent));
    vm.assert_empty();
    vm.scratch.ok(&vm.command("verify"));
}

#[test]
fn a_parent_that_has_only_an_identifier_is_not_taken_for_zeros() {
    needs!("qemu-img", "qemu-nbd");
    for how in ["vmdk", "vmdk -o subformat=twoGbMaxExtentSparse"] {
        let vm = Vm::new("vmdk", how);
        add_vmdk_lines(&vm.scratch, "ddb.uuid.parent=\"0badcafe-1234-4567-89ab-0123456789ab\"\n");
        assert_has_parent(&vm, "0badcafe-1234");
        vm.scratch.ok("sed -i s/parentCID=ffffffff/parentCID=600df00d/ vm/disk");
        assert_has_parent(&vm, "600df00d");
    }
    let vm = Vm::new("vdi", "vdi");
    vm.scratch.patch("vm/disk", 0x4C, &[4]);
    vm.scratch.patch("vm/disk", 0x1A8, &0x0BAD_CAFE_u32.to_le_bytes());
    assert_has_parent(&vm, "0badcafe-0000");
}

#[test]
fn a_vhdx_that_qemu_cannot_open_is_refused_for_the_cause() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    let vm = Vm::new("vhdx", "vhdx -o block_size=1M");
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    // A sixth item at 68 KiB: a locator with one pair, whose key and value start at 32 and 58.
    let entry = hex::decode("2d5fd3a80bb34d45abf7d3d84834ab0c001001008000000004").unwrap();
    let pair = [0, 0, 1, 0, 32, 0, 0, 0, 58, 0, 0, 0, 26, 0, 16, 0];
    let locator = [&[0; 16][..], &pair, &utf16("relative_path"), &utf16("old.vhdx")].concat();
    let table = VHDX_ITEMS - 0x1_0000;
    vm.scratch.patch("vm/disk", table + 10, &[6]);
    vm.scratch.patch("vm/disk", table + 6 * 32, &entry);
    vm.scratch.patch("vm/disk", VHDX_ITEMS + 0x1000, &locator);
    vm.scratch.patch("vm/disk", VHDX_ITEMS + 4, &[2]);
    assert_has_parent(&vm, "old.vhdx");

    vm.scratch.ok("cp vm/disk large");
    vm.scratch.patch("large", VHDX_ITEMS + 32, &4096u32.to_le_bytes());
    vm.scratch.is_refused("large --format vhdx", "large", "sectors of 4096 bytes");

    // A writer that is killed at the right moment leaves its log behind. strace counts each
    // thread's calls apart, so one round may miss that moment.
    let has_log = (1..20).cycle().take(200).any(|step| {
        let kill = format!("strace -f -o trace -e inject=pwrite64:signal=KILL:when={step}");
        vm.scratch.run(&format!("cp vm/disk open; {kill} qemu-io -c 'write 0 512' open"));
        vm.scratch.run("qemu-img info open").stderr.contains("replayed")
    });
    assert!(has_log);
    vm.scratch.is_refused("open --format vhdx", "open", "log that is yet to be replayed");
}

#[test]
fn a_parent_with_a_windows_path_is_followed_or_recorded_as_written() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("vmdk", "vmdk");
    let create = "qemu-img create -f vmdk -o subformat=twoGbMaxExtentSparse -F vmdk -b ../base";
    vm.scratch.ok(&format!("mv vm/disk base && {create} vm/disk && cp vm/disk text"));
    let name = |hint: &str| {
        let text = String::from_utf8(vm.scratch.read("text")).unwrap();
        vm.scratch.write("vm/disk", text.replace("../base", hint));
    };
    name(r"..\base");
    assert_eq!(
        vm.scratch.run(&vm.command("verify")).json()["verification"]["residue_sectors"],
        4096
    );
    vm.scratch.ok("qemu-io -c 'write 0 512' base");
    vm.scratch.run(&vm.command("verify")).exits(3).says("has changed since");
    for hint in [r"D:\VMs\base", r"\\host\share\base", r"..\gone"] {
        name(hint);
        vm.scratch.run(&vm.command("verify")).exits(3).says("Windows path");
        assert_eq!(vm.erase()["disk"]["files"][2]["path"], hint);
    }
}

#[test]
fn a_vhd_is_read_past_its_geometry() {
    needs!("qemu-img", "qemu-nbd");
    for how in ["vpc -o force_size=on", "vpc -o force_size=on,subformat=fixed"] {
        let vm = Vm::new("vhd", how);
        shorten_geometry(&vm.scratch);
        let found = vm.scratch.run(&vm.command("verify")).exits(1).json();
        assert_eq!(found["verification"]["residue_sectors"], 4096, "{how}");
        assert_eq!(vm.erase()["verification"]["sectors_in_scope"], 4096);
    }
}

#[test]
fn a_file_that_packs_or_describes_a_disk_is_refused_by_name() {
    needs!("xz", "zstd", "bzip2", "lz4", "zip", "cpio");
    let scratch = Scratch::new();
    scratch.marked_image("marked", 64 << 10);
    for (make, name) in [
        ("gzip <marked", "gzip"),
        ("xz -0 <marked", "xz"),
        ("xz -0 -F lzma <marked", "lzma"),
        ("zstd <marked", "zstd"),
        ("bzip2 <marked", "bzip2"),
        ("lz4 <marked", "lz4"),
        ("lz4 -l <marked", "lz4"),
        ("zip - marked", "zip"),
        ("tar c marked", "tar"),
        ("tar c --format=v7 marked", "tar"),
        ("echo marked | cpio -o -H newc", "cpio"),
        (r"printf '7z\xbc\xaf\x27\x1c\0\4'", "7z"),
        (r"printf 'shdw\0\0\0\1'", "ASIF"),
        (r#"printf '<?xml version="1.0"?><!--%900s--><ovf:Envelope/>'"#, "OVF"),
        ("echo '<Envelope/>' | iconv -t UTF-16", "OVF"),
        ("echo '<VirtualBox/>'", "VirtualBox"),
        ("echo '<Parallels_disk_image/>'", "Parallels"),
        ("echo '<volume></volume>'", "XML"),
        (r#"printf '#!/usr/bin/vmware\n.encoding = "UTF-8"'"#, "VMX"),
    ] {
        scratch.ok(&format!("{make} >disk"));
        scratch.erase_is_refused("disk", "disk", name);
    }
    scratch
        .ok("nullproof erase disk --format raw --yes --json")
        .says("the files that it describes");
}

#[test]
fn one_file_of_several_is_no_raw_disk_unless_that_is_stated() {
    needs!("qemu-img");
    let bundle =
        "mkdir -p b/bands && touch b/Info.plist && cp zeros b/bands/a && cp zeros b/bands/b";
    for (make, file, other) in [
        ("split -d -a 3 -n 3 zeros d.", "d.000", "d.002"),
        ("split -n 3 zeros d.", "d.ab", "d.ac"),
        ("split -d -n 2 zeros d. && ln -s d.00 link", "link", "d.01"),
        ("cp zeros d.vhd && cp zeros d.v01", "d.vhd", "d.v01"),
        (
            "qemu-img create -f vmdk -o subformat=twoGbMaxExtentFlat d.vmdk 2049M",
            "d-f002.vmdk",
            "f001",
        ),
        (
            "qemu-img create -f vmdk -o subformat=twoGbMaxExtentFlat d.vmdk 2049M && mv d.vmdk e.vmdk",
            "d-f002.vmdk",
            "f001",
        ),
        (bundle, "b/bands/a", "sparse bundle"),
    ] {
        let scratch = Scratch::new();
        scratch.sparse_image("zeros", 3 * MIB);
        scratch.ok(make);
        scratch.is_refused(file, file, other);
        let report = scratch.ok(&format!("nullproof verify {file} --format raw --json")).json();
        assert!(report["disk"]["unreached"].to_string().contains(other), "{file}");
    }
}

#[test]
fn an_extent_is_a_disk_only_if_it_is_all_of_one() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f vmdk -o subformat=monolithicFlat d.vmdk 1M");
    scratch.ok("nullproof verify d-flat.vmdk");
    scratch.write("m.vmsd", "snapshot0.disk0.fileName = \"d.vmdk\"");
    scratch.is_refused("d-flat.vmdk", "d-flat.vmdk", "delta disks");
    scratch.ok("qemu-img create -f vmdk -o subformat=twoGbMaxExtentSparse s.vmdk 3G");
    scratch.is_refused("s-s001.vmdk --format vmdk", "s-s001.vmdk", "one extent");
}

#[test]
fn an_image_does_not_pass_for_a_disk_whose_descriptor_lists_more() {
    needs!("qemu-img", "qemu-nbd");
    let parallels = |more| format!("<Disk><Image><File>disk</File></Image>{more}</Disk>");
    let child = "<HardDisk location='disk'><HardDisk location='Snapshots/later'/></HardDisk>";
    for (format, descriptor, text, other) in [
        ("parallels", "DiskDescriptor.xml", parallels("<File>a&amp;b.hds</File>"), "a&b.hds"),
        ("parallels", "DiskDescriptor.xml", parallels("<ParentGUID>{7}</ParentGUID>"), "{7}"),
        ("parallels", "DiskDescriptor.xml", parallels("<"), "cannot be read"),
        ("vdi", "m.vbox", child.into(), "Snapshots/later"),
        ("vdi", "m.vbox", child.replacen("disk", r"C:\VMs\Disk", 1), "Snapshots/later"),
        ("vdi", "m.vbox", child[..60].into(), "cannot be read"),
        ("qcow2", "m.vbox", child.into(), "Snapshots/later"),
        ("vmdk", "m.vmsd", "snapshot0.disk0.filename = \"disk\"".into(), "delta disks"),
        ("vmdk", "m.vmsd", "snapshot0.disk0.fileName = \"/vmfs/d|69sk\"".into(), "delta disks"),
    ] {
        let vm = Vm::new(format, format);
        vm.scratch.write(&format!("vm/{descriptor}"), text);
        vm.scratch.ok(&vm.command("erase --dry-run")).says(other);
        assert!(vm.erase()["disk"]["unreached"].to_string().contains(other));
        vm.scratch.run(&vm.command("verify")).exits(4).says(other);
    }
    let vm = Vm::new("parallels", "parallels");
    vm.scratch.write("vm/DiskDescriptor.xml", parallels("<ParentGUID>{0-0}</ParentGUID>"));
    vm.scratch.write("vm/._m.vbox", "\0\x05\x16\x07");
    vm.erase();
    vm.scratch.ok(&vm.command("verify"));
    vm.scratch.run("nullproof verify vm").exits(3).says("Parallels disk");
}

#[test]
fn a_server_sees_a_snapshot_come_and_go() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f vmdk d.vmdk 1M");
    let (_server, verify) =
        (scratch.serve("d=d.vmdk --format vmdk"), "nullproof verify d --control");
    scratch.write("m.vmsd", "snapshot0.disk0.fileName = \"d.vmdk\"");
    scratch.run(&format!("{verify} ctl.sock")).exits(4).says("delta disks");
    scratch.ok(&format!("rm m.vmsd && {verify} ctl.sock"));
}

#[test]
fn what_an_image_has_lost_at_its_end_is_not_taken_for_zeros() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (format, how, file) in [
        ("vdi", "vdi", "d"),
        ("parallels", "parallels", "d"),
        ("vmdk", "vmdk", "d"),
        ("vmdk", "vmdk -o subformat=twoGbMaxExtentSparse", "d-s001"),
        ("vmdk", "vmdk -o subformat=monolithicFlat", "d-flat"),
        ("vhd", "vpc", "d"),
        ("vhdx", "vhdx -o block_size=1M", "d"),
    ] {
        let scratch = Scratch::new();
        let driver = how.split(' ').next().unwrap();
        scratch.ok(&format!("qemu-img create -f {how} d 2M"));
        scratch.ok(&format!("qemu-io -f {driver} -c 'write 1M 1M' d && truncate -s -1M {file}"));
        scratch.run(&format!("nullproof verify d --format {format}")).exits(3).says("is cut short");
    }
}

#[test]
fn the_first_segment_of_a_cut_image_does_not_pass_for_it() {
    needs!("qemu-img", "qemu-io");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f qcow2 d 1M && cp d whole.001 && cp d whole.002");
    scratch.ok("nullproof verify whole.001 --format qcow2");
    scratch.ok("qemu-io -c 'write 0 64k' d && split -d -b 320k d cut.");
    let ran = scratch.run("nullproof verify cut.00 --format qcow2").says("cut.01");
    assert_ne!(ran.code, Some(0));
}

#[test]
fn a_block_device_is_the_disk_whatever_it_holds() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.write("marker", MARKER);
    scratch.ok("tar cf disk.001 marker && truncate -s 1M disk.001 disk.002");
    let device = scratch.attach("disk.001", "");
    scratch.ok(&format!("nullproof erase {device} --yes && nullproof verify {device}"));
    assert!(scratch.is_all_zeros("disk.001"));
}

#[test]
fn a_qcow2_image_that_lacks_data_says_so() {
    needs!("qemu-img", "qemu-io", "qemu-nbd");
    let scratch = Scratch::new();
    let make = |options| {
        format!("qemu-img create -f qcow2 {options} d 2M && qemu-io -c 'write -P 0 0 1M' d")
    };
    let unreached = |line: &str| scratch.ok(line).json()["disk"]["unreached"].to_string();
    scratch.ok(&format!("{} && truncate -s 1M data", make("-o data_file=data")));
    scratch.ok("nullproof verify d --format qcow2 && truncate -s 512 data");
    scratch.run("nullproof verify d --format qcow2").exits(3).says("is cut short");
    scratch.ok(&format!("{} && truncate -s -4K d", make("")));
    assert!(unreached("nullproof verify d --format qcow2 --json").contains("ends 4.0 KiB before"));
    scratch.ok("truncate -s -128K d");
    let erase = "nullproof erase d --format qcow2 --yes --json";
    assert!(unreached(erase).contains("past the end"));
    assert_eq!(unreached(erase), "[]");
}
