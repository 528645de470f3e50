//! Other programs use the names and the disks that a server uses.

use rustix::process::Signal;

use crate::support::{MIB, Mount, Scratch, wait_for};

#[test]
fn a_server_that_ends_removes_only_what_it_made() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.sparse_image("d", MIB);
    let (server, _stale) = (scratch.serve("d --fuse mnt"), Mount(scratch.path("mnt")));
    let _on_top = scratch.mount("-t tmpfs none", "mnt");
    scratch.ok("rm nbd.sock; echo mine | tee nbd.sock mnt/file");
    drop(server);
    assert!(scratch.holds("nbd.sock", "mine") && scratch.holds("mnt/file", "mine"));
    assert!(!scratch.path("ctl.sock").exists());
}

#[test]
fn another_runs_quarantine_of_a_remote_export_keeps_new_clients_out() {
    needs!("nbdkit", "nbdinfo");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 6 * MIB);
    let _remote = scratch.spawn("nbdkit -f -U s -P pid file d.img 2>/dev/null");
    wait_for("nbdkit", || scratch.path("pid").exists());
    let _server = scratch.serve("'d=nbd+unix:///?socket=s'");
    let connect = "nbdinfo --size 'nbd+unix:///d?socket=nbd.sock'";
    scratch.ok(connect);
    scratch.kill_in_overwrite("'nbd+unix:///?socket=s'");
    scratch.run(connect).exits(1);
}

#[test]
fn control_c_ends_a_client_whose_server_hangs() {
    let scratch = Scratch::new();
    scratch.marked_image("d", 6 * MIB);
    let server = scratch.serve("d");
    let mut client =
        scratch.spawn("nullproof verify d --control ctl.sock --rate 100K --events >out");
    wait_for("the job", || scratch.holds("out", "bytes_done"));
    server.signal(Signal::STOP);
    client.signal(Signal::INT);
    let code = client.wait();
    server.signal(Signal::CONT);
    assert_eq!(code, Some(4));
}
