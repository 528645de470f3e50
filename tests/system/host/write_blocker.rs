//! `verify --evidence` changes nothing in a drive, with or without a write blocker before it.

use serde_json::Value;

use crate::support::{MIB, Scratch};

/// IDENTIFY, READ NATIVE MAX and its AMAC form, and DCO IDENTIFY, with their features.
pub fn assert_only_questions(report: &Value) {
    let commands = report["verification"]["commands"].as_array().unwrap();
    assert!(!commands.is_empty());
    for command in commands {
        let sent = (command["opcode"].as_str().unwrap(), command["feature"].as_u64().unwrap());
        assert!(matches!(sent, ("ECh" | "27h" | "78h", 0) | ("B1h", 0xC2)), "{command}");
    }
}

#[test]
fn what_stays_hidden_is_named() {
    for blocker in ["", "--fault blocker-rejects", "--fault blocker-swallows"] {
        for (hidden, exit) in [("", 0), ("--hpa 100", 4), ("--dco 100", 4), ("--amac 100", 4)] {
            let scratch = Scratch::new();
            scratch.sparse_image("d", MIB);
            scratch.ok(&format!("nullproof emulate d {hidden} {blocker}"));
            let state = scratch.read("d.nullproof");
            let report = scratch.run("nullproof verify d --evidence --json").exits(exit).json();
            assert_only_questions(&report);
            assert_eq!(scratch.read("d.nullproof"), state);
            assert_eq!(report["disk"]["read_only"], true);
            let unreached = &report["disk"]["unreached"][0];
            assert_eq!(unreached["kind"] == "hidden-area", exit == 4, "{report:#}");
        }
    }
}

#[test]
fn nothing_else_passes_behind_a_blocker() {
    for blocker in ["blocker-rejects", "blocker-swallows"] {
        let scratch = Scratch::new();
        scratch.sparse_image("d", MIB);
        scratch.ok(&format!("nullproof emulate d --hpa 100 --fault {blocker}"));
        scratch.run("nullproof verify d").exits(4);
        assert_ne!(scratch.run("nullproof erase d --yes").code, Some(0));
    }
}

#[test]
fn a_password_is_refused_and_a_later_check_lifts_nothing() {
    let scratch = Scratch::new();
    scratch.sparse_image("d", MIB);
    scratch.ok("nullproof emulate d --hpa 100; echo secret >password");
    scratch.run("nullproof verify d --evidence --password-file password").exits(2);
    scratch.run("nullproof verify d --evidence --report r.json").exits(4);
    let check = "nullproof --verbose check r.json --signers state/allowed_signers --against d";
    let checked = scratch.run(check).says("same transcript").says("READ NATIVE MAX");
    assert!(!checked.stderr.contains("SET MAX"), "{}", checked.stderr);
}

#[test]
fn a_device_is_opened_read_only_and_never_flushed() {
    needs!("root", "strace");
    let scratch = Scratch::new();
    scratch.sparse_image("d", MIB);
    let device = scratch.attach("d", "");
    let traced = format!("strace -f -o trace -P {device} nullproof verify {device} --json");
    assert_eq!(scratch.ok(&traced).json()["disk"]["read_only"], false);
    assert!(scratch.holds("trace", "fdatasync"));
    scratch.ok(&format!("{traced} --evidence")).says("did not show it as write-protected");
    assert!(!["sync(", "O_RDWR"].iter().any(|call| scratch.holds("trace", call)));
    drop(device);
    let device = scratch.attach("d", "--read-only");
    assert_eq!(
        scratch.ok(&format!("nullproof verify {device} --json")).json()["disk"]["read_only"],
        true
    );
}

#[test]
fn an_image_says_that_no_drive_was_asked() {
    let scratch = Scratch::new();
    scratch.sparse_image("d", MIB);
    scratch.ok("nullproof verify d --json").says("image-has-no-drive");
}
