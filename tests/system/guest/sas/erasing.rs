//! What nullproof does to each kind of SCSI disk.

use serde_json::{Value, json};

use super::model::State;
use super::{Rig, SECTORS};
use crate::guest::diagnostics;
use crate::support::wait_for;

#[track_caller]
fn assert_says(sentences: &Value, text: &str) {
    assert!(sentences.to_string().contains(text), "no {text:?} in {sentences:#}");
}

pub fn looking_changes_nothing(rig: &mut Rig) {
    let listed = rig.guest.ok("nullproof list --json").json();
    let bytes = |serial: &str| {
        listed.as_array().unwrap().iter().find(|disk| disk["serial"] == serial).unwrap()["bytes"]
            .clone()
    };
    assert_eq!((bytes("S520"), bytes("S528")), (json!(SECTORS * 520), json!(SECTORS * 528)));
    rig.guest.ok("blockdev --getsize64 S520 | grep -x 0");

    rig.guest.ok("nullproof erase CLIPPED --dry-run").says("SANITIZE (OVERWRITE)").says("for good");
    rig.guest
        .run("nullproof erase CLIPPED --method sanitize-block --yes")
        .exits(3)
        .says("sanitize-crypto");
    rig.guest.ok("nullproof erase CLIPPED --dry-run --require purge").says("category Purge");
    let too_weak = rig.guest.run("nullproof erase CLIPPED --passes dod-3 --require purge --yes");
    too_weak.exits(3).says("use --method sanitize-overwrite or sanitize-crypto");
    let unprivileged = "/tools/setpriv --bounding-set=-sys_rawio nullproof erase CLIPPED --yes";
    rig.guest.run(unprivileged).exits(3).says("CAP_SYS_RAWIO");
    rig.guest.run("nullproof erase LOCKED --yes").exits(3).says("PSID");
    let found = &diagnostics::take(&mut rig.guest, "CLIPPED", "CONFIDENTIAL")["found"];
    assert_eq!(found["method"], "sanitize-overwrite");
    rig.guest.ok("nullproof inspect LOCKED --diagnostics drive.json");
    assert_eq!(rig.guest.ok("cat drive.json").json()["found"]["obstacle"], "locked");
    let report = rig.guest.run("nullproof verify DYING --json").exits(1).json();
    assert_eq!(report["verification"]["unreadable"], json!([{"lba": 300, "sectors": 1}]));
    assert_says(&report["limits"], "--restore-dco");
    assert!(["CLIPPED", "S520", "CORRUPT"].iter().all(|serial| rig.is_untouched(serial)));
}

pub fn hidden_capacity_is_restored_and_read(rig: &mut Rig) {
    let report = rig.erase("CLIPPED --report clipped.json", 0);
    let (disk, after) = (&report["disk"], &report["disk_after"]);
    assert_eq!((&disk["kind"], &disk["protocol"]), (&json!("block"), &json!("scsi")));
    assert_eq!(disk["visible_sectors"], SECTORS - 100);
    assert_eq!(disk["native_sectors"], SECTORS);
    assert_eq!(after["visible_sectors"], SECTORS);
    assert_eq!(after["health"]["power_on_hours"], 982);
    assert_eq!(report["verification"]["sectors_read"], SECTORS);
    assert_eq!(report["erase"]["method"], "sanitize-overwrite");
    assert_eq!(report["erase"]["category"], "purge");
    assert!(rig.is_blank("CLIPPED"));
    rig.guest.ok(&format!("blockdev --getsz CLIPPED | grep -x {SECTORS}"));
    rig.guest.run("nullproof check clipped.json --against CLIPPED").says("the same transcript");
}

pub fn odd_sectors_stay_as_they_are(rig: &mut Rig) {
    let report = rig.erase("S520 --method security", 0);
    assert_eq!(
        (&report["disk"]["sector_size"], &report["erase"]["method"]),
        (&json!(520), &json!("overwrite"))
    );
    assert_eq!(report["erase"]["bytes_overwritten"], SECTORS * 520);
    assert_says(&report["limits"], "11 reallocated sectors");
    let zeros = blake3::hash(&vec![0; SECTORS * 520]).to_string();
    assert_eq!(report["verification"]["blake3"], zeros);

    let serve = "nullproof serve d=S528 --socket n.sock --control c.sock >/dev/null 2>serve.log &";
    rig.guest.ok(&format!(
        "{serve} echo $! >server; until [ -S c.sock ]; do kill -0 $! || exit; sleep 0.1; done"
    ));
    let report = rig.erase("d --control c.sock", 0);
    rig.guest.ok("kill $(cat server)");
    assert_eq!(report["erase"]["method"], "sanitize-block");
    assert_eq!(report["verification"]["bytes_in_scope"], SECTORS * 528);
    assert!(rig.is_blank("S520") && rig.is_blank("S528"));
}

pub fn a_rewrite_hides_no_lie(rig: &mut Rig) {
    let report = rig.erase("REWRITE --method sanitize-crypto", 0);
    assert_says(&report["limits"], "the host wrote zeros");
    assert_eq!(report["erase"]["bytes_overwritten"], SECTORS * 512);
    assert!(rig.is_blank("REWRITE"));

    assert_says(&rig.erase("HALF", 1)["reasons"], "witnesses survived");
}

