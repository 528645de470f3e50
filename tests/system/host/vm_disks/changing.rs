//! Names, headers and contents that change while an image is open.

use super::formats::{KINDS, Vm};
use crate::host::qcow2::EXPORT;
use crate::support::{MIB, Scratch, wait_for};

const VERIFY: &str = "nullproof verify --control ctl.sock vm --json";
const ERASE: &str = "nullproof erase --control ctl.sock vm --yes";

#[test]
fn a_served_image_stays_the_files_that_were_opened() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (format, how) in [0, 1, 2, 5, 6, 7, 9, 11, 12, 15].map(|index| KINDS[index]) {
        let vm = Vm::new(format, how);
        let (scratch, _server) = (&vm.scratch, vm.serve(""));
        scratch.ok("mv vm opened && mkdir vm && truncate -s 2M zeros");
        scratch.ok(&format!("qemu-img convert -f raw -O {how} zeros vm/disk"));
        let others = scratch.ok("b2sum vm/*").stdout;
        let found = scratch.run(VERIFY).exits(1).json();
        assert_eq!(found["verification"]["residue_sectors"], 4096, "{how}");
        scratch.ok(&format!("qemu-io -f raw -c 'write -P 5 0 4k' {EXPORT}"));
        assert_eq!(scratch.ok("b2sum vm/*").stdout, others, "{how}");
        scratch.ok(&format!("rm -r vm && {ERASE} && mv opened vm"));
        assert!(!vm.holds_marker(), "{how}");
    }
}

#[test]
fn a_backing_file_stays_the_one_that_was_opened() {
    needs!("qemu-img", "qemu-nbd");
    for options in ["", "-o extended_l2=on"] {
        let vm = Vm::new("qcow2", "vdi");
        let scratch = &vm.scratch;
        scratch
            .ok("mv vm/disk vm/full && qemu-img create -f vdi vm/empty 2M && ln -s full vm/base");
        scratch.ok(&format!("qemu-img create -f qcow2 {options} -b base -F vdi vm/disk"));
        let _server = vm.serve("");
        scratch.ok("ln -sf empty vm/base");
        assert_eq!(scratch.run(VERIFY).exits(1).json()["verification"]["residue_sectors"], 4096);
    }
}

#[test]
fn the_guest_of_a_fixed_vhd_does_not_decide_its_format() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    let vm = Vm::new("vhd", "vpc -o subformat=fixed,force_size=on");
    let (scratch, server) = (&vm.scratch, vm.serve(""));
    scratch.ok("qemu-img create -f vpc -o force_size=on inner 2M");
    scratch.ok(&format!("qemu-io -f raw -c 'write -s inner 0 2k' {EXPORT}"));
    scratch.ok("dd if=inner of=marked bs=2k count=1 conv=notrunc");
    scratch.run(VERIFY).exits(1);
    drop(server);
    let _server = vm.serve("");
    scratch.ok(&format!("qemu-img compare -f raw -F raw marked {EXPORT} && {ERASE}"));
    assert!(!vm.holds_marker());
}

#[test]
fn a_later_verify_sees_what_another_program_wrote_despite_the_locks() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (format, how) in [("qcow2", "qcow2"), ("vdi", "vdi"), ("vmdk", "vmdk")] {
        let vm = Vm::new(format, how);
        vm.scratch.ok(&format!("qemu-img create -f {how} vm/disk 100G"));
        // Room for the write, since a qcow2 file that grows behind the server cannot be read.
        vm.scratch.ok("truncate -s +1M vm/disk");
        let _server = vm.serve("");
        vm.scratch.ok(ERASE);
        vm.intrude("-c 'write -P 7 70G 512'");
        let found = vm.scratch.run(&format!("{VERIFY} --coverage 0.1")).exits(1).json();
        assert_eq!(found["verification"]["residue_sectors"], 1, "{how}");
    }
}

