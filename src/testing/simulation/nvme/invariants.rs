//! What must hold after any run, judged by the model's own state.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use super::model::{Drive, Namespace, Request as Raw};
use super::scenario::{FAULTS, Scenario};
use super::world::World;
use crate::base::{Obstacle, Result};
use crate::job::StoredReport;
use crate::report::{Report, Verdict};
use crate::sanitize::{Method, Request, Undo};

const USUAL_SEEDS: &str = "0..600";

#[test]
fn no_byte_changes_on_a_namespace_that_was_not_named() {
    let seeds = std::env::var("NULLPROOF_SEEDS").unwrap_or(USUAL_SEEDS.into());
    let (first, end) = seeds.split_once("..").expect("NULLPROOF_SEEDS is FIRST..END");
    let mut endings = BTreeMap::<_, u64>::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let scenario = Scenario::draw(seed);
        let checked = std::panic::catch_unwind(|| run_and_check(&scenario));
        for ending in checked.unwrap_or_else(|_| panic!("seed {seed}: {scenario:#?}")) {
            *endings.entry(ending).or_default() += 1;
        }
    }
    println!("seeds {seeds}: {endings:?}");
    let is_varied = endings.len() == 6 && endings.values().all(|count| *count >= 20);
    assert!(is_varied || seeds != USUAL_SEEDS, "too few of some ending: {endings:?}");
}

fn run_and_check(scenario: &Scenario) -> Vec<String> {
    let (world, before) = (World::new(scenario), Drive::new(&scenario.words));
    let results = world.erase(scenario);
    let drive = world.wire.drive.lock();
    check_commands(scenario, &drive);
    for (namespace, (was, now)) in (1..).zip(before.namespaces.iter().zip(&drive.namespaces)) {
        let mut runs = scenario.named.iter().zip(&results);
        let was_erased = runs.any(|(named, result)| *named == namespace && result.is_ok());
        // A detached namespace cannot be named. The plan warns that it may go too.
        // On a shut drive one Sanitize comes before the first write, which may attach it.
        let only_before_writes = drive.has("earlier-failed") && drive.erases.len() == 1;
        let was_detached = now.place == 'd' || was.place == 'd' && only_before_writes;
        let may_change = was_erased || was_detached && !drive.erases.is_empty();
        assert!(may_change || was.media == now.media, "namespace {namespace} changed");
        assert_eq!(was.error_recovery, now.error_recovery);
    }
    let is_sound = !FAULTS.iter().any(|fault| drive.has(fault)) && scenario.unconfirmed.is_none();
    let judge = |(&namespace, result): (&u32, &Result<StoredReport>)| {
        let report = match result {
            Ok(stored) => &stored.report,
            Err(refusal) => {
                let must_run = scenario.method == Method::Auto && !drive.has("earlier-failed");
                assert!(!(is_sound && must_run), "{refusal}");
                let is_scope = refusal.obstacle() == Some(Obstacle::Siblings);
                return if is_scope { "refused for its siblings" } else { "refused" }.into();
            }
        };
        assert_eq!(report.contradictions(), [""; 0]);
        let erase = report.erase.as_ref().unwrap();
        let lists_one = erase.commands.iter().any(|sent| ["80h", "84h"].contains(&&*sent.opcode));
        assert!(erase.method == Method::Overwrite || erase.technique.is_some() == lists_one);
        if report.verdict == Verdict::Passed {
            check_pass(scenario, &drive, &drive.namespaces[namespace as usize - 1], report);
        } else if is_sound && !world.called_off.load(SeqCst) {
            assert!(report.reasons.iter().all(|why| why.contains("detached")), "{report:#?}");
        }
        let is_shared = report.limits.iter().any(|limit| limit.contains("also erases"));
        let together =
            if is_shared && report.verdict == Verdict::Passed { " together" } else { "" };
        format!("{}{together}", report.verdict)
    };
    scenario.named.iter().zip(&results).map(judge).collect()
}

fn check_commands(scenario: &Scenario, drive: &Drive) {
    assert!(drive.erases.is_empty() || !scenario.on_fabric || scenario.allow_fabrics);
    let (formats, sanitizes): (Vec<&Raw>, Vec<&Raw>) =
        drive.erases.iter().partition(|erase| erase.opcode == 0x80);
    assert!(formats.iter().all(|format| format.dwords[0] >> 9 & 7 != 0), "SES 0 was sent");
    assert!(sanitizes.len() <= 1 + usize::from(drive.has("earlier-failed")));
    assert!(formats.len() <= 1 || drive.figure("fna", 0) & 0b11 == 0);
}

