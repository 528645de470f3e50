//! A read-only server changes no disk and no drive state.

use super::ADD;
use crate::support::{MIB, Scratch, wait_for};

#[test]
fn no_job_or_command_changes_a_read_only_drive() {
    needs!("curl");
    for (serve, add) in [("d.img --read-only", ":"), ("", &format!("{ADD} d=d.img --read-only"))] {
        let scratch = Scratch::new();
        scratch.marked_image("d.img", 4 * MIB);
        scratch.ok("echo right >right && echo wrong >wrong
             nullproof emulate d.img --dco 2048 --hpa 1024 &&
             nullproof ata d.img set-password --password-file right");
        let files = || (scratch.read("d.img"), scratch.read("d.img.nullproof"));
        let (before, _server) = (files(), scratch.serve(serve));
        scratch.ok(add);
        let verify = "nullproof verify --control ctl.sock d --password-file";
        scratch.run(&format!("{verify} wrong")).exits(3);
        scratch.run(&format!("{verify} right --restore-dco")).exits(3).says("read-only");
        scratch.run(&format!("{verify} right")).exits(1);
        let size = scratch.http("GET", "/v1/disks/d", "").1["disk"]["visible_sectors"].take();
        assert_eq!(size, 8192 - 2048 - 1024);
        // DCO RESTORE, SET MAX, FREEZE LOCK, and SANITIZE STATUS that clears a failure.
        for command in [
            r#"{"command": 177, "feature": 192}"#,
            r#"{"command": 55, "lba": 100, "count": 1}"#,
            r#"{"command": 245}"#,
            r#"{"command": 180, "count": 1}"#,
        ] {
            assert_eq!(scratch.http("POST", "/v1/disks/d/ata", command).0, 409, "{command}");
        }
        scratch.http("POST", "/v1/disks/d/power-cycle", "");
        assert!(files() == before);
    }
}

#[test]
fn a_checkpoint_outlasts_only_a_read_only_server() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 1 << 40);
    let verify = scratch.spawn("nullproof verify d.img --mode full >log 2>&1");
    wait_for("a checkpoint", || scratch.run("ls state/checkpoints/*.json").code == Some(0));
    drop(verify);
    drop(scratch.serve("d.img --read-only"));
    assert_ne!(scratch.ok("ls state/checkpoints").stdout, "");
    drop(scratch.serve("d.img"));
    assert_eq!(scratch.ok("ls state/checkpoints").stdout, "");
}
