//! A checkpoint is continued only on the medium that it was made on.

use rustix::process::Signal;

use crate::support::{MIB, Scratch, wait_for};

const BYTES: u64 = 32 * MIB;

/// `a.img` is blank. `b.img` has one sector of data near its start, which a sample would miss.
fn exhibits() -> Scratch {
    let scratch = Scratch::new();
    scratch.sparse_image("a.img", BYTES);
    scratch.sparse_image("b.img", BYTES);
    scratch.patch("b.img", 1500 * 512, b"another exhibit");
    scratch
}

fn interrupt(scratch: &Scratch, target: &str) {
    scratch.ok("rm -rf state/checkpoints");
    let mut run = scratch.spawn(&format!("nullproof verify {target} --rate 2M >log 2>&1"));
    wait_for("a checkpoint", || scratch.run("ls state/checkpoints/*.json").code == Some(0));
    run.signal(Signal::INT);
    assert_ne!(run.wait(), Some(0));
}

#[track_caller]
fn assert_starts_over(scratch: &Scratch, target: &str, why: &str) {
    let ran = scratch.run(&format!("nullproof verify {target} --resume --json")).exits(1).says(why);
    assert!(!ran.stdout.contains("gap-shown"), "{}", ran.stdout);
}

#[test]
fn an_nbd_address_names_no_medium() {
    needs!("nbdkit");
    let (scratch, target) = (exhibits(), "'nbd+unix:///?socket=s'");
    scratch.ok("cp a.img d.img");
    let _server = scratch.serve_by_script(":", ":");
    interrupt(&scratch, target);
    let report = scratch.ok(&format!("nullproof verify {target} --resume --json")).json();
    assert!(report["verification"]["gaps"][0].is_object());
    interrupt(&scratch, target);
    scratch.ok("cp b.img d.img");
    assert_starts_over(&scratch, target, "same address");
}

#[test]
fn nor_does_a_fuse_file_or_a_loop_device_on_one() {
    needs!("root");
    let scratch = exhibits();
    let _server = scratch.serve("vm=b.img --fuse mnt --read-only");
    interrupt(&scratch, "mnt/vm/disk");
    assert_starts_over(&scratch, "mnt/vm/disk", "same address");
    let device = scratch.attach("mnt/vm/disk", "--read-only");
    interrupt(&scratch, &device.to_string());
    assert_starts_over(&scratch, &device.to_string(), "same address");
}

#[test]
fn a_loop_device_goes_on_until_another_disk_is_copied_beneath_it() {
    needs!("root");
    let scratch = exhibits();
    let device = scratch.attach("a.img", "--offset 4096");
    interrupt(&scratch, &device.to_string());
    let report = scratch.ok(&format!("nullproof verify {device} --resume --json")).json();
    assert!(report["verification"]["gaps"][0].is_object());
    interrupt(&scratch, &device.to_string());
    scratch.ok("dd if=b.img of=a.img bs=1M conv=notrunc,fsync");
    assert_starts_over(&scratch, &device.to_string(), "written to");
}

#[test]
fn a_file_is_not_taken_for_its_twin_in_a_cloned_file_system() {
    needs!("root", "mke2fs", "debugfs");
    let scratch = exhibits();
    scratch.ok("mkdir files && head -c 32M /dev/zero >files/d.img \
        && printf x | dd of=files/d.img conv=notrunc && mke2fs -q -t ext4 -b 4096 -d files fs.img 40M");
    let put = |byte: &str| {
        scratch.ok(&format!(
            "printf '{byte}' | dd of=fs.img bs=4096 conv=notrunc seek=$(debugfs -R 'bmap d.img 0' fs.img)"
        ));
    };
    put("\\0");
    let mount = scratch.mount("-o ro,loop fs.img", "mnt");
    interrupt(&scratch, "mnt/d.img");
    drop(mount);
    put("x");
    let _mount = scratch.mount("-o ro,loop fs.img", "mnt");
    assert_starts_over(&scratch, "mnt/d.img", "from the start");
}

#[test]
fn what_guarded_the_earlier_run_is_not_dropped() {
    let scratch = exhibits();
    scratch.write("map", "0 +\n0 0x1f00000 +\n0x1f00000 0x100000 -\n");
    interrupt(&scratch, "a.img --mapfile map");
    scratch.run("nullproof verify a.img --resume").exits(3).says("begun with --mapfile");
    scratch.write("map", "0 +\n0 512 -\n512 0x1fffe00 +\n");
    let ran = scratch.run("nullproof verify a.img --resume --mapfile map --json");
    assert_eq!(ran.exits(4).says("from the start").json()["verification"]["unreadable_sectors"], 1);

    interrupt(&scratch, "a.img --evidence --erased-by DBAN");
    scratch.run("nullproof verify a.img --resume").exits(3).says("begun with --evidence");
    let report = scratch.ok("nullproof verify a.img --resume --evidence --json").json();
    assert!(report["verification"]["gaps"][0].is_object());
    assert_eq!(report["certificate"]["erased_by"], "DBAN");
}
