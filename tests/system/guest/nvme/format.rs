//! Format NVM on QEMU's controller. The images are judged from outside the guest.

use serde_json::json;

use super::rig::{self, assert_says, erase, find};
use crate::guest::machine::Guest;
use crate::support::{MARKER, MIB, Scratch, runs_slow_tests};

/// Each image, with its controller and the options of its namespace.
const NAMESPACES: [(&str, &str, &str); 8] = [
    ("single", "SINGLE", "nsid=1,logical_block_size=4096,physical_block_size=4096"),
    ("one", "MANY", "nsid=1"),
    ("two", "MANY", "nsid=2"),
    ("detached", "MANY", "nsid=3,detached=on"),
    ("protected", "META", "nsid=1,ms=8,pi=1"),
    ("inline", "META", "nsid=2,ms=8,mset=1"),
    ("both", "META", "nsid=3,ms=16,pi=1,pil=1"),
    ("dual", "DUAL", "nsid=1,shared=on"),
];

#[test]
fn qemus_controller() {
    if !runs_slow_tests() {
        return;
    }
    let scratch = Scratch::new();
    let Some(mut guest) = rig::boot(&scratch, &devices(&scratch)) else { return };
    for (name, serial, options) in NAMESPACES.iter().filter(|(name, ..)| *name != "detached") {
        find(&mut guest, name, serial, options["nsid=".len()..][..1].parse().unwrap());
    }
    rig::decoding_agrees_with_stock_tools(&mut guest, "one");
    list_shows_each_namespace_once_and_spares_a_held_drive(&mut guest);
    a_format_keeps_the_block_format(&scratch, &mut guest);
    old_method_names_overwrite_and_missing_ones_are_refused(&mut guest);
    a_port_does_not_count_as_a_serial(&mut guest);
    a_detached_namespace_is_said_to_be_left(&scratch, &mut guest);
    metadata_is_erased_and_read_back(&scratch, &mut guest);
    a_drive_that_sysfs_hides_is_refused(&scratch, &mut guest);
    a_namespace_with_two_paths_is_one_disk(&scratch, &mut guest);
}

fn devices(scratch: &Scratch) -> String {
    let mut devices = String::new();
    for serial in ["SINGLE", "MANY", "META", "DUAL"] {
        devices += &format!(
            "-device nvme-subsys,id=sub-{serial},nqn={serial} \
             -device nvme,id={serial},serial={serial},subsys=sub-{serial} "
        );
    }
    devices += "-device nvme,serial=DUAL,subsys=sub-DUAL ";
    for (name, serial, options) in NAMESPACES {
        scratch.marked_image(name, MIB / 2);
        devices += &format!(
            "-drive if=none,id={name},format=raw,file={name} \
             -device nvme-ns,drive={name},bus={serial},{options} "
        );
    }
    scratch.marked_image("usb", MIB / 2);
    devices
        + "-device qemu-xhci -drive if=none,id=usb,format=raw,file=usb -device usb-storage,drive=usb"
}

fn blocks_hold_marker(scratch: &Scratch, name: &str) -> bool {
    // The last bytes of an image belong to no block.
    scratch.read(name)[..MIB as usize / 2 - 528].windows(MARKER.len()).any(|bytes| bytes == MARKER)
}

fn list_shows_each_namespace_once_and_spares_a_held_drive(guest: &mut Guest) {
    let listed = guest.ok("nullproof list --json").json();
    let namespaces: Vec<_> =
        listed.as_array().unwrap().iter().filter(|it| it["protocol"] == "nvme").collect();
    assert_eq!(namespaces.len(), NAMESPACES.len() - 1, "{listed:#}");
    assert!(namespaces.iter().all(|disk| disk["health"]["status"] == "ok" && disk["bytes"] != 0));
    let first = namespaces.iter().find(|disk| disk["serial"] == "MANY").unwrap();
    assert_eq!(first["hidden_bytes"], MIB / 2);

    guest.ok("flock one strace -f -o trace -e trace=openat nullproof list").says("may be erasing");
    for (name, is_opened) in [("one", false), ("two", false), ("single", true)] {
        let found = guest.run(&format!("grep -F \\\"$(realpath {name})\\\" trace"));
        assert_eq!(found.code == Some(0), is_opened, "{found:?}");
    }
}

/// With DULBE set, the freshly formatted blocks would be unreadable.
fn a_format_keeps_the_block_format(scratch: &Scratch, guest: &mut Guest) {
    let state =
        "nvme id-ns single | grep -E '^(flbas|dps|nsze)'; nvme get-feature single -n 1 -f 5";
    guest.ok("nvme set-feature single -n 1 -f 5 -v 0x10000");
    let before = guest.ok(state).stdout;
    let report = erase(guest, "single --report single.json", 0).remove(0);
    assert_eq!(guest.ok(state).stdout, before);
    assert!(scratch.is_all_zeros("single"));

    let (disk, done) = (&report["disk"], &report["erase"]);
    assert_eq!(
        json!([
            disk["kind"],
            disk["serial"],
            disk["sector_size"],
            report["disk_after"]["health"]["status"]
        ]),
        json!(["block", "SINGLE", 4096, "ok"])
    );
    assert_eq!(
        json!([done["method"], done["performed_by"], done["category"]]),
        json!(["nvme-format", "firmware", "clear"])
    );
    assert_says(&report["limits"], "shows unmapping, not erasure");
    assert_says(&report["limits"], "DULBE");
    guest.run("nullproof check single.json").says("The report is intact");
}

