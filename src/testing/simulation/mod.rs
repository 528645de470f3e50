//! Drives the real erase and read-back against random drives, and compares each verdict with the
//! true contents of the medium. `NULLPROOF_SEEDS=FIRST..END` chooses other seeds.

mod invariants;
mod machine;
mod nvme;
mod opal;
mod scenario;
mod scsi;
mod traps;
mod unreliable;
mod world;

use std::collections::BTreeMap;

use scenario::Scenario;
use world::World;

const USUAL_SEEDS: &str = "0..3000";

#[test]
fn verdicts_agree_with_the_medium() {
    let seeds = std::env::var("NULLPROOF_SEEDS").unwrap_or(USUAL_SEEDS.into());
    let (first, end) = seeds.split_once("..").expect("NULLPROOF_SEEDS is FIRST..END");
    let mut endings = BTreeMap::<_, u64>::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let scenario = Scenario::draw(seed);
        let checked = std::panic::catch_unwind(|| {
            invariants::run_and_check(&scenario, &World::new(&scenario))
        });
        *endings
            .entry(checked.unwrap_or_else(|_| panic!("seed {seed}: {scenario:#?}")))
            .or_default() += 1;
    }
    println!("seeds {seeds}: {endings:?}");
    if seeds == USUAL_SEEDS {
        assert!(
            endings.len() == 5 && endings.values().all(|&count| count >= 50),
            "too few of some ending: {endings:?}"
        );
    }
}
