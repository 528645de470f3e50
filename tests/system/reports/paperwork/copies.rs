//! The user's copy of a report, when its stick fills up or its folder goes away.

use crate::support::{MIB, Process, Scratch, wait_for};

/// Starts an erase whose first write waits until the file `go` exists. Gives it and its server.
fn held_erase(scratch: &Scratch, options: &str) -> [Process; 2] {
    scratch.marked_image("d.img", MIB);
    let server = scratch.serve_by_script(":", "touch began; until test -e go; do sleep 0.05; done");
    let erase = format!("nullproof erase 'nbd+unix:///?socket=s' --yes {options} >out 2>err");
    let erase = scratch.spawn(&erase);
    wait_for("the first write", || scratch.path("began").exists());
    [erase, server]
}

fn passes_with_a_warning(scratch: &Scratch, mut erase: Process, warning: &str) {
    scratch.write("go", "");
    assert_eq!(erase.wait(), Some(0));
    assert!(scratch.holds("err", warning) && scratch.holds("err", "is safe in"));
    assert!(scratch.holds("out", "state/reports/"));
    assert_eq!(scratch.ok("nullproof history --json").json()["verdict"], "passed");
    scratch.ok("nullproof check state/reports --signers state/allowed_signers");
}

#[test]
fn a_stick_that_fills_up_spoils_no_verdict() {
    needs!("root", "mount", "nbdkit");
    let scratch = Scratch::new();
    let _stick = scratch.mount("-t tmpfs -o size=64k tmpfs", "stick");
    let [erase, _server] = held_erase(&scratch, "--report-dir stick --render pdf");
    scratch.run("cat /dev/zero > stick/filler");
    passes_with_a_warning(&scratch, erase, "No space");
    assert!(scratch.holds("err", ".json\": No space") && !scratch.holds("err", ".nullproof-"));
    // The note stays, so that a certificate of the folder does not leave the disk out.
    assert_eq!(scratch.ok("ls -A stick | sed 's/^no-report-.*/note/'").stdout, "filler\nnote\n");
}

#[test]
fn a_stick_that_is_unmounted_gets_nothing_in_its_mount_point() {
    needs!("root", "mount", "nbdkit");
    let scratch = Scratch::new();
    let stick = scratch.mount("-t tmpfs tmpfs", "stick");
    let [erase, _server] = held_erase(&scratch, "--report-dir stick");
    drop(stick);
    passes_with_a_warning(&scratch, erase, "vanished");
    assert_eq!(scratch.ok("ls -A stick").stdout, "");
}

#[test]
fn a_server_does_not_make_a_vanished_folder_again() {
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", MIB);
    let _server = scratch.serve("disk.img --report-dir out");
    let verify = "nullproof verify --control ctl.sock disk";
    scratch.ok(&format!("{verify} && mv out elsewhere"));
    scratch.run(verify).exits(3).says("vanished");
    assert!(!scratch.path("out").exists());
    scratch.ok(&format!("mv elsewhere out && rm -r state/reports && {verify}"));
    assert!(scratch.holds("serve.log", "is made again"));
}
