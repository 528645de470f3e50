//! Disks that come and go under a running vhost-scsi guest.

use crate::guest::machine::{Guest, VHOST, can_boot};
use crate::server::live_server::{ADD, REMOVE};
use crate::support::{MIB, Scratch};

#[test]
fn a_scan_finds_an_added_disk_and_a_removed_one_answers_no_more() {
    if !can_boot() {
        return;
    }
    let scratch = Scratch::new();
    scratch.marked_image("old.img", MIB);
    scratch.sparse_image("new.img", MIB);
    let _server = scratch.serve("--vhost-scsi scsi.sock");
    let mut guest = Guest::boot(&scratch, VHOST);
    let scan =
        "for host in /sys/bus/virtio/devices/*/host*/scsi_host/*; do echo - - - >$host/scan; done";
    scratch.ok(&format!("{ADD} vm=old.img"));
    guest.ok(scan);
    guest.find_served(&["old"]);
    guest.ok("head -c 19 old").says("CONFIDENTIAL-MARKER");
    // SEND DIAGNOSTIC, for the default self-test.
    guest.ok("sg_raw old 1d 04 00 00 00 00");

    scratch.run(&format!("{REMOVE} vm")).exits(3).says("attached client");
    scratch.ok(&format!("{REMOVE} vm --detach && {ADD} vm=new.img"));
    guest.ok(scan);
    guest.find_disk("new", "virtio*/host*/target*/*:0:1:0");
    guest.run("echo stale | dd of=old conv=notrunc,fsync").exits(1);
    assert!(scratch.is_all_zeros("new.img"));
    guest.ok("echo fresh | dd of=new conv=notrunc,fsync");
    assert!(scratch.read("new.img").starts_with(b"fresh"));
}
