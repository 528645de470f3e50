//! An erased image is still its owner's image.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::formats::{KINDS, Vm};
use super::parts::{add_vmdk_lines, shorten_geometry};
use crate::support::{MIB, Scratch};

const UUID: &str = "0badcafe-1234-4567-89ab-0123456789ab";
/// Where `qemu-img` puts the metadata items of a small VHDX.
pub const VHDX_ITEMS: u64 = 0x31_0000;

/// Erases the image, also after a kill at the first sync that follows the loss of its header.
fn erase_and_compare(vm: &Vm, kept: &[Range<usize>]) {
    let (scratch, shape) = (&vm.scratch, vm.shape());
    let fields = || {
        let file = scratch.read("vm/disk");
        Vec::from_iter(kept.iter().map(|range| file[range.clone()].to_vec()))
    };
    let before = fields();
    let kill = "strace -f -b execve -o trace -P vm/disk -e inject=ftruncate:signal=KILL";
    for is_killed in [false, true] {
        if is_killed {
            scratch.run(&format!("{kill} {}", vm.command("erase --yes")));
            assert!(scratch.read("vm/disk").starts_with(b"nullproof unfinished"));
        }
        vm.erase();
        assert_eq!((vm.shape(), fields()), (shape.clone(), before.clone()));
        vm.assert_empty();
    }
}

#[test]
fn a_vdi_keeps_its_uuids_geometry_and_kind() {
    needs!("qemu-img", "qemu-nbd", "strace");
    for how in ["vdi", "vdi -o static=on"] {
        let vm = Vm::new("vdi", how);
        // VirtualBox's longer header, and its two geometries.
        for (at, bytes) in [(0x48, [0x90, 1]), (0x15C, [4, 0]), (0x1C8, [2, 0])] {
            vm.scratch.patch("vm/disk", at, &bytes);
        }
        erase_and_compare(&vm, &[0x40..0x54, 0x15C..0x184, 0x188..0x200]);
    }
}

#[test]
fn a_vhd_keeps_its_uuid_geometry_and_both_sizes() {
    needs!("qemu-img", "qemu-nbd", "strace");
    for (how, at) in
        [("vpc -o force_size=on", 0), ("vpc -o force_size=on,subformat=fixed", 2 * MIB as usize)]
    {
        let vm = Vm::new("vhd", how);
        shorten_geometry(&vm.scratch);
        erase_and_compare(&vm, &[at + 28..at + 64, at + 68..at + 84]);
    }
}

#[test]
fn a_vhdx_keeps_its_identifier_kind_and_sector_sizes() {
    needs!("qemu-img", "qemu-nbd", "strace");
    for how in ["vhdx -o block_size=2M", "vhdx -o subformat=fixed,block_size=1M"] {
        let (vm, items) = (Vm::new("vhdx", how), VHDX_ITEMS as usize);
        vm.scratch.patch("vm/disk", VHDX_ITEMS + 36, &4096u32.to_le_bytes());
        erase_and_compare(&vm, &[items..items + 16, items + 16..items + 40]);
        let report = vm.scratch.ok(&vm.command("verify")).json();
        assert_eq!(report["disk"]["physical_sector_size"], 4096);
    }
}

#[test]
fn qed_and_parallels_keep_their_options() {
    needs!("qemu-img", "qemu-nbd", "strace");
    erase_and_compare(&Vm::new("qed", "qed -o cluster_size=8k,table_size=2"), &[4..8, 8..12]);
    let vm = Vm::new("parallels", "parallels");
    vm.scratch.ok("qemu-img create -f parallels -o cluster_size=32256 vm/disk 2049K");
    vm.scratch.patch("vm/disk", 0, b"WithoutFreeSpace\x02\0\0\0\x05\0\0\0\x0D");
    erase_and_compare(&vm, &[0..32, 32..44]);
}

#[test]
fn a_vmdk_keeps_its_settings_and_no_free_text() {
    needs!("qemu-img", "qemu-nbd", "strace");
    let lines = format!(
        "ddb.uuid.image = \"{UUID}\"\nddb.uuid.modification = \"{UUID}\"\n\
         ddb.uuid = \"60 00 C2 9a 01 02 03 04-05 06 07 08 09 0a 0b 0c\"\n\
         ddb.geometry.biosHeads = \"64\"\nddb.thinProvisioned = \"1\"\n\
         ddb.physicalSectorSize = \"4096\"\n"
    );
    for (how, sparse) in [
        ("vmdk -o adapter_type=lsilogic,hwversion=14,zeroed_grain=on", Some("vm/disk")),
        ("vmdk -o adapter_type=buslogic,subformat=streamOptimized", Some("vm/disk")),
        ("vmdk -o subformat=twoGbMaxExtentSparse,zeroed_grain=on", Some("vm/disk-s001")),
        ("vmdk -o subformat=monolithicFlat,adapter_type=legacyESX,toolsversion=7", None),
    ] {
        let vm = Vm::new("vmdk", how);
        add_vmdk_lines(&vm.scratch, &format!("{lines}ddb.comment = \"secret\"\n"));
        let settings = || {
            let flags = sparse.map(|file| vm.scratch.read(file)[4..12].to_vec());
            (vm.scratch.ok("grep -a ^ddb vm/disk | grep -v secret | sort").stdout, flags)
        };
        let before = settings();
        if sparse == Some("vm/disk") {
            erase_and_compare(&vm, &[]);
        } else {
            vm.erase();
        }
        assert_eq!(settings(), before, "{how}");
        assert!(!vm.scratch.holds("vm/disk", "secret"));
    }
}