fn old_method_names_overwrite_and_missing_ones_are_refused(guest: &mut Guest) {
    let plan = guest.ok("nullproof erase single --method security --dry-run --json").json();
    assert_eq!(plan["method"], "overwrite");
    assert_says(&plan["warnings"], "cannot run security");
    guest.run("nullproof erase single --method sanitize-block --yes").exits(3).says("nvme-format");

    let unprivileged = "/tools/setpriv --bounding-set -sys_admin nullproof erase single --dry-run";
    guest.ok(unprivileged).says("overwrite");
    guest.run(&format!("{unprivileged} --method sanitize-block")).exits(3).says("CAP_SYS_ADMIN");
    guest.find_disk("usb", "usb*/*/*/host*/target*/*");
    guest.run("nullproof erase usb --method nvme-format --yes").exits(3).says("M.2");
}

fn a_port_does_not_count_as_a_serial(guest: &mut Guest) {
    let disk = guest.ok("nullproof inspect usb --json").json();
    guest.ok(&format!("(echo serial; echo {}) >rows.csv", disk["serial"]));
    let plan = "nullproof erase --manifest rows.csv --dry-run";
    guest.ok(plan);
    guest.run(&format!("{plan} --require-serials")).exits(3).says("in that port");
}

fn a_detached_namespace_is_said_to_be_left(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("nullproof inspect one").says("namespace 3 (512.0 KiB)");
    guest.ok("mkswap two && swapon two");
    let untouched = [scratch.read("two"), scratch.read("detached")];
    let report = erase(guest, "one", 4).remove(0);
    assert_says(&report["reasons"], "detached namespace 3");
    assert_says(&report["limits"], "was not erased");
    assert_says(&report["limits"], "leaves out namespace 2");
    assert!(scratch.is_all_zeros("one"));
    assert!([scratch.read("two"), scratch.read("detached")] == untouched);

    guest.ok("swapoff two && nvme attach-ns one -n 3 -c 0");
    find(guest, "three", "MANY", 3);
    let by_label = "nullproof erase --manifest rows.csv --require-serials --dry-run";
    guest.ok("(echo serial; echo MANY) >rows.csv");
    guest.run(by_label).exits(3).says("leave out namespaces 2, 3");
    for name in ["two", "three"] {
        let disk = guest.ok(&format!("nullproof inspect {name} --json")).json();
        guest.ok(&format!("echo {} >>rows.csv", disk["serial"]));
    }
    guest.ok(by_label);
    assert_eq!(erase(guest, "one two three", 0).len(), 3);
    assert!(scratch.is_all_zeros("two") && scratch.is_all_zeros("detached"));
}

/// QEMU keeps a namespace's metadata at the end of its image, where the marker is too.
fn metadata_is_erased_and_read_back(scratch: &Scratch, guest: &mut Guest) {
    let formats =
        "for name in protected inline both; do nvme id-ns $name | grep -E '^(flbas|dps)'; done";
    let before = guest.ok(formats).stdout;
    for method in ["nvme-format", "overwrite"] {
        let names = ["protected", "inline", "both"];
        names.iter().for_each(|name| scratch.marked_image(name, MIB / 2));
        let reports = erase(guest, &format!("protected inline both --method {method}"), 0);
        let mut sizes: Vec<_> =
            reports.iter().map(|it| it["disk"]["sector_size"].as_u64()).collect();
        sizes.sort();
        assert_eq!(sizes, [512, 520, 520].map(Some));
        for name in names {
            assert!(!blocks_hold_marker(scratch, name), "{name} after {method}");
        }
    }
    assert_eq!(guest.ok(formats).stdout, before);
    // The kernel, which checks protection information, can read what the host wrote.
    guest.ok("dd if=protected of=/dev/null bs=64k iflag=direct");
}

fn a_drive_that_sysfs_hides_is_refused(scratch: &Scratch, guest: &mut Guest) {
    for folder in ["/sys", "/sys/block", "/sys/class/nvme-subsystem"] {
        guest.ok(&format!("mount -t tmpfs none {folder}"));
        guest.run("nullproof erase dual --yes").exits(3).says("sys");
        guest.ok(&format!("umount {folder}"));
    }
    assert!(blocks_hold_marker(scratch, "dual"));
}

fn a_namespace_with_two_paths_is_one_disk(scratch: &Scratch, guest: &mut Guest) {
    erase(guest, "dual", 0);
    assert!(scratch.is_all_zeros("dual"));

    // Without the kernel's multipath, each path is a block device of its own.
    guest.ok("rmmod nvme_tcp nvme_fabrics nvme nvme_core \
        && insmod /modules/nvme-core.ko* multipath=N && insmod /modules/nvme.ko*");
    guest.ok("for try in $(seq 600); do set -- $(grep -l DUAL /sys/block/*/device/serial | cut -d/ -f4); \
        test -b /dev/$2 && break; sleep 0.1; done; ln -s /dev/$1 left && ln -s /dev/$2 right");
    guest.ok("nullproof list | grep -c DUAL | grep -x 1");
    guest.ok("mkswap right && swapon right");
    guest.run("nullproof erase left --yes").exits(3).says("swap");
    guest.ok("swapoff right");
    guest.run("nullproof erase left right --yes").exits(3).says("same disk");
    guest.ok("node=$(readlink right) && mv $node /dev/aside && mknod $node b 8 0");
    guest.run("nullproof erase left --yes").exits(3).says("cannot be found from here");
    guest.ok("mv /dev/aside $(readlink right)");
    assert!(!scratch.is_all_zeros("dual"));
    erase(guest, "left", 0);
    assert!(scratch.is_all_zeros("dual"));
}
