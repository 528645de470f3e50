//! Targets that lie on other media: backing files, loop devices and partitions.

use crate::host::qcow2::{ERASE, EXPORT, VERIFY, assert_empty};
use crate::support::{MIB, Scratch};

/// `disk` is an empty overlay on the marked raw image `base`.
fn overlay(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("base", 2 * MIB);
    scratch.ok(&format!("qemu-img create -f qcow2 -b base -F raw {options} disk"));
    scratch
}

#[test]
fn a_backing_file_is_looked_for_beside_the_link_as_qemu_does() {
    needs!("qemu-img");
    let scratch = overlay("");
    scratch.ok("mkdir pool && mv disk pool/ && ln -s pool/disk disk && truncate -s 2M pool/base");
    scratch.ok("qemu-img create -f qcow2 -b disk -F qcow2 top");
    for (image, exit) in [("disk", 1), ("top", 1), ("pool/disk", 0)] {
        scratch.run(&format!("qemu-img compare -F raw {image} pool/base")).exits(exit);
        scratch.run(&format!("nullproof verify {image} --format qcow2")).exits(exit);
    }
    scratch.ok("truncate -s 2M file:base && qemu-img rebase -u -b file:base -F raw disk");
    scratch.run("qemu-img compare -F raw disk pool/base").exits(1);
    scratch.run(VERIFY).exits(3).says("protocol");
}

#[test]
fn only_an_erase_does_without_the_backing_file() {
    needs!("qemu-img", "flock");
    for (spoil, wrapper, cause) in [
        ("rm base", "", "base does not exist"),
        ("true", "flock base", "locked by"),
        ("qemu-img rebase -u -b base -F bochs disk", "", "format is not stated"),
        ("dd if=/dev/zero of=disk bs=4 seek=28 count=1 conv=notrunc", "", "format is not stated"),
        (
            "cp disk base && qemu-img rebase -u -b base -F qcow2 disk && mv disk base && ln base disk",
            "",
            "has a backing file",
        ),
    ] {
        let scratch = overlay("");
        scratch.ok(spoil);
        for command in [VERIFY, "timeout 60 nullproof serve disk --format qcow2 --socket s"] {
            let refusal = scratch.run(&format!("{wrapper} {command}")).exits(3).says(cause);
            assert!(!refusal.stderr.contains("-b ''"));
        }
        let report = scratch.ok(&format!("{wrapper} {ERASE}")).says("base is not erased").json();
        assert!(report["erase"]["witnesses"]["planted"].as_u64().unwrap() > 200);
        assert_empty(&scratch, "disk", 2 * MIB);
    }
}

#[test]
fn an_overlay_and_its_base_are_erased_by_one_command() {
    needs!("qemu-img");
    for targets in ["top disk", "disk top"] {
        let scratch = overlay("");
        scratch.ok("qemu-img convert -O qcow2 base disk");
        scratch.ok("qemu-img create -f qcow2 -b disk -F qcow2 top");
        scratch.ok(&format!("nullproof erase {targets} --format qcow2 --yes"));
        assert_empty(&scratch, "disk", 2 * MIB);
    }
}

#[test]
fn a_failed_erase_does_not_take_an_unopened_base_for_zeros() {
    needs!("root", "qemu-img");
    let scratch = overlay("");
    let _mount = scratch.mount("-t tmpfs -o size=1M none", "host");
    scratch.ok("mv disk host/ && ln -s host/disk disk && ! cat /dev/zero >host/filler");
    let report = scratch.run(ERASE).exits(1).says("unopened backing file").json();
    assert_eq!(report["verification"]["complete"], false);
}

#[test]
fn a_version_2_image_is_zeroed_over_its_base_and_its_snapshot() {
    needs!("qemu-img", "qemu-io");
    let scratch = overlay("-o compat=0.10");
    scratch.ok("qemu-io -c 'write -P 1 0 256k' -c 'write -c -P 2 256k 64k' disk");
    scratch.ok("qemu-img snapshot -c s disk && qemu-img convert -O raw disk old");
    let server = scratch.serve("disk --format qcow2");
    scratch
        .ok(&format!("qemu-io -f raw -d unmap -c 'write -z -u 0 1M' -c 'discard 1M 1M' {EXPORT}"));
    drop(server);
    scratch.ok("qemu-img check disk && qemu-io -c 'read -P 0 0 2M' disk");
    scratch.ok("qemu-img snapshot -a s disk && qemu-img compare -F raw disk old");
}

