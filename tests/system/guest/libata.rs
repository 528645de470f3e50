//! nullproof under Linux's own libata, against a drive model that shares nothing with ours.
//!
//! `tests/libata` holds the model and the port that it plugs into. `NULLPROOF_SCENARIOS` picks
//! scenarios by the starts of their names, separated by commas.

mod hidden_areas;
mod interruptions;
mod opal;
mod rig;
mod sickness;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use rig::{Rig, Scenario};

use crate::guest::machine::{Guest, System, VHOST};
use crate::support::{Scratch, runs_slow_step, runs_slow_tests};

static LINUX_6_1: System = System::built_by("prepare-libata", "libata-6.1", "6.1");
static LINUX_6_12: System = System::built_by("prepare-libata", "libata-6.12", "6.12");

/// One scenario for each way in which a drive could be lost, stranded or misjudged.
const CORE: [&str; 10] = [
    "both-security",
    "bad-dco-heals-enhanced",
    "bad-hpa-stays-shut",
    "link-error-without-preservation",
    "power-cut-in-security",
    "drop-in-overwrite",
    "kill-then-erase",
    "onlookers-in-sanitize",
    "shut-by-failed-sanitize",
    "opal-like-the-kernel",
];

#[test]
fn drives_survive_libata_on_linux_6_1() {
    let plays_all = runs_slow_step("each scenario outside the core");
    play(&LINUX_6_1, |name| plays_all || CORE.contains(&name));
}

#[test]
fn drives_survive_libata_on_linux_6_12() {
    if runs_slow_tests() {
        play(&LINUX_6_12, |_| true);
    }
}

fn play(system: &System, is_wanted: impl Fn(&str) -> bool) {
    needs!("gcc-12", "make", "hdparm", "nbd-client");
    if !system.can_boot() {
        return;
    }
    let mut scenarios: Vec<Scenario> =
        [hidden_areas::all(), sickness::all(), interruptions::all(), opal::all()]
            .into_iter()
            .flatten()
            .collect();
    assert!(CORE.iter().all(|name| scenarios.iter().any(|scenario| scenario.name == *name)));
    match std::env::var("NULLPROOF_SCENARIOS") {
        Ok(starts) => {
            scenarios.retain(|it| starts.split(',').any(|start| it.name.starts_with(start)))
        }
        Err(_) => scenarios.retain(|scenario| is_wanted(&scenario.name)),
    }
    let scratch = Scratch::new();
    let _server = hidden_areas::serve_emulated(&scratch);
    let mut rig = Rig::new(Guest::boot_system(system, &scratch, VHOST));
    let mut failed = Vec::new();
    for scenario in &scenarios {
        let started = Instant::now();
        if catch_unwind(AssertUnwindSafe(|| rig.play(scenario))).is_err() {
            eprintln!("{}", rig.evidence());
            failed.push(&scenario.name);
        }
        rig.unplug();
        eprintln!("{} took {:.1?}", scenario.name, started.elapsed());
    }
    assert!(failed.is_empty(), "these scenarios failed: {failed:?}");
}
