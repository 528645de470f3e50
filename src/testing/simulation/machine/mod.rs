//! A machine with twin disks, partitions, page caches, thin images and bad sectors. Each seed
//! plays several runs on it in a row, and every report is compared with what really happened.

mod invariants;
mod model;
mod sick;

use std::collections::BTreeMap;

use fastrand::Rng;

use invariants::Machine;

const USUAL_SEEDS: &str = "0..300";
const RUNS_PER_SEED: usize = 6;

#[test]
fn reports_agree_with_the_history_of_a_machine() {
    let seeds = std::env::var("NULLPROOF_SEEDS").unwrap_or(USUAL_SEEDS.into());
    let (first, end) = seeds.split_once("..").expect("NULLPROOF_SEEDS is FIRST..END");
    let mut endings = BTreeMap::<_, u64>::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let played = std::panic::catch_unwind(|| {
            let mut rng = Rng::with_seed(seed);
            let mut machine = Machine::draw(&mut rng);
            [(); RUNS_PER_SEED].map(|()| machine.play(&mut rng))
        });
        for ending in played.unwrap_or_else(|_| panic!("seed {seed}")) {
            *endings.entry(ending).or_default() += 1;
        }
    }
    println!("seeds {seeds}: {endings:?}");
    let is_varied = endings.len() == 5 && endings.values().all(|&count| count >= 30);
    assert!(is_varied || seeds != USUAL_SEEDS, "too few of some ending: {endings:?}");
}
