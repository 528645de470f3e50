//! smartctl and sg3_utils on the model, as judges of the model and of nullproof.

use serde_json::json;

use super::model::State;
use super::{Rig, SECTORS};

pub fn smartctl_reads_the_same_health(rig: &mut Rig) {
    for (serial, status) in [("TOOLS", "ok"), ("DYING", "failing")] {
        let ours = rig.guest.ok(&format!("nullproof inspect {serial} --json")).json();
        let theirs =
            rig.guest.run(&format!("smartctl --json -d scsi -iHA -l error {serial}")).json();
        let counters = &theirs["scsi_error_counter_log"];
        let uncorrected = |kind| counters[kind]["total_uncorrected_errors"].as_u64().unwrap();
        let health = json!({
            "status": status,
            "power_on_hours": theirs["power_on_time"]["hours"],
            "wear_percent": theirs["scsi_percentage_used_endurance_indicator"],
            "reallocated_sectors": theirs["scsi_grown_defect_list"],
            "pending_sectors": 2,
            "media_errors": (["read", "write", "verify"].map(uncorrected).iter().sum::<u64>()),
        });
        assert_eq!(ours["health"], health, "{theirs:#}");
        assert_eq!(theirs["smart_status"]["passed"], status == "ok");
        assert_eq!(ours["serial"], theirs["serial_number"]);
        assert_eq!(ours["firmware"], theirs["scsi_revision"]);
        assert_eq!(ours["visible_sectors"], theirs["user_capacity"]["blocks"]);
        assert_eq!(ours["rotational"], theirs["rotation_rate"] != 0);
        assert_eq!(ours["wwn"], theirs["logical_unit_id"].as_str().unwrap().replace("0x", "naa."));
    }
    rig.guest.ok("sg_logs --page=0x15,1 DYING | grep -E 'defect count[:= ]+2( |$)'");
    rig.guest.ok("sg_vpd --page=bdc HALF").says("WABEREQ=3").says("WACEREQ=3");
    rig.guest.ok("sg_readcap --long TOOLS").says("type 2 protection");
}

pub fn our_commands_equal_those_of_sg3_utils(rig: &mut Rig) {
    let restore = sent_by(rig, "sg_format --resize --count=-1 --long");
    for (method, tool) in [
        ("sanitize-overwrite", "sg_sanitize --overwrite --zero --ipl=4 --ause"),
        ("sanitize-block", "sg_sanitize --block --ause"),
        ("sanitize-crypto", "sg_sanitize --crypto --ause"),
        ("scsi-format", "sg_format --format --cmplst=0 --fmtpinfo=3"),
    ] {
        let theirs = sent_by(rig, &format!("{tool} --quick --early"));
        rig.guest.run("sg_turs --progress TOOLS").says("Progress indication");
        rig.guest.run("sg_requests --progress TOOLS").says("Progress indication");
        rig.guest.ok("until sg_turs TOOLS; do :; done");

        let report = rig.erase(&format!("TOOLS --method {method}"), 0);
        let ours = std::mem::take(&mut rig.shelf.unit("TOOLS").changes);
        assert_eq!(ours, [restore.clone(), theirs].concat(), "{method}");
        assert_eq!(report["erase"]["method"], method);
        assert_eq!(report["erase"]["performed_by"], "firmware");
        assert_eq!(report["verification"]["sectors_read"], SECTORS);
        let expected = if method == "sanitize-crypto" { "random" } else { "00" };
        assert_eq!(report["verification"]["expected"], expected);
    }
    assert_eq!(rig.shelf.unit("TOOLS").spec.protection, 2);

    let [theirs, ours] =
        ["sg_sanitize --fail --quick --wait", "nullproof recover"].map(|program| {
            rig.shelf.unit("TOOLS").state = State::SanitizeFailed { may_exit: true };
            sent_by(rig, program)
        });
    assert_eq!(ours, theirs);
    assert_eq!(rig.shelf.unit("TOOLS").state, State::Ready);
}

/// The changing commands that a program sends.
fn sent_by(rig: &mut Rig, program: &str) -> Vec<(Vec<u8>, Vec<u8>)> {
    rig.guest.ok(&format!("{program} TOOLS"));
    let sent = std::mem::take(&mut rig.shelf.unit("TOOLS").changes);
    assert_eq!(sent.len(), 1, "{program}");
    sent
}