#[test]
fn a_descriptor_keeps_its_encoding_or_is_refused_for_it() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    let start = "# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\ncreateType=\"vmfs\"";
    let write = |declared: &str, name: &str, actual: &str| {
        scratch.marked_image(name, MIB);
        scratch.write("text", format!("{start}\n{declared}\nRW 2048 VMFS \"{name}\"\n"));
        scratch.ok(&format!("iconv -f UTF-8 -t {actual} text >disk"));
    };
    for (encoding, name) in [("windows-1252", "café"), ("Shift_JIS", "表"), ("UTF-8", "é")] {
        write(&format!("encoding=\"{encoding}\""), name, encoding);
        scratch.ok("nullproof erase disk --format vmdk --yes");
        assert!(scratch.is_all_zeros(name));
        scratch.ok(&format!("iconv -f {encoding} -t UTF-8 disk")).says(name).says(encoding);
    }
    for (declared, actual) in [("", "latin1"), ("encoding=\"odd\"", "latin1"), ("", "UTF-16")] {
        write(declared, "é", actual);
        scratch.is_refused("disk --format vmdk", "é", "encoding");
    }
}

#[test]
fn a_qcow2_image_keeps_its_options() {
    needs!("qemu-img", "qemu-nbd");
    for how in
        ["qcow2 -o refcount_bits=1,cluster_size=512", "qcow2 -o refcount_bits=64,lazy_refcounts=on"]
    {
        let vm = Vm::new("qcow2", how);
        let shape = vm.shape();
        vm.erase();
        assert_eq!(vm.shape(), shape);
        vm.assert_empty();
    }
}

#[test]
fn a_raw_data_file_still_shows_the_same_disk_as_its_image() {
    needs!("qemu-img", "qemu-nbd");
    for how in [
        "qcow2 -o data_file=vm/data,data_file_raw=on,cluster_size=1k",
        "qcow2 -o data_file=vm/data,data_file_raw=on,extended_l2=on",
    ] {
        let vm = Vm::new("qcow2", how);
        vm.erase();
        vm.assert_empty();
        vm.scratch.ok("cp marked vm/data && qemu-img compare -F raw vm/disk marked");
    }
}

#[test]
fn a_thin_qcow2_image_stays_thin() {
    needs!("qemu-img");
    for options in ["cluster_size=256k", "preallocation=metadata"] {
        let scratch = Scratch::new();
        scratch.ok(&format!("qemu-img create -f qcow2 -o {options} disk 64M"));
        let room = || std::fs::metadata(scratch.path("disk")).map(|it| (it.len(), it.blocks()));
        let before = room().unwrap();
        scratch.ok("nullproof erase disk --format qcow2 --yes");
        let _server = scratch.serve("vm=disk --format qcow2");
        scratch.ok("nullproof erase --control ctl.sock vm --yes");
        let after = room().unwrap();
        assert!(after.0 <= before.0.next_multiple_of(256 << 10), "{before:?} {after:?}");
        assert!(after.1 <= before.1 + 1024, "{options}: {before:?} {after:?}");
    }
}

#[test]
fn a_failed_sync_at_any_step_leaves_a_valid_image() {
    needs!("qemu-img", "qemu-nbd", "strace");
    for (format, how) in [("qcow2", "qcow2"), KINDS[2], KINDS[5]] {
        let vm = Vm::new(format, how);
        let (scratch, shape) = (&vm.scratch, vm.shape());
        let files = scratch.ok("cp -r vm original && printf -- '-P %s ' vm/*").stdout;
        for step in 1.. {
            scratch.ok("rm -rf state vm && cp -r original vm");
            let fail = format!("-e trace=fdatasync -e inject=fdatasync:error=EIO:when={step}");
            let erase = vm.command("erase --yes");
            let ran = scratch.run(&format!("strace -f -b execve -o trace {files} {fail} {erase}"));
            if !scratch.holds("trace", "INJECTED") {
                assert!(step > 3);
                break;
            }
            assert_ne!(ran.code, Some(0), "{how} {step}");
            assert_eq!(vm.shape(), shape, "{how} {step}");
            vm.assert_empty();
            if step == 1 {
                vm.erase();
            }
        }
    }
}
