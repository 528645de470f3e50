//! One disk's storage stops answering.

use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use super::{ADD, REMOVE, uri};
use crate::server::nbd::client::{Client, READ, WRITE, request};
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

/// Thaws the file system when dropped.
struct FrozenFileSystem<'a>(&'a Scratch);

impl Drop for FrozenFileSystem<'_> {
    fn drop(&mut self) {
        self.0.run("fsfreeze --unfreeze frozen");
    }
}

#[test]
fn a_frozen_file_system_stalls_no_other_disk() {
    needs!("root", "mkfs.ext4", "fsfreeze", "nbdcopy");
    let scratch = Scratch::new();
    scratch.marked_image("well.img", MIB);
    scratch.ok("truncate -s 16M host.img && mkfs.ext4 -q host.img");
    let _mount = scratch.mount("-o loop host.img", "frozen");
    scratch.marked_image("frozen/cold.img", MIB);
    let _server = scratch.serve("well.img frozen/cold.img");
    // Enough to put one on each of the server's threads.
    let mut clients: Vec<_> = (0..16).map(|_| Client::attached(&scratch, "cold")).collect();
    let frozen = FrozenFileSystem(&scratch);
    scratch.ok("fsfreeze --freeze frozen");
    for client in &mut clients {
        client.0.write_all(&[request(WRITE, 0, 0, 512), vec![1; 512]].concat()).unwrap();
    }
    scratch.ok(&format!("timeout 30 nbdcopy {} - | cmp - well.img", uri("well")));
    drop(frozen);
    assert!(clients.iter_mut().all(|client| client.reply().unwrap() == (0, 0)));
}
