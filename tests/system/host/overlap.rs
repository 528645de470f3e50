//! Files, loop devices and partitions that share bytes, and twins that share only a serial.

use std::fs::File;

use crate::support::{LoopDevice, MIB, Scratch, wait_for};

/// A marked disk of 16 MiB with partitions of 4 MiB at 1 and 5 MiB.
fn partitioned(scratch: &Scratch, image: &str) -> LoopDevice {
    scratch.marked_image(image, 16 * MIB);
    scratch.ok(&format!(
        "printf 'start=2048,size=8192\\nstart=10240,size=8192\\n' | sfdisk -q {image}"
    ));
    with_partitions(scratch, scratch.attach(image, "--partscan"))
}

fn with_partitions(scratch: &Scratch, disk: LoopDevice) -> LoopDevice {
    scratch.run(&format!("partx --add {disk}"));
    wait_for("the partitions", || std::path::Path::new(&format!("{disk}p2")).exists());
    disk
}

/// Quarantines `target` by stopping its erase.
fn interrupt_erase(scratch: &Scratch, target: &str) {
    scratch.ok("rm -f log");
    let mut erase = scratch.spawn(&format!("nullproof erase {target} --yes --rate 4K >log 2>&1"));
    wait_for("the overwrite", || scratch.holds("log", ": writing zeros"));
    erase.signal(rustix::process::Signal::TERM);
    assert_eq!(erase.wait(), Some(4));
}

fn is_quarantined(scratch: &Scratch, target: &str) -> bool {
    scratch.ok(&format!("nullproof inspect {target}")).stdout.contains("Quarantine")
}

#[test]
fn data_cached_under_any_other_name_does_not_outlive_the_erase() {
    needs!("root", "sfdisk");
    let scratch = Scratch::new();
    for (cached, at, erased) in [("p1", 0, ""), ("", 1, "p1")] {
        let disk = partitioned(&scratch, "d.img");
        // While it is open, what was written to it stays in its cache.
        let idle_reader = File::open(format!("{disk}{cached}")).unwrap();
        scratch.ok(&format!(
            "dd if=/dev/urandom of={disk}{cached} bs=1M count=2 seek={at} status=none"
        ));
        scratch.ok(&format!("nullproof erase {disk}{erased} --yes"));
        drop(idle_reader);
        scratch.ok(&format!("sync {disk} && cmp -n 4M -i 1M:0 d.img /dev/zero"));
    }
}

#[test]
fn a_read_back_sees_what_is_cached_under_another_name() {
    needs!("root", "sfdisk");
    let scratch = Scratch::new();
    let disk = partitioned(&scratch, "d.img");
    scratch.ok(&format!("nullproof erase {disk}p2 --yes"));
    let _idle_reader = File::open(disk.to_string()).unwrap();
    scratch.ok(&format!("echo secret | dd of={disk} bs=512 seek=10250 status=none"));
    scratch.run(&format!("nullproof verify {disk}p2")).exits(1).says("at LBA 10");
}

#[test]
fn the_kernel_forgets_the_partitions_of_an_erased_disk() {
    needs!("root", "sfdisk");
    let scratch = Scratch::new();
    let disk = partitioned(&scratch, "d.img");
    scratch.ok(&format!(
        "nullproof erase {disk} --yes && ! ls /sys/block/$(basename {disk})/*/partition"
    ));
}

#[test]
fn an_extended_partition_is_refused() {
    needs!("root", "sfdisk");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 16 * MIB);
    scratch
        .ok("printf 'start=2048,size=2048\\nstart=4096,type=5\\nstart=6144\\n' | sfdisk -q d.img");
    let disk = with_partitions(&scratch, scratch.attach("d.img", "--partscan"));
    for command in ["erase --yes", "verify"] {
        scratch.run(&format!("nullproof {command} {disk}p2")).exits(3).says("extended partition");
    }
    scratch.ok(&format!("nullproof erase {disk}p5 --yes"));
}

#[test]
fn a_use_at_any_depth_refuses_and_one_beside_does_not() {
    needs!("root", "sfdisk", "mkfs.ext4");
    let scratch = Scratch::new();
    let disk = partitioned(&scratch, "d.img");
    let upper = scratch.attach(&format!("{disk}p1"), "");
    let top = scratch.attach(&upper.to_string(), "");
    scratch.ok(&format!("mkfs.ext4 -qF {top} 2>&1"));
    let _mounted = scratch.mount(&top.to_string(), "mnt");
    let same_bytes = scratch.attach("d.img", "--offset 2M --sizelimit 1M");
    for target in [
        "d.img".into(),
        disk.to_string(),
        format!("{disk}p1"),
        upper.to_string(),
        same_bytes.to_string(),
    ] {
        scratch.run(&format!("nullproof erase {target} --yes")).exits(3);
    }
    scratch.ok(&format!("nullproof erase {disk}p2 --yes"));
}

#[test]
fn loop_devices_side_by_side_are_erased_together_and_hold_their_file() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 8 * MIB);
    let (first, second) =
        (scratch.attach("d.img", "--sizelimit 4M"), scratch.attach("d.img", "--offset 4M"));
    scratch.ok(&format!("nullproof erase {first} {second} --yes"));
    assert!(scratch.is_all_zeros("d.img"));
    let deep = scratch.attach(&first.to_string(), "");
    let _server = scratch.serve(&format!("d={deep}"));
    assert_ne!(
        scratch.run("flock --nonblock d.img true").code,
        Some(0),
        "the file two levels down is free"
    );
}

#[test]
fn a_quarantine_reaches_whatever_shares_its_bytes() {
    needs!("root", "sfdisk");
    let scratch = Scratch::new();
    let disk = partitioned(&scratch, "d.img");
    interrupt_erase(&scratch, &format!("{disk}p1"));
    let quarantined =
        ["", "p1", "p2"].map(|part| is_quarantined(&scratch, &format!("{disk}{part}")));
    assert_eq!(quarantined, [true, true, false]);
    scratch.ok(&format!("nullproof erase {disk}p2 --yes"));
    drop(disk);
    wait_for("the loop device to go", || {
        scratch.ok("losetup --associated d.img").stdout.is_empty()
    });
    scratch.run("timeout 60 nullproof serve d.img --socket s").exits(3).says("quarantined");
    scratch.ok("nullproof erase d.img --yes");
    assert!(!is_quarantined(&scratch, "d.img"));
}

#[test]
fn a_pass_on_a_cloned_file_system_frees_only_the_clone() {
    needs!("root", "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.ok("mkdir files && truncate -s 32M a.fs");
    scratch.marked_image("files/d.img", 4 * MIB);
    scratch.ok("mkfs.ext4 -q -I 256 -d files a.fs && cp a.fs b.fs");
    let _mounts = ["a", "b"].map(|name| scratch.mount(&format!("-o loop {name}.fs"), name));
    let serial = |name| {
        scratch.ok(&format!("nullproof inspect {name}/d.img --json")).json()["serial"].clone()
    };
    assert_eq!(serial("a"), serial("b"));
    interrupt_erase(&scratch, "a/d.img");
    assert!(!is_quarantined(&scratch, "b/d.img"));
    scratch.ok("nullproof erase b/d.img --yes");
    assert!(is_quarantined(&scratch, "a/d.img"));
    scratch.ok("nullproof erase a/d.img b/d.img --yes");
    assert!(!is_quarantined(&scratch, "a/d.img"));
}