#[test]
fn an_image_whose_header_was_changed_does_not_pass() {
    needs!("qemu-img", "qemu-nbd");
    // Each is copied over the served image, which keeps its length.
    for (format, served, changed) in [
        ("qcow2", "vm/disk 2M", "other 4M"),
        ("qcow2", "vm/disk 2M", "-b $PWD/marked -F raw other"),
        ("qed", "vm/disk 2M", "-b $PWD/marked -F raw other"),
        ("vmdk", "vm/disk 2M", "other 4M"),
    ] {
        let vm = Vm::new(format, format);
        vm.scratch.ok(&format!("qemu-img create -f {format} {served}"));
        let _server = vm.serve("--read-only");
        vm.scratch.ok(VERIFY);
        vm.scratch.ok(&format!("qemu-img create -f {format} {changed}"));
        vm.scratch.ok("dd if=other of=vm/disk bs=1M conv=notrunc");
        let ran = vm.scratch.run(VERIFY).says("was changed by something else");
        assert_ne!(ran.code, Some(0));
    }
}

#[test]
fn an_erase_does_not_cut_off_what_another_program_adds_to_a_file() {
    needs!("qemu-img", "qemu-nbd");
    // It ends inside a block. Whole blocks past the end of a file are overwritten with the rest.
    let vm = Vm::new("vdi", "vdi");
    vm.scratch.marked_image("marked", 16 * MIB);
    vm.scratch.ok("qemu-img convert -O vdi marked vm/disk");
    let erase = vm.command("erase --yes --rate 3M");
    let mut erase = vm.scratch.spawn(&format!("{erase} >log 2>&1"));
    let is_begun = "cmp -s -n 4096 -i 1M:0 vm/disk /dev/zero";
    wait_for("the overwrite", || vm.scratch.run(is_begun).code == Some(0));
    vm.scratch.ok("echo more >>vm/disk");
    assert_ne!(erase.wait(), Some(0));
    // The overwrite notices, or the step that would cut the file.
    vm.scratch.ok("grep -E 'its size changed|something else' log && grep -aq more vm/disk");
}

#[test]
fn a_write_to_any_file_behind_the_read_back_is_noticed() {
    needs!("root", "losetup", "qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 8M base volume && qemu-img create -f qcow2 -b $PWD/base -F raw top");
    scratch.ok("qemu-img create -f qcow2 -o data_file=data outer 8M");
    scratch.ok("qemu-img create -f vmdk -o subformat=monolithicFlat flat 8M");
    scratch.ok("dd if=top of=volume conv=notrunc");
    let device = scratch.attach("volume", "");
    for (target, file) in [
        ("top --format qcow2".into(), "base"),
        (format!("{device} --format qcow2"), "base"),
        ("outer --format qcow2".into(), "data"),
        ("flat --format vmdk".into(), "flat-flat"),
    ] {
        let line = format!("nullproof verify {target} --mode full --rate 4M --report r.json");
        let mut verify = scratch.spawn(&format!("{line} >log 2>&1"));
        // Zeros, so that only the write itself can keep it from passing.
        wait_for("the verify", || {
            scratch.patch(file, 0, &[0]);
            !verify.is_running()
        });
        assert_eq!(scratch.json("r.json")["verdict"], "inconclusive", "{target}");
        scratch.ok("rm r.json*");
    }
}

#[test]
fn the_first_write_to_a_split_vmdk_outdates_its_children() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    let vm = Vm::new("vmdk", "vmdk -o subformat=twoGbMaxExtentSparse");
    let (scratch, read) = (&vm.scratch, "qemu-io -r -c 'read 0 4k' vm/child");
    scratch.ok("qemu-img create -f vmdk -b disk -F vmdk vm/child");
    drop(vm.serve(""));
    scratch.ok(read);
    let server = vm.serve("");
    scratch.ok(&format!("qemu-io -f raw -c 'write -P 5 0 4k' {EXPORT}"));
    drop(server);
    scratch.ok("qemu-io -c 'read -P 5 0 4k' vm/disk");
    scratch.run(read).exits(1);
}
