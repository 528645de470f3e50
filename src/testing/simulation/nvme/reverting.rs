//! Every way in which a PSID revert can end. The steps are the same for ATA and SCSI.

use std::path::Path;

use super::opal::PSID;
use super::scenario::Scenario;
use super::world::World;
use crate::base::{Error, Obstacle, Result};
use crate::job::StoredReport;
use crate::report::{Report, Verdict};
use crate::sanitize::Method;

const WRONG: &str = "WRONGWRONGWRONGWRONGWRONGWRONG00";

fn scenario(words: &str, named: &[u32]) -> Scenario {
    Scenario {
        words: format!("blocks=64 {words}"),
        on_fabric: false,
        allow_fabrics: false,
        named: named.into(),
        unconfirmed: None,
        method: Method::Auto,
    }
}

fn erase(scenario: &Scenario, psid: &'static str) -> (World, Vec<Result<StoredReport>>) {
    let mut world = World::new(scenario);
    world.psid = Some(psid);
    let results = world.erase(scenario);
    assert!(!holds(world.state.path(), psid));
    (world, results)
}

fn holds(path: &Path, text: &str) -> bool {
    match path.read_dir() {
        Ok(mut entries) => entries.any(|entry| holds(&entry.unwrap().path(), text)),
        Err(_) => String::from_utf8_lossy(&std::fs::read(path).unwrap()).contains(text),
    }
}

fn is_quarantined(world: &World) -> bool {
    let journal = world.state.path().join("journal");
    journal.exists() && holds(&journal, "\"quarantined\": true")
}

fn report(words: &str) -> (World, Report) {
    let (world, mut results) = erase(&scenario(words, &[1]), PSID);
    assert_eq!(world.wire.drive.lock().opal.tries, 1);
    (world, results.remove(0).unwrap().report)
}

/// The refusal of the first namespace, and how many PSIDs the drive got. Nothing has changed.
fn refusal(scenario: &Scenario, psid: &'static str) -> (Error, u32) {
    let (world, results) = erase(scenario, psid);
    let mut refusals: Vec<_> = results.into_iter().map(|it| it.err().unwrap()).collect();
    let (drive, untouched) = (world.wire.drive.lock(), World::new(scenario));
    assert!(drive.has("locked") && drive.opal.session.is_none() && !is_quarantined(&world));
    assert!(drive.namespaces == untouched.wire.drive.lock().namespaces);
    assert!(!refusals[0].to_string().contains(psid));
    (refusals.remove(0), drive.opal.tries)
}

#[test]
fn one_revert_serves_all_namespaces_whatever_the_method() {
    for method in [Method::Auto, Method::NvmeFormat, Method::Overwrite] {
        let (world, results) =
            erase(&Scenario { method, ..scenario("namespaces=hh shadowed", &[1, 2]) }, PSID);
        for report in results.into_iter().map(|it| it.unwrap().report) {
            assert_eq!(report.verdict, Verdict::Passed, "{:?}", report.reasons);
            assert!(report.what_happened().ends_with("A PSID revert was sent first."));
            let commands = report.erase.unwrap().commands;
            assert_eq!(commands.iter().filter(|it| it.name == "Security Send").count(), 2);
        }
        let drive = world.wire.drive.lock();
        assert!(drive.namespaces.iter().all(|it| it.media.iter().all(|&byte| byte == 0)));
        assert!(drive.opal.tries == 1 && !is_quarantined(&world));
    }
}

#[test]
fn no_psid_is_sent_until_all_that_it_reaches_is_confirmed() {
    let both =
        || Scenario { method: Method::Overwrite, ..scenario("namespaces=hh locked", &[1, 2]) };
    for (scenario, obstacle) in [
        (Scenario { named: vec![1], ..both() }, Obstacle::Siblings),
        (Scenario { unconfirmed: Some(2), ..both() }, Obstacle::Siblings),
        (scenario("namespaces=he locked", &[1]), Obstacle::Siblings),
        (Scenario { on_fabric: true, ..both() }, Obstacle::Bridge),
        (scenario("locked enterprise", &[1]), Obstacle::Unsupported),
        (scenario("locked oacs=10", &[1]), Obstacle::Unsupported),
    ] {
        let (error, tries) = refusal(&scenario, PSID);
        assert_eq!((error.obstacle(), tries), (Some(obstacle), 0), "{error}");
    }
}

#[test]
fn a_revert_that_is_turned_down_costs_one_try_and_changes_nothing() {
    for (words, psid, cause) in
        [("", WRONG, "rejected the PSID"), ("denies-revert", PSID, "turned the revert down")]
    {
        let (error, tries) =
            refusal(&scenario(&format!("namespaces=hh locked {words}"), &[1, 2]), psid);
        assert!(error.cause().contains(cause) && tries == 1, "{error}");
    }
    let locked = scenario("locked", &[1]);
    let mut world = World::new(&locked);
    world.psid = Some(PSID);
    world.wire.drive.lock().opal.tries = 3;
    assert!(world.erase(&locked).remove(0).err().unwrap().cause().contains("too many wrong"));
}

#[test]
fn the_verdict_never_rests_on_the_revert() {
    assert_eq!(report("locked liar").1.verdict, Verdict::Failed);

    let (world, stuck) = report("shadowed stays-locked");
    assert_eq!(stuck.reason_codes, ["no-erase-after-revert", "opal-shadow"]);
    assert!(stuck.verdict == Verdict::Inconclusive && is_quarantined(&world));
    assert_eq!(stuck.erase.unwrap().technique, None);

    let (_, unanswered) = report("locked loses-answer");
    assert_eq!(unanswered.verdict, Verdict::Passed);
    let of_revert = unanswered.limit_codes.iter().filter(|code| code.starts_with("psid"));
    assert_eq!(Vec::from_iter(of_revert), ["psid-revert-unanswered"]);
}
