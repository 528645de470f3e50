//! What must hold after every run, judged from the medium and not from the run's own account.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::scenario::{Given, Lock, Mishap, Scenario, Task};
use super::unreliable::{Crash, Unreliable};
use super::world::World;
use crate::base::{Error, ErrorKind};
use crate::cli::{Exit, verdict_lines};
use crate::drive::Disk;
use crate::drive::ata::Link;
use crate::emulate::ata::Fault;
use crate::job::{self, EraseOptions, StoredReport};
use crate::report::{Report, Verdict};
use crate::sanitize::{Method, Request};
use crate::verify::{Mode, Plan, Verification};
use crate::wire::ata::{Command, Sanitize, SanitizeStatus};

/// Runs the scenario, checks it, and names how it ended.
pub fn run_and_check(scenario: &Scenario, world: &World) -> String {
    let found = world.disk();
    check_planning_changes_nothing(scenario, world, &found);
    let link =
        std::sync::Arc::new(Unreliable::new(world.drive.clone(), world.medium.clone(), scenario));
    let ending = match catch_unwind(AssertUnwindSafe(|| world.run(scenario, &link))) {
        Ok(Ok(stored)) => {
            check_report(scenario, world, &stored);
            check_commands(scenario, &link, &stored.report);
            check_technique(scenario, &link, &stored.report);
            stored.report.verdict.to_string()
        }
        Ok(Err(refusal)) => {
            check_refusal(scenario, world, &found, &refusal);
            "refused".into()
        }
        Err(cause) if cause.is::<Crash>() => {
            let changed = *world.medium.bytes.read() != world.original;
            assert!(!changed || world.is_quarantined(&found), "changed, but not quarantined");
            "crashed".into()
        }
        Err(cause) => resume_unwind(cause),
    };
    if scenario.task == Task::Verify {
        assert!(*world.medium.bytes.read() == world.original, "a read-back changed data");
    }
    check_recovery(scenario, world);
    ending
}

fn check_planning_changes_nothing(scenario: &Scenario, world: &World, found: &Disk) {
    let request = Request { method: scenario.method, ..Request::default() };
    let options = EraseOptions { request, ..EraseOptions::default() };
    let _ = job::propose(&world.open(), &world.reports, &options, 0);
    assert!(*world.medium.bytes.read() == world.original, "a plan changed data");
    assert_eq!(world.disk(), *found, "a plan changed the drive");
    assert_eq!(world.reports.state.path().read_dir().unwrap().count(), 0, "a plan made a file");
}

/// The report lists exactly the commands that the drive got, where none was lost on the way.
fn check_commands(scenario: &Scenario, link: &Unreliable, report: &Report) {
    let listed = report.erase.as_ref().map_or(&report.verification.commands, |it| &it.commands);
    let signed =
        listed.iter().flat_map(|it| std::iter::repeat_n(it.name.as_str(), it.times as usize));
    let seen = link.seen.lock();
    let got = seen.iter().flatten().map(|(command, _)| command.name());
    assert!(
        scenario.mishap.is_some() || signed.eq(got),
        "the commands are not those that were sent"
    );
}

/// A technique is signed only if the drive got an erasing command, and always if it answered one.
fn check_technique(scenario: &Scenario, link: &Unreliable, report: &Report) {
    let Some(erase) = report.erase.as_ref().filter(|it| it.method != Method::Overwrite) else {
        return;
    };
    let got_one = link.seen.lock().iter().flatten().any(|(command, _)| command.erases());
    // The host cannot tell a command that was lost on its way from one whose answer was.
    let may_be_lost = matches!(scenario.mishap, Some((Mishap::Dropped, _)));
    assert!(erase.technique.is_some() == got_one || may_be_lost, "{:?}", report.reasons);
}

fn check_report(scenario: &Scenario, world: &World, stored: &StoredReport) {
    let report = &stored.report;
    let passed = report.verdict == Verdict::Passed;
    if passed {
        check_no_residue(scenario, world, report);
    }
    if must_pass(scenario, world, report) {
        assert!(passed, "an honest drive did not pass: {:?}", report.reasons);
    }
    if scenario.mishap.is_none() && scenario.lock == Lock::None {
        assert!(!world.disk().security.enabled, "the temporary password was left on");
    }
    if scenario.mishap.is_none() && scenario.settings.dco + scenario.settings.amac == 0 {
        assert_eq!(
            world.disk().visible_sectors,
            report.disk.visible_sectors,
            "a lifted limit was not put back"
        );
    }

    let on_disk: Report =
        serde_json::from_slice(&std::fs::read(stored.path.as_ref().unwrap()).unwrap()).unwrap();
    assert_eq!(&on_disk, report);
    assert_eq!(report.contradictions(), Vec::<String>::new());
    assert_eq!(report.reasons.is_empty(), passed);
    let exit = [(Verdict::Passed, 0), (Verdict::Failed, 1), (Verdict::Inconclusive, 4)];
    assert!(exit.contains(&(report.verdict, Exit::from(report.verdict).code())));
    assert!(
        verdict_lines("disk", stored)[0]
            .starts_with(&format!("{}: disk", serde_json::json!(report.verdict).as_str().unwrap()))
    );
    if let Some(erase) = &report.erase {
        assert_eq!(erase.category.is_some(), passed);
        let was_called_off = report.reason_codes.iter().any(|code| code == "erase-called-off");
        assert!(!was_called_off || *world.medium.bytes.read() == world.original);
        assert_eq!(world.is_quarantined(&report.disk), !passed && !was_called_off);
    }
}

