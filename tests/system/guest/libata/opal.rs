//! Drives that Opal has locked, and their PSID revert.

use super::rig::{INCONCLUSIVE, PASSED, REFUSED, Rig, Scenario, without_model};
use crate::guest::sas::opal::PSID;

/// Until its revert, such a drive offers no erase.
const LOCKED: &str = "trusted=1 opal=1";
const REVERTING: &str = "--psid-file psid";

/// Plugs in a drive. libata is loaded anew, since that settles if it passes TRUSTED commands through.
fn plug(rig: &mut Rig, drive: &str, allow_tpm: u8) {
    rig.guest.ok(&format!("echo {PSID} >psid; echo {} >other", PSID.replace('0', "O")));
    rig.guest.ok("rig until rmmod sata_user && rig until rmmod libata");
    rig.guest.ok(&format!("insmod /modules/libata.ko allow_tpm={allow_tpm}"));
    rig.guest
        .ok(&format!("insmod /modules/sata_user.ko && rig plug sectors=256 erase_ms=50 {drive}"));
}

fn packets(rig: &mut Rig) -> Vec<String> {
    rig.guest.run("grep ^packet /run/trace").stdout.lines().map(Into::into).collect()
}

pub fn all() -> Vec<Scenario> {
    vec![
        without_model("opal-like-the-kernel", |rig| {
            plug(rig, LOCKED, 1);
            rig.guest.ok(&format!("revert disk {PSID} && rig tell opal=1"));
            let theirs = packets(rig);
            let report = rig.erase_all(REVERTING, PASSED);
            assert_eq!(report["erase"]["method"], "sanitize-overwrite");
            assert_eq!((theirs.len(), rig.trace("5e").len()), (2, 2));
            assert_eq!(packets(rig)[2..], theirs);
        }),
        without_model("opal-without-allow-tpm", |rig| {
            plug(rig, "shadow=1 hpa=128", 0);
            rig.nullproof("erase", &format!("{REVERTING} --dry-run")).exits(0).says("Try the PSID");
            assert!(packets(rig).is_empty());
            rig.erase("--psid-file other", REFUSED).says("rejected the PSID");
            assert_eq!(packets(rig).len(), 1);
            rig.erase_all(REVERTING, PASSED);
        }),
        without_model("opal-link-errors", |rig| {
            for (allow_tpm, opcode) in [(0, "5f"), (1, "5e")] {
                plug(rig, LOCKED, allow_tpm);
                rig.erase("", REFUSED).says("is locked").says("--psid-file");
                rig.guest.ok(&format!("rig tell crc_op=0x{opcode} crc_skip=0"));
                rig.erase(REVERTING, REFUSED).says("did not say whether the PSID is right");
                assert!(packets(rig).is_empty());
                rig.unplug();
            }
            plug(rig, &format!("{LOCKED} crc_op=0x5e crc_skip=1"), 1);
            rig.erase(REVERTING, INCONCLUSIVE).says("still locked").says("ran it is unknown");
            assert_eq!(packets(rig).len(), 1);
        }),
        without_model("opal-killed", |rig| {
            plug(rig, LOCKED, 1);
            rig.erase_until(REVERTING, 0x5E, 1);
            rig.guest.ok("kill -9 $(cat job.pid); rig resume");
            rig.finish().exits(128 + libc::SIGKILL);
            rig.nullproof("inspect", "").says("Quarantine");
            rig.erase_all("", PASSED);
            rig.guest.ok("grep -r psid-revert-unknown state/reports");
        }),
    ]
}
