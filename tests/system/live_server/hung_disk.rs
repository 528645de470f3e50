//! One disk's storage stops answering.

use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use super::{ADD, REMOVE, uri};
use crate::nbd::client::{Client, READ, request};
use crate::support::{MIB, Mount, Process, Scratch, wait_for};

/// Wakes the storage when dropped, so that nothing is left waiting after a failure.
struct Frozen<'a>(&'a Process);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.signal(Signal::CONT);
    }
}

#[test]
fn it_stalls_no_other_disk_on_any_front_and_can_be_removed() {
    const READERS: u64 = 40;
    needs!("root", "nbdkit", "nbdcopy", "curl");
    let scratch = Scratch::new();
    scratch.marked_image("well.img", MIB);
    scratch.marked_image("late.img", MIB);
    let remote = scratch.nbd_server("nbdkit -f -U remote.sock -P ready memory 64M");
    let _mount = Mount(scratch.path("mnt"));
    let _server = scratch.serve("well.img hung='nbd+unix:///?socket=remote.sock' --fuse mnt");
    let file = &std::fs::File::open(scratch.path("mnt/hung/disk")).unwrap();
    std::thread::scope(|scope| {
        let _frozen = Frozen(&remote);
        remote.signal(Signal::STOP);
        let read = |at| scope.spawn(move || file.read_at(&mut [0; 512], at * MIB));
        let readers: Vec<_> = (0..READERS).map(read).collect();
        let waiting = format!("nullproof_read_bytes_total{{disk=\\\"hung\\\"}} {}", READERS * 512);
        wait_for("every reader", || {
            scratch.http("GET", "/metrics", "").1.to_string().contains(&waiting)
        });
        let mut client = Client::attached(&scratch, "hung");
        client.0.write_all(&request(READ, 0, 0, 512).repeat(200)).unwrap();

        scratch.ok("timeout 60 cmp mnt/well/disk well.img && timeout 60 cat mnt/hung/status.json");
        scratch.ok(
            "echo new | timeout 60 dd of=mnt/well/disk conv=notrunc,fsync && grep -q new well.img",
        );
        scratch.ok(&format!("timeout 60 nbdcopy {} - | cmp - well.img", uri("well")));
        scratch.ok(&format!("timeout 60 {ADD} late=late.img"));
        scratch.ok("timeout 60 nullproof erase --control ctl.sock late --yes");
        scratch.ok(&format!("timeout 100 {REMOVE} hung --detach"));
        assert!(readers.into_iter().all(|reader| reader.join().unwrap().is_err()));
    });
}