/// A pass speaks for the whole medium, hidden areas included, or for the sectors that it lists.
fn check_no_residue(scenario: &Scenario, world: &World, report: &Report) {
    let read = &report.verification;
    assert_eq!(read.bytes_in_scope, scenario.bytes, "passed, but a hidden area was out of scope");
    let plan = Plan::from_record(read, report.disk.sector_size).unwrap();
    assert_eq!(read.sectors_read, plan.sectors_to_read());
    let medium = world.medium.bytes.read();
    let random = read.expected == Verification::RANDOM;
    let fill = if random { vec![0] } else { hex::decode(&read.expected).unwrap() };
    let written_by_erase = |fault: &Fault| {
        if random { *fault == Fault::RandomFill } else { *fault == Fault::Fill(fill.clone()) }
    };
    assert!(
        fill == [0] && !random || scenario.settings.faults.iter().any(written_by_erase),
        "old data taken for a fill"
    );
    let filled = fill.repeat(medium.len().div_ceil(fill.len()));
    for lba in plan.runs().flatten() {
        let bytes = plan.geometry.byte_range(&(lba..lba + 1));
        let bytes = bytes.start as usize..bytes.end as usize;
        let clean = if random {
            // A sector that was blank and still is holds nothing.
            let sector = &medium[bytes.clone()];
            *sector != world.original[bytes] || sector.iter().all(|&byte| byte == 0)
        } else {
            medium[bytes.clone()] == filled[bytes]
        };
        assert!(clean, "passed with residue at LBA {lba}");
    }
    if read.mode == Mode::Full {
        assert_eq!(read.blake3, Some(blake3::hash(&medium).to_string()));
    }
}

fn must_pass(scenario: &Scenario, world: &World, report: &Report) -> bool {
    let behind_permanent_limit = scenario.settings.dco + scenario.settings.amac > 0;
    let all_in_reach =
        !behind_permanent_limit || scenario.open_all && scenario.task != Task::Intercept;
    let erased_or_blank = report.erase.is_some() || world.original.iter().all(|&byte| byte == 0);
    // A last sector of a few random bytes may equal the old one by chance.
    let tail = scenario.bytes % u64::from(report.disk.sector_size);
    let may_coincide = (1..8).contains(&tail) && !scenario.settings.faults.is_empty();
    scenario.is_honest() && all_in_reach && erased_or_blank && !may_coincide
}

fn check_refusal(scenario: &Scenario, world: &World, found: &Disk, refusal: &Error) {
    assert_eq!(refusal.kind(), ErrorKind::Refused);
    assert!(*world.medium.bytes.read() == world.original, "a refusal changed data: {refusal}");
    let now = world.disk();
    assert_eq!(
        (now.visible_sectors, now.security.enabled),
        (found.visible_sectors, found.security.enabled)
    );
    // An unlock whose answer is lost cannot be known of, and a reset locks the drive by itself.
    let is_known = matches!(scenario.mishap, None | Some((Mishap::Cancel, _)));
    assert!(!is_known || now.security.locked == found.security.locked, "a refusal unlocked it");
    assert!(!world.is_quarantined(found), "a refusal quarantined the disk");
    let knows_password =
        !matches!(scenario.lock, Lock::User { .. }) || scenario.given == Given::User;
    let any_drive_can =
        matches!(scenario.method, Method::Auto | Method::Security | Method::Overwrite);
    let nothing_in_the_way =
        knows_password && any_drive_can && !found.security.frozen && scenario.mishap.is_none();
    assert!(
        !(nothing_in_the_way && scenario.task == Task::Erase),
        "refused for no reason: {refusal}"
    );
}

/// After a power cut, `recover` removes a password that we set, and never the user's.
fn check_recovery(scenario: &Scenario, world: &World) {
    world.drive.power_cycle().unwrap();
    let status = Command::Sanitize(Sanitize::Status { clear_failure: true });
    while Link::new(&*world.drive)
        .require(status)
        .is_ok_and(|answer| SanitizeStatus::decode(&answer).running.is_some())
    {
        std::thread::yield_now();
    }
    let medium = world.medium.bytes.read().clone();
    let recovered = job::recover(&world.open(), &world.reports);
    assert!(*world.medium.bytes.read() == medium, "recover changed data");
    if world.disk().security.enabled {
        let user = super::world::credential(Given::User);
        let users_own =
            crate::sanitize::ata::security::unlock(&mut Link::new(&*world.drive), user.as_ref())
                .is_ok();
        assert!(users_own && recovered.is_err(), "stranded with the temporary password");
    } else if matches!(scenario.lock, Lock::User { .. }) {
        let removes_password = scenario.task != Task::Verify
            && matches!(
                scenario.method,
                Method::Auto | Method::Security | Method::SecurityEnhanced
            );
        assert!(removes_password, "the user's password is gone");
    }
}
