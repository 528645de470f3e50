//! What must hold after any run on any SAS drive.

use std::collections::BTreeMap;

use super::cable::{Bay, Cable};
use super::model::{Flaw, State, Unit};
use super::scenario::{Mishap, Scenario};
use crate::base::Result;
use crate::job::{self, EraseOptions, Job, ReportStore, StateDir, VerifyOptions};
use crate::report::{Report, Verdict};
use crate::sanitize::{Method, Performer, Request, Unlock};

const USUAL_SEEDS: &str = "0..800";

#[test]
fn verdicts_agree_with_sas_drives() {
    let seeds = std::env::var("NULLPROOF_SEEDS").unwrap_or(USUAL_SEEDS.into());
    let bounds: Vec<u64> = seeds.split("..").map(|bound| bound.parse().unwrap()).collect();
    let mut endings = BTreeMap::<String, u32>::new();
    let mut broken = Vec::new();
    for seed in bounds[0]..bounds[1] {
        let scenario = Scenario::draw(seed);
        match std::panic::catch_unwind(|| run_and_check(&scenario)) {
            Ok(verdict) => *endings.entry(format!("{verdict:?}")).or_default() += 1,
            Err(_) => broken.push(format!("seed {seed}: {scenario:?}")),
        }
    }
    assert!(broken.is_empty(), "{}", broken.join("\n"));
    println!("seeds {seeds}: {endings:?}");
    let is_varied = endings.len() == 4 && endings.values().all(|&count| count >= 50);
    assert!(is_varied || seeds != USUAL_SEEDS, "too few of some ending");
}

/// `None` for a refusal.
pub fn run_and_check(scenario: &Scenario) -> Option<Verdict> {
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let reports = ReportStore::new(StateDir::locate(Some(folder.path().into())).unwrap());
    let cable = Cable::new(scenario);
    let result = run(scenario, &cable, &reports);
    let outcome = format!("{:?}", result.as_ref().map(|report| &report.reasons));
    let bay = cable.0.lock();
    let unit = &bay.device.0[0];
    check_unnamed_disks(&bay);
    let Ok(report) = result else {
        assert!(unit.medium == unit.spec.contents(), "a refused run wrote: {outcome}");
        let is_as_found = unit.visible == unit.spec.sectors - unit.spec.hidden;
        assert!(is_as_found, "a refused run resized the drive: {outcome}");
        assert!(!should_pass(scenario) || !is_offered(scenario), "{outcome}");
        return None;
    };
    assert_eq!(report.contradictions(), [""; 0], "{outcome}");
    let passed = report.verdict == Verdict::Passed;
    assert!(passed || !should_pass(scenario), "{outcome}");
    let told_protection = scenario.spec.state != State::FormatCorrupt && scenario.mishap.is_none();
    assert!(!told_protection || unit.spec.protection == scenario.spec.protection);
    if passed {
        check_pass(scenario, unit, &report);
    }
    if scenario.method.is_none() {
        assert!(unit.medium == unit.spec.contents(), "a read-back wrote");
        assert!(scenario.opens_all || unit.changes.is_empty(), "a read-back resized the drive");
    } else {
        drop(bay);
        let origin = cable.open().origin().clone();
        let was_called_off = report.reason_codes.iter().any(|code| code == "erase-called-off");
        let is_quarantined = job::is_quarantined(&reports.state, &origin, &report.disk);
        assert_eq!(is_quarantined, !passed && !was_called_off);
        check_recovery(scenario, &cable, &reports);
    }
    Some(report.verdict)
}

pub fn run(scenario: &Scenario, cable: &Cable, reports: &ReportStore) -> Result<Report> {
    let open = cable.open();
    // A drive that was erasing itself must still be at it when the job looks.
    cable.arm(Some((Mishap::Stalls, 0)));
    open.describe()?;
    cable.arm(scenario.mishap);
    let job = Job { id: job::new_id()?, disk: &open, reports, observer: cable };
    let stored = match scenario.method {
        Some(method) => {
            let request = Request { method, keep_dco: !scenario.opens_all, ..Request::default() };
            let options = EraseOptions { request, ..EraseOptions::default() };
            job.erase(&options, &open.origin().serial)
        }
        None => {
            let unlock = Unlock { restore_dco: scenario.opens_all, ..Unlock::default() };
            job.verify(&VerifyOptions { unlock, ..VerifyOptions::default() })
        }
    };
    Ok(stored?.report)
}