#[test]
fn a_quarantined_disk_is_not_served_under_another_name() {
    needs!("root", "qemu-img", "losetup", "addpart");
    let scratch = overlay("");
    scratch.ok("qemu-img create -f qcow2 -b disk -F qcow2 top");
    scratch.ok("nullproof emulate base --fault noop-erase");
    scratch.run("nullproof erase base --yes").exits(1);
    let is_refused = |target: &str| {
        let serve = format!("timeout 60 nullproof serve {target} --socket s");
        scratch.run(&serve).exits(3).says("which is quarantined");
        drop(scratch.serve(&format!("{target} --no-quarantine")));
    };
    is_refused("disk --format qcow2");
    is_refused("top --format qcow2 --read-only");
    let device = scratch.attach("base", "--offset 4096 --partscan");
    is_refused(&device.to_string());
    scratch.ok(&format!("addpart {device} 1 8 1024"));
    is_refused(&format!("{device}p1"));
    let above = scratch.attach(&format!("{device}p1"), "");
    is_refused(&above.to_string());
    drop((above, device));
    // The file's own serial: it is served, shut, so that it can be erased again.
    let whole = scratch.attach("base", "");
    let _server = scratch.serve(&format!("d={whole}"));
    assert_eq!(scratch.http("GET", "/v1/disks/d", "").1["quarantined"], true);
}

#[test]
fn the_whole_chain_the_snapshots_and_the_hard_links_are_shown() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = overlay("");
    scratch.ok("mv disk middle && qemu-img create -f qed -b middle -F qcow2 upper");
    scratch.ok("qemu-img create -f qcow2 -b upper -F qed disk && ln disk alias");
    scratch.ok("qemu-img snapshot -c monday disk && qemu-img snapshot -c tuesday disk");
    let files = scratch.ok("nullproof inspect disk --format qcow2 --json").json()["files"].take();
    let roles =
        [("disk", "image"), ("upper", "backing"), ("middle", "backing"), ("base", "backing")];
    for (index, (name, role)) in roles.into_iter().enumerate() {
        assert_eq!(files[index]["path"], scratch.path(name).to_str().unwrap());
        assert_eq!(files[index]["role"], role);
    }
    assert_eq!(files[0]["snapshots"], serde_json::json!(["monday", "tuesday"]));
    assert_eq!(files[0]["other_links"], 1);
    assert_eq!(scratch.run(VERIFY).exits(1).json()["verification"]["residue_sectors"], 4096);
    for command in ["nullproof erase disk --format qcow2 --dry-run", ERASE] {
        let ran = scratch.ok(command).says("monday").says("hard link");
        ran.says("upper is not").says("middle is not").says("base is not");
    }
    assert_eq!(scratch.markers_in("base"), 4096);
}

#[test]
fn an_overlay_has_the_holes_of_its_base() {
    needs!("qemu-img", "qemu-io");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f qcow2 base 1G && qemu-io -c 'write 64M 64k' base");
    scratch.ok("qemu-img create -f qcow2 -b base -F qcow2 disk 2G");
    let _server = scratch.serve("disk --format qcow2");
    let map = scratch.ok(&format!("qemu-img map -f raw --output json {EXPORT}")).json();
    let data = map.as_array().unwrap().iter().filter(|extent| extent["data"] == true);
    assert_eq!(data.map(|extent| extent["length"].as_u64().unwrap()).sum::<u64>(), 65536);
}

#[test]
fn the_report_that_passes_names_a_base_that_a_stopped_erase_detached() {
    needs!("qemu-img", "strace");
    let scratch = overlay("");
    // The image is cut back to its length just after the tie is gone. Slow syncs give the stop time.
    let stop = "strace -f -o trace -P disk -e trace=ftruncate,fdatasync \
        -e inject=ftruncate:signal=TERM:when=2 -e inject=fdatasync:delay_enter=300000";
    assert_eq!(scratch.run(&format!("{stop} {ERASE}")).json()["verdict"], "inconclusive");
    assert!(!scratch.ok("qemu-img info disk").stdout.contains("backing"));
    scratch.ok(ERASE).says("base is not erased");
    assert!(!scratch.ok(ERASE).stdout.contains("backing"));
}