pub fn a_corrupt_format_is_mended_on_request(rig: &mut Rig) {
    rig.guest.run("nullproof erase CORRUPT --yes").exits(3).says("--method scsi-format");
    assert!(rig.is_untouched("CORRUPT"));
    let report = rig.erase("CORRUPT --method scsi-format", 0);
    assert_says(&report["limits"], "format was corrupt");
    assert_eq!(report["erase"]["category"], "clear");
    assert_eq!(report["verification"]["sectors_read"], SECTORS);
    assert!(rig.is_blank("CORRUPT"));
    rig.guest.ok(&format!("blockdev --getsz CORRUPT | grep -x {SECTORS}"));
}

pub fn a_failed_sanitize_strands_no_drive(rig: &mut Rig) {
    let report = rig.erase("FAILING", 1);
    assert_says(&report["reasons"], "03/31/03h");
    assert_eq!(report["verification"]["residue_sectors"], SECTORS / 2);
    assert_eq!(rig.shelf.unit("FAILING").state, State::Ready);
}

pub fn flawed_firmware_gets_the_verdict_that_it_earns(rig: &mut Rig) {
    assert_says(&rig.erase("LIAR", 1)["reasons"], "witnesses survived");
    assert_says(&rig.erase("STUCK", 4)["reasons"], "hidden area of 9 sectors");
    for arguments in ["FRAGILE --method scsi-format", "FUSSY"] {
        assert_eq!(rig.erase(arguments, 0)["verification"]["sectors_read"], SECTORS);
    }
    assert!(rig.is_blank("FRAGILE") && rig.is_blank("FUSSY"));
}

pub fn recover_follows_a_killed_erase(rig: &mut Rig) {
    rig.shelf.unit("KILLED").held = true;
    rig.guest.ok("nullproof erase KILLED --yes --events >events 2>&1 & echo $! >erase");
    wait_for("SANITIZE", || matches!(rig.shelf.unit("KILLED").state, State::Erasing { .. }));
    rig.shelf.unit("KILLED").state = State::Erasing { action: 1, may_exit: true, polls: 1 };
    // A quarter of the drive.
    let progress = format!(
        "sed -n '/\"step\":\"erase\"/,$p' events | grep -q 'bytes_done\":{}'",
        SECTORS * 128
    );
    rig.guest.ok(&format!("until {progress}; do kill -0 $(cat erase) || exit; sleep 0.2; done"));
    rig.guest.ok("kill -9 $(cat erase); flock KILLED true");
    rig.guest.run("nullproof erase KILLED --yes").exits(3).says("25% done");

    rig.guest.ok("nullproof recover KILLED >recovered 2>&1 & echo $! >recover");
    rig.guest
        .ok("until grep -q waiting recovered; do kill -0 $(cat recover) || exit; sleep 0.2; done");
    rig.shelf.unit("KILLED").held = false;
    rig.guest.ok("flock KILLED true; until grep -q quarantined recovered; do sleep 0.2; done");
    rig.guest.ok("cat recovered").says("The drive is ready").says("report is");
    assert!(rig.is_blank("KILLED"));
}

pub fn a_volume_is_overwritten(rig: &mut Rig) {
    let report = rig.erase("ARRAY", 0);
    assert_eq!(report["erase"]["method"], "overwrite");
    assert_says(&report["limits"], "storage array");
    assert!(rig.is_blank("ARRAY") && rig.shelf.unit("ARRAY").changes.is_empty());
}

pub fn both_halves_of_a_drive_must_be_named(rig: &mut Rig) {
    let other = rig.guest.ok("realpath HALF-B").stdout;
    let one = "nullproof erase HALF-A --yes --method sanitize-overwrite";
    rig.guest.run(one).exits(3).says(other.trim());
    assert_eq!(rig.erase("HALF-A", 0)["erase"]["method"], "overwrite");
    assert!(rig.is_untouched("HALF-B"));

    rig.guest.ok("nullproof erase HALF-A HALF-B --yes");
    let commands = ["HALF-A", "HALF-B"].map(|serial| rig.shelf.unit(serial).changes.len());
    assert!(commands.iter().sum::<usize>() == 1 && rig.is_blank("HALF-B"));
}

pub fn qemus_format_is_caught_lying(rig: &mut Rig) {
    rig.guest.find_disk("qemu", "../*:09.0/virtio*/host*/target*/*");
    let report = rig.erase("qemu --method scsi-format", 1);
    let (erase, witnesses) = (&report["erase"], &report["erase"]["witnesses"]);
    let commands = erase["commands"].as_array().unwrap();
    assert!(commands.iter().any(|it| it["name"] == "FORMAT UNIT" && it["succeeded"] == true));
    assert!(witnesses["planted"] != 0 && witnesses["survived"] == witnesses["planted"]);

    rig.guest.run("nullproof erase qemu --method sanitize-block --yes").exits(3);
    assert_eq!(rig.erase("qemu", 0)["erase"]["method"], "overwrite");
    assert!(rig.scratch.is_all_zeros("qemu"));
}

/// It gets INQUIRY and the two forms of ATA PASS-THROUGH that tell it from a bridge.
pub fn a_memory_stick_is_asked_nothing_new(rig: &mut Rig) {
    rig.guest.find_disk("usb", "usb*/*/*/host*/target*/*");
    rig.guest.ok("strace -f -e trace=ioctl -o trace nullproof erase usb --dry-run");
    let trace = rig.guest.ok("grep -o 'cmdp=\"[^\"]*' trace").stdout;
    let harmless = [r#"cmdp="\x12\x00"#, r#"cmdp="\x85"#, r#"cmdp="\xa1"#];
    assert!(
        trace.lines().all(|sent| harmless.iter().any(|start| sent.starts_with(start))),
        "{trace}"
    );
}