/// No byte changes on a disk that was not named, nor does its capacity.
fn check_unnamed_disks(bay: &Bay) {
    for other in bay.device.0[1..].iter().chain(&bay.stranger.0) {
        let spec = &other.spec;
        assert!(other.medium == spec.contents(), "{} was changed", spec.serial);
        assert!(other.changes.is_empty() && other.state == State::Ready, "{}", spec.serial);
    }
}

/// No pass with residue, and none for a firmware that did not do its work.
fn check_pass(scenario: &Scenario, unit: &Unit, report: &Report) {
    let erase = report.erase.as_ref().expect("a read-back passed a drive full of data");
    let mut sectors = unit.medium.chunks(unit.spec.sector_size);
    let first_residue = sectors.position(|sector| sector.starts_with(b"CONFIDENTIAL"));
    let is_unasked = scenario.has_twin || scenario.is_volume();
    if first_residue.is_some() {
        assert!(is_unasked || scenario.mishap.is_some(), "a pass with residue");
        assert!(first_residue >= Some(unit.visible), "a pass with visible residue");
        let admissions = ["hidden areas", "not asked for or read", "that it hides is unknown"];
        let admits = |limit: &String| admissions.iter().any(|words| limit.contains(words));
        assert!(report.limits.iter().any(admits), "{:?}", report.limits);
    }
    let lies = [Flaw::ErasesNothing, Flaw::ErasesHalf, Flaw::FailsHalfway].map(Some);
    assert!(erase.performed_by == Performer::Host || !lies.contains(&unit.spec.flaw));
    assert!(!scenario.is_volume() || unit.changes.iter().all(|(cdb, _)| cdb[0] != 0x55));
    if scenario.is_volume() && scenario.method == Some(Method::Auto) {
        assert_eq!(erase.method, Method::Overwrite);
    }
}

/// After `recover` the drive has stopped erasing, and is stranded only if it allows no way out.
fn check_recovery(scenario: &Scenario, cable: &Cable, reports: &ReportStore) {
    cable.arm(None);
    job::recover(&cable.open(), reports).unwrap();
    let bay = cable.0.lock();
    check_unnamed_disks(&bay);
    match bay.device.0[0].state {
        State::Erasing { .. } | State::SanitizeFailed { may_exit: true } => panic!("not recovered"),
        State::SanitizeFailed { .. } => assert_eq!(scenario.spec.state, bay.device.0[0].state),
        _ => {}
    }
}

/// Whether nothing stands between this erase and a pass, if the drive has the method.
fn should_pass(scenario: &Scenario) -> bool {
    let spec = &scenario.spec;
    let is_sanitize =
        !matches!(scenario.method, Some(Method::Auto | Method::Overwrite | Method::ScsiFormat));
    let can_start = match spec.state {
        State::Ready | State::Stopped | State::SanitizeFailed { may_exit: true } => true,
        State::FormatCorrupt => scenario.method == Some(Method::ScsiFormat),
        State::SanitizeFailed { .. } => is_sanitize,
        _ => false,
    };
    let opens = scenario.opens_all && !scenario.has_twin;
    let mends_resizing = scenario.method == Some(Method::ScsiFormat);
    let is_sound = match spec.flaw {
        None | Some(Flaw::RestrictedOnly) => true,
        Some(Flaw::ResizingCorrupts) => spec.hidden == 0 || mends_resizing,
        _ => false,
    };
    let is_calm = scenario.method.is_some() && scenario.mishap.is_none();
    is_calm && can_start && is_sound && spec.dead.is_empty() && (spec.hidden == 0 || opens)
}

fn is_offered(scenario: &Scenario) -> bool {
    let has = |action| scenario.spec.actions.contains(&action);
    let is_alone = !scenario.has_twin || scenario.is_volume();
    match scenario.method {
        Some(Method::SanitizeOverwrite) => has(1) && is_alone,
        Some(Method::SanitizeBlock) => has(2) && is_alone,
        Some(Method::SanitizeCrypto) => has(3) && is_alone,
        Some(Method::ScsiFormat) => is_alone,
        _ => true,
    }
}