fn check_pass(scenario: &Scenario, drive: &Drive, namespace: &Namespace, report: &Report) {
    assert!(!holds_old_data(drive, namespace), "it passed, and data remains");
    let erase = report.erase.as_ref().unwrap();
    assert!(erase.witnesses.planted > 0);
    let claimed = erase.commands.iter().filter(|sent| ["80h", "84h"].contains(&&*sent.opcode));
    for command in claimed.clone() {
        let is_it = |got: &Raw| {
            format!("{:02X}h", got.opcode) == command.opcode
                && u64::from(got.dwords[0]) == command.lba
        };
        assert!(drive.erases.iter().any(is_it), "the drive never got {command:?}");
    }
    assert_eq!(claimed.count() == 0, erase.method == Method::Overwrite);

    let is_sanitize = erase.method.to_string().starts_with("sanitize");
    assert_eq!(is_sanitize, drive.finished_sanitizes > 0);
    let says = |words: &str| report.limits.iter().any(|limit| limit.contains(words));
    let has_detached = drive.namespaces.iter().any(|namespace| namespace.place == 'd');
    if has_detached || drive.figure("unallocated", 0) > 0 {
        assert!(says(if is_sanitize { "was not read back" } else { "was not erased" }));
    }
    assert!(!has_detached || is_sanitize || scenario.on_fabric);
}

/// The model starts with a marker in each block, and dots in the rest and in the metadata.
fn holds_old_data(drive: &Drive, namespace: &Namespace) -> bool {
    let metadata = drive.stride() - 512;
    let has_user_metadata = metadata > if drive.figure("protection", 0) == 0 { 0 } else { 8 };
    let has_dots = |block: &[u8]| block[512..].iter().filter(|byte| **byte == b'.').count() >= 8;
    let mut blocks = namespace.media.chunks(drive.stride());
    blocks.any(|block| block.starts_with(b"CONFIDENTIAL") || has_user_metadata && has_dots(block))
}

fn verdict(words: &str, method: Method) -> (Verdict, String) {
    let scenario = Scenario::plain(words, method);
    let report = World::new(&scenario).erase(&scenario).remove(0).unwrap().report;
    (report.verdict, report.reasons.join(" "))
}

#[test]
fn an_earlier_sanitize_in_the_log_is_not_taken_for_ours() {
    assert_eq!(verdict("earlier=10 late-log", Method::SanitizeBlock).0, Verdict::Passed);
    let (verdict, why) = verdict("earlier=10 ignores", Method::SanitizeBlock);
    assert!(verdict == Verdict::Failed && why.contains("only an earlier one"), "{why}");
}

#[test]
fn a_sanitize_whose_answer_is_lost_is_followed_in_the_log() {
    assert_eq!(verdict("times-out", Method::SanitizeCrypto).0, Verdict::Passed);
    assert_ne!(verdict("times-out", Method::NvmeFormat).0, Verdict::Passed);
}

#[test]
fn a_sanitize_that_stands_still_is_given_up_and_later_followed() {
    let scenario = Scenario::plain("", Method::SanitizeBlock);
    let world = World::new(&scenario);
    world.wire.drive.lock().stalled = true;
    let report = world.erase(&scenario).remove(0).unwrap().report;
    assert!(report.reasons[0].contains("no progress"), "{:?}", report.reasons);
    let refusal = world.open(1).plan(&Request::default()).err().unwrap();
    assert_eq!(refusal.obstacle(), Some(Obstacle::Busy));

    world.wire.drive.lock().stalled = false;
    assert!(world.open(1).recover(&Undo::default()).unwrap()[0].contains("reports success"));
}

#[test]
fn auto_takes_the_strongest_method_that_stays_within_what_was_named() {
    for (words, expected, hint) in [
        ("sanicap=7", Method::SanitizeBlock, None),
        ("sanicap=5", Method::SanitizeCrypto, None),
        ("sanicap=4 namespaces=hd", Method::SanitizeOverwrite, None),
        ("sanicap=0", Method::NvmeFormat, None),
        ("sanicap=0 oacs=0", Method::Overwrite, None),
        ("namespaces=hh", Method::NvmeFormat, Some("name simulated-2 in the same erase")),
        ("namespaces=hh fna=1", Method::Overwrite, Some("offers sanitize-block")),
        ("namespaces=he fna=2", Method::Overwrite, Some("no block device here")),
    ] {
        let disk = World::new(&Scenario::plain(words, Method::Auto)).open(1);
        let offer = disk.plan(&Request::default()).unwrap().offer().clone();
        let gain = offer.warnings.iter().find(|warning| warning.contains("passed over"));
        assert_eq!((offer.method, gain.is_some()), (expected, hint.is_some()), "{words}");
        assert!(gain.zip(hint).is_none_or(|(gain, hint)| gain.contains(hint)), "{gain:?}");
    }
}

#[test]
fn metadata_that_outlives_a_change_of_key_is_noticed() {
    let (verdict, why) = verdict("metadata=8 noise spares-metadata", Method::SanitizeCrypto);
    assert!(verdict != Verdict::Passed && why.contains("metadata"), "{why}");
}
