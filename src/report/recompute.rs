//! Recomputes a report's plan and digests with no disk present.

use super::Report;
use crate::base::units::{self, GIB};
use crate::verify::{Fill, digests_of_fill, sums_of_fill};

/// Each of these takes a few seconds. At 10% coverage the last is a disk of 40 TiB.
const QUICK_SUBSECTIONS: u64 = 1 << 21;
const QUICK_FULL_BYTES: u64 = 8 * GIB;
const QUICK_SERIAL_BYTES: u64 = GIB;
const QUICK_SAMPLE_BYTES: u64 = 4200 * GIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Leaves out what would take long.
    Quick,
    Unlimited,
}

/// What was found, each with a sentence.
#[derive(Debug, PartialEq, Eq)]
pub enum Recomputed {
    Agrees(String),
    Skipped(String),
    Differs(String),
}

pub fn recompute(report: &Report, effort: Effort) -> Recomputed {
    let read = &report.verification;
    let plan = match report.plan() {
        Ok(plan) => plan,
        Err(cause) => return Recomputed::Differs(cause.into()),
    };
    if !read.complete {
        return Recomputed::Skipped("the read-back did not finish, so it has no digests".into());
    }
    let too_long = |what: &str| {
        let size = units::bytes(read.bytes_in_scope);
        Recomputed::Skipped(format!("{what} of {size} would take long; ask with --recompute"))
    };
    let quick = effort == Effort::Quick;
    if quick && plan.sample.as_ref().is_some_and(|sample| sample.subsections > QUICK_SUBSECTIONS) {
        return too_long("recomputing the plan");
    }
    let planned = plan.sectors_to_read();
    if read.sectors_read.checked_add(read.unreadable_sectors) != Some(planned) {
        let (planned, claimed) = (units::sectors(planned), units::count(read.sectors_read));
        return Recomputed::Differs(format!("its plan has {planned}, but it read {claimed}"));
    }
    let is_uniform = read.residue_sectors == 0 && read.unreadable_sectors == 0;
    let Some(fill) = read.expected.parse::<Fill>().ok().filter(|_| is_uniform) else {
        return Recomputed::Skipped(
            "the plan agrees; the digests cannot be known, as the disk held no uniform fill".into(),
        );
    };
    let most = if plan.sample.is_some() { QUICK_SAMPLE_BYTES } else { QUICK_FULL_BYTES };
    if quick && planned * u64::from(plan.geometry.sector_size) > most {
        return too_long("the plan agrees; recomputing the digests");
    }
    let (blake3, transcript) = digests_of_fill(&plan, &fill);
    let (sums, disk) = (read.sums(), format!("a disk of {}", fill.describe()));
    let skips_sums = quick && !sums.is_empty() && read.bytes_in_scope > QUICK_SERIAL_BYTES;
    let sums_agree =
        || sums == sums_of_fill(&sums.keys().copied().collect(), read.bytes_in_scope, &fill);
    if read.blake3 != blake3 || read.transcript != Some(transcript) || !(skips_sums || sums_agree())
    {
        Recomputed::Differs(format!("its digests are not those of {disk}"))
    } else if skips_sums {
        too_long(&format!("plan and BLAKE3 are those of {disk}; recomputing the other digests"))
    } else {
        Recomputed::Agrees(format!("plan and digests are those of {disk}"))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::report::example;
    use crate::report::render::{Sheet, html};
    use crate::verify::{Geometry, Mode, Plan, Seed};

    #[test]
    fn a_changed_seed_fill_or_count_differs() {
        for mode in [Mode::Full, Mode::Sampled] {
            let honest = example::read_back(mode, 16 << 20);
            assert!(matches!(recompute(&honest, Effort::Quick), Recomputed::Agrees(_)));
            let lies: [fn(&mut Report); 4] = [
                |r| r.verification.md5 = Some("0".repeat(32)),
                |r| r.verification.seed = "ab".repeat(32),
                |r| r.verification.expected = "ff".into(),
                |r| r.verification.sectors_read -= 1,
            ];
            for lie in lies {
                let mut report = honest.clone();
                lie(&mut report);
                assert!(matches!(recompute(&report, Effort::Quick), Recomputed::Differs(_)));
            }
        }
    }

    #[test]
    fn the_largest_claim_is_left_out_and_said_to_be() {
        for mode in [Mode::Full, Mode::Sampled] {
            let mut report = example::read_back(mode, 16 << 20);
            let read = &mut report.verification;
            (read.sectors_in_scope, read.sectors_read, read.bytes_in_scope) =
                (1 << 48, 1 << 48, 1 << 57);
            if let Some(sample) = &mut read.sample {
                (sample.slots_per_subsection, sample.subsections) = (2, 1 << 32);
            }
            let found = recompute(&report, Effort::Quick);
            assert!(matches!(&found, Recomputed::Skipped(why) if why.contains("--recompute")));
        }
    }

    #[test]
    fn the_documented_vectors_hold() {
        let page = include_str!("../../docs/development/transcript.md");
        let block = page.split("```json").nth(1).unwrap().split("```").next().unwrap();
        for vector in serde_json::from_str::<Vec<Value>>(block).unwrap() {
            let plan = Plan {
                geometry: Geometry {
                    sector_size: vector["sector_size"].as_u64().unwrap() as u32,
                    bytes: vector["bytes_in_scope"].as_u64().unwrap(),
                },
                seed: Seed(std::array::from_fn(|index| index as u8)),
                sample: serde_json::from_value(vector["sample"].clone()).unwrap(),
            };
            let fill = vector["expected"].as_str().unwrap().parse().unwrap();
            let (blake3, transcript) = digests_of_fill(&plan, &fill);
            let runs: Vec<_> = plan.runs().map(|run| [run.start, run.end]).collect();
            let found = serde_json::json!({
                "runs": runs.len(), "first_runs": runs[..runs.len().min(3)],
                "sectors_in_scope": plan.geometry.sectors(), "sectors_read": plan.sectors_to_read(),
                "detectable_bytes": plan.detectable_bytes(),
                "blake3": blake3, "transcript": transcript,
            });
            assert_eq!(found, vector["gives"]);
        }
    }

    fn numbers(value: &mut Value) -> Vec<&mut Value> {
        match value {
            Value::Number(_) => vec![value],
            Value::Array(items) => items.iter_mut().flat_map(numbers).collect(),
            Value::Object(fields) => fields.values_mut().flat_map(numbers).collect(),
            _ => Vec::new(),
        }
    }

    #[test]
    fn extreme_numbers_cause_no_panic() {
        let honest = serde_json::to_value(example::read_back(Mode::Sampled, 4 << 20)).unwrap();
        let (mut rng, mut tried) = (fastrand::Rng::with_seed(5), 0);
        for _ in 0..300 {
            let mut value = honest.clone();
            for number in numbers(&mut value) {
                if rng.u8(..8) == 0 {
                    *number = [0, 1, 1 << 31, 1 << 48, u64::MAX][rng.usize(..5)].into();
                }
            }
            let Ok(report) = serde_json::from_value::<Report>(value) else { continue };
            recompute(&report, Effort::Quick);
            let _ =
                Sheet::of(&example::signed(report)).map(|sheet| html(&sheet, &Default::default()));
            tried += 1;
        }
        assert!(tried > 100);
    }
}
