//! Which sectors a read-back covers. `docs/development/transcript.md` specifies this; stored reports depend
//! on every detail.

use std::iter;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Coverage, Mode, Run, Sample, Seed, Verification};
use crate::base::units::MIB;

/// The most that is read and hashed at once.
pub(super) const PIECE: u64 = MIB;
const MIN_SUBSECTIONS: u64 = 1000;
const MAX_SLOT: u64 = 16 * MIB;
/// Room for those of a disk with as many partitions as Linux shows.
const MAX_LABELS: usize = 8192;
const RUNS_BETWEEN_LOOKS: u64 = 1 << 14;
const STREAM_CONTEXT: &[u8] = b"nullproof plan 1";
/// The chance of missing residue of the size that a report states.
const MISS_CHANCE: f64 = 0.01;

/// The range that a read-back speaks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub sector_size: u32,
    /// The last sector is short if this is no multiple of the sector size.
    pub bytes: u64,
}

impl Geometry {
    pub fn sectors(&self) -> u64 {
        self.bytes.div_ceil(self.sector_size.into())
    }

    pub fn byte_range(&self, sectors: &Range<u64>) -> Range<u64> {
        let offset = |lba: u64| lba.saturating_mul(self.sector_size.into()).min(self.bytes);
        offset(sectors.start)..offset(sectors.end)
    }

    /// Whether a read-back can work in sectors of this size.
    pub fn takes_sectors_of(size: u32) -> bool {
        (512..=8192).contains(&size) && size.is_multiple_of(8) || size == 16384
    }

    /// A power of two, so that the pieces of a full read are made of BLAKE3 subtrees.
    pub(super) fn piece_sectors(&self) -> u64 {
        1 << self.sectors_in(PIECE).max(1).ilog2()
    }

    fn sectors_in(&self, bytes: u64) -> u64 {
        bytes / u64::from(self.sector_size)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub geometry: Geometry,
    pub seed: Seed,
    /// `None` reads everything.
    pub sample: Option<Sample>,
}

impl Plan {
    pub fn new(geometry: Geometry, mode: Mode, coverage: Coverage, seed: Seed) -> Self {
        let sample = (mode.for_size(geometry.bytes) == Mode::Sampled).then(|| {
            let for_coverage = (200.0 / coverage.percent()) as u64;
            let slots_per_subsection =
                for_coverage.min(geometry.sectors() / MIN_SUBSECTIONS).max(2);
            let subsections = Self::subsections(geometry, slots_per_subsection);
            Sample {
                subsections,
                slots_per_subsection,
                boundaries: Vec::new(),
                witness_lbas: Vec::new(),
                suspects: Vec::new(),
                labels: Vec::new(),
            }
        });
        Self { geometry, seed, sample }
    }

    fn subsections(geometry: Geometry, slots: u64) -> u64 {
        geometry
            .sectors()
            .div_ceil(slots.saturating_mul(geometry.sectors_in(MAX_SLOT)))
            .max(MIN_SUBSECTIONS)
    }

    /// Adds the places that a sample always reads. Those out of scope are dropped.
    pub fn always_reading(mut self, boundaries: &[u64], witness_lbas: &[u64]) -> Self {
        let sectors = self.geometry.sectors();
        if let Some(sample) = &mut self.sample {
            sample.boundaries =
                boundaries.iter().copied().filter(|&lba| 0 < lba && lba < sectors).collect();
            sample.boundaries.dedup();
            sample.witness_lbas =
                witness_lbas.iter().copied().filter(|&lba| lba < sectors).collect();
        }
        self
    }

    /// Adds runs that a sample must read, cut to the scope.
    pub fn suspecting(mut self, suspects: &[Run]) -> Self {
        let sectors = self.geometry.sectors();
        if let Some(sample) = &mut self.sample {
            let in_scope = suspects.iter().map(|run| run.lba..run.range().end.min(sectors));
            sample.suspects = in_scope.filter(|run| !run.is_empty()).map(Run::from).collect();
        }
        self
    }

    /// The plan that a report describes, or why its figures fit no plan.
    pub fn from_record(record: &Verification, sector_size: u32) -> Result<Self, &'static str> {
        if !Geometry::takes_sectors_of(sector_size) {
            return Err("its sector size is not supported");
        }
        let geometry = Geometry { sector_size, bytes: record.bytes_in_scope };
        if geometry.sectors() != record.sectors_in_scope || geometry.sectors() > 1 << 48 {
            return Err("its scope in sectors does not match its scope in bytes");
        }
        let seed = record.seed.parse().map_err(|_| "its seed is not 64 hexadecimal digits")?;
        let plan = Self { geometry, seed, sample: record.sample.clone() };
        if plan.mode() != record.mode || !plan.is_well_formed() {
            return Err("its sample does not follow from its mode and scope");
        }
        Ok(plan)
    }

    /// Whether a stored plan's sample is one that [`Self::new`] could have made for its geometry.
    pub fn is_well_formed(&self) -> bool {
        let sectors = self.geometry.sectors();
        self.sample.as_ref().is_none_or(|sample| {
            (2..=(sectors / MIN_SUBSECTIONS).max(2)).contains(&sample.slots_per_subsection)
                && sample.subsections
                    == Self::subsections(self.geometry, sample.slots_per_subsection)
                && sample.boundaries.iter().chain(&sample.witness_lbas).all(|&lba| lba < sectors)
                && sample.suspects.len() <= Verification::MAX_RUNS
                && sample.labels.len() <= MAX_LABELS
                && sample.labels.is_sorted_by(|label, next| label.range().end <= next.lba)
                && sample
                    .suspects
                    .iter()
                    .chain(&sample.labels)
                    .all(|run| run.range().end <= sectors)
        })
    }

    pub fn mode(&self) -> Mode {
        if self.sample.is_some() { Mode::Sampled } else { Mode::Full }
    }

    /// The sectors to read: ascending runs that neither overlap nor touch.
    pub fn runs(&self) -> Box<dyn Iterator<Item = Range<u64>> + Send + '_> {
        match &self.sample {
            None => Box::new(iter::once(0..self.geometry.sectors())),
            Some(sample) => {
                Box::new(union(self.fixed_runs(sample).into_iter(), self.chosen_slots(sample)))
            }
        }
    }

    /// The runs, each cut from its start into pieces of at most [`PIECE`] bytes.
    pub fn pieces(&self) -> impl Iterator<Item = Range<u64>> + Send + '_ {
        let step = self.geometry.piece_sectors();
        self.runs().flat_map(move |run| {
            run.clone().step_by(step as usize).map(move |lba| lba..run.end.min(lba + step))
        })
    }

    /// How long all but a few pieces are at most.
    pub(super) fn usual_piece_bytes(&self) -> u64 {
        let Some(sample) = self.sample.as_ref().filter(|it| it.suspects.is_empty()) else {
            return PIECE;
        };
        let slots = sample.subsections.saturating_mul(sample.slots_per_subsection);
        self.geometry.bytes.div_ceil(slots.max(1)).min(PIECE)
    }

    /// The pieces, each with the number of the plan's sectors that come before it.
    pub(super) fn numbered_pieces(&self) -> impl Iterator<Item = (u64, Range<u64>)> + Send + '_ {
        self.pieces().scan(0, |position, sectors| {
            let start = std::mem::replace(position, *position + sectors.end - sectors.start);
            Some((start, sectors))
        })
    }

    /// The same number for each of the ascending `parts`, as far as they lie in the plan.
    pub(super) fn positions(&self, parts: &[Range<u64>]) -> Vec<u64> {
        let (mut runs, mut before) = (self.runs().peekable(), 0);
        let position = |part: &Range<u64>| {
            while let Some(run) = runs.next_if(|run| run.end <= part.start) {
                before += run.end - run.start;
            }
            let run = runs.peek().filter(|run| run.start <= part.start && part.end <= run.end)?;
            Some(before + part.start - run.start)
        };
        parts.iter().map_while(position).collect()
    }

    pub fn sectors_to_read(&self) -> u64 {
        self.runs().map(|run| run.end - run.start).sum()
    }

    /// The same, unless `go_on` ends the count, which for a petabyte takes seconds. It is told
    /// the count so far.
    pub(super) fn count_sectors(&self, go_on: impl Fn(u64) -> bool) -> Option<u64> {
        self.runs().zip(1_u64..).try_fold(0, |sum, (run, number)| {
            (number % RUNS_BETWEEN_LOOKS != 0 || go_on(sum)).then_some(sum + run.end - run.start)
        })
    }

    /// Residue in this many bytes' worth of sectors is found with 99% probability, however it is
    /// laid out. `None` if every sector is read.
    ///
    /// It must touch `size / slot` slots or more. Each is missed with chance `1 - 2/k`, and a miss
    /// makes the others of its subsection no likelier to be missed.
    pub fn detectable_bytes(&self) -> Option<u64> {
        let sample = self.sample.as_ref().filter(|sample| sample.slots_per_subsection > 2)?;
        let slots_needed =
            (MISS_CHANCE.ln() / (-2.0 / sample.slots_per_subsection as f64).ln_1p()).ceil() as u64;
        let largest_slot =
            self.geometry.sectors().div_ceil(sample.subsections * sample.slots_per_subsection);
        Some(slots_needed * largest_slot * u64::from(self.geometry.sector_size))
    }

    fn fixed_runs(&self, sample: &Sample) -> Vec<Range<u64>> {
        let (sectors, margin) = (self.geometry.sectors(), self.geometry.sectors_in(MIB));
        let edges = [0, sectors].into_iter().chain(sample.boundaries.iter().copied());
        let mut runs: Vec<_> = edges
            .map(|lba| lba.saturating_sub(margin)..sectors.min(lba + margin))
            .chain(sample.witness_lbas.iter().map(|&lba| lba..lba + 1))
            .chain(sample.suspects.iter().map(Run::range))
            .collect();
        runs.sort_by_key(|run| run.start);
        runs
    }

    fn chosen_slots(&self, sample: &Sample) -> impl Iterator<Item = Range<u64>> + Send + use<> {
        let (slots, sectors) = (sample.slots_per_subsection, self.geometry.sectors());
        let total_slots = sample.subsections * slots;
        let start = move |slot: u64| {
            (u128::from(slot) * u128::from(sectors) / u128::from(total_slots)) as u64
        };
        let mut stream =
            blake3::Hasher::new_keyed(&self.seed.0).update(STREAM_CONTEXT).finalize_xof();
        let mut below = move |bound: u64| {
            let mut bytes = [0; 8];
            stream.fill(&mut bytes);
            u64::from_le_bytes(bytes) % bound
        };
        (0..sample.subsections).flat_map(move |subsection| {
            let (first, other) = (below(slots), below(slots - 1));
            let pair = if other < first { [other, first] } else { [first, other + 1] };
            pair.map(|slot| subsection * slots + slot).map(|slot| start(slot)..start(slot + 1))
        })
    }
}

/// Merges two lists of ranges, each sorted by start, joining those that overlap or touch.
pub(super) fn union(
    left: impl Iterator<Item = Range<u64>>,
    right: impl Iterator<Item = Range<u64>>,
) -> impl Iterator<Item = Range<u64>> {
    let (mut left, mut right) = (left.peekable(), right.peekable());
    let merged = iter::from_fn(move || match right.peek() {
        Some(next) => left.next_if(|run| run.start <= next.start).or_else(|| right.next()),
        None => left.next(),
    });
    let mut merged = merged.filter(|run| !run.is_empty()).peekable();
    iter::from_fn(move || {
        let mut run = merged.next()?;
        while let Some(next) = merged.next_if(|next| next.start <= run.end) {
            run.end = run.end.max(next.end);
        }
        Some(run)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::GIB;

    fn sampled(bytes: u64, percent: f64, seed: u64) -> Plan {
        let seed = Seed(*blake3::hash(&seed.to_le_bytes()).as_bytes());
        Plan::new(
            Geometry { sector_size: 512, bytes },
            Mode::Sampled,
            percent.try_into().unwrap(),
            seed,
        )
    }

    fn reads(runs: &[Range<u64>], lba: u64) -> bool {
        runs.get(runs.partition_point(|run| run.end <= lba)).is_some_and(|run| run.contains(&lba))
    }

    #[test]
    fn the_default_is_the_nist_plan_and_slots_stay_small() {
        for bytes in [GIB, 100 * GIB + 512, 20_000 * GIB] {
            let plan = sampled(bytes, 10.0, 0);
            let sample = plan.sample.as_ref().unwrap();
            assert!(sample.subsections >= 1000 && sample.slots_per_subsection == 20);
            assert!(
                plan.chosen_slots(sample).all(|slot| (slot.end - slot.start) * 512 <= MAX_SLOT)
            );
            let share = plan.sectors_to_read() as f64 / plan.geometry.sectors() as f64;
            assert!((0.1..0.103).contains(&share), "{share}");
        }
    }

    #[test]
    fn runs_are_ordered_in_scope_and_hold_the_fixed_places() {
        let mut rng = fastrand::Rng::with_seed(2);
        for seed in 0..100 {
            let bits = rng.u32(1..40);
            let bytes = rng.u64(1..1 << bits);
            let sectors = bytes.div_ceil(512);
            let (boundary, witness) = (rng.u64(..sectors), rng.u64(..sectors));
            let percent = [0.001, 1.0, 10.0, 33.0, 100.0][rng.usize(..5)];
            let plan = sampled(bytes, percent, seed).always_reading(&[boundary], &[witness]);
            let runs: Vec<_> = plan.runs().collect();
            assert!(
                runs.windows(2)
                    .all(|pair| pair[0].start < pair[0].end && pair[0].end < pair[1].start)
            );
            assert_eq!((runs[0].start, runs.last().unwrap().end), (0, sectors));
            for lba in [
                boundary,
                boundary.saturating_sub(1),
                witness,
                2047.min(sectors - 1),
                sectors.saturating_sub(2048),
            ] {
                assert!(reads(&runs, lba), "{lba} of {sectors}");
            }
            assert!(plan.sectors_to_read() as f64 >= sectors as f64 * percent / 100.0);
        }
    }

    #[test]
    fn every_sector_is_as_likely_to_be_read() {
        let probes = [5000, 5001, 104_857, 104_858, 1_000_003, 2_090_000];
        let mut hits = [0; 6];
        for seed in 0..1500 {
            let runs: Vec<_> = sampled(GIB, 10.0, seed).runs().collect();
            probes
                .iter()
                .zip(&mut hits)
                .for_each(|(&lba, hits)| *hits += u32::from(reads(&runs, lba)));
        }
        assert!(hits.iter().all(|hits| (110..190).contains(hits)), "{hits:?}");
    }

    /// The worst layout fills whole slots, one to a subsection. There the bound is tight, so
    /// half as much residue must be missed far more often.
    #[test]
    fn the_detection_bound_holds_in_simulation() {
        const TRIALS: u64 = 2000;
        let (slot, subsection) = (100, 2000);
        let bytes = 512 * subsection * 1000;
        let sectors = sampled(bytes, 10.0, 0).detectable_bytes().unwrap() / 512;
        let spread =
            |slots: u64| (0..slots).map(|index| (10 + index) * subsection).collect::<Vec<_>>();
        let contiguous = (0..sectors / slot).map(|index| 10 * subsection + index * slot).collect();
        let layouts = [spread(sectors / slot), contiguous, spread(sectors / slot / 2)];
        let mut misses = [0; 3];
        for seed in 0..TRIALS {
            let runs: Vec<_> = sampled(bytes, 10.0, seed)
                .runs()
                .take_while(|run| run.start < 60 * subsection)
                .collect();
            for (slots, misses) in layouts.iter().zip(&mut misses) {
                *misses += u64::from(!slots.iter().any(|&lba| reads(&runs, lba)));
            }
        }
        // 1% of the trials is 20, with a standard deviation of 4.5.
        assert!((7..=33).contains(&misses[0]) && misses[1] == 0 && misses[2] > 140, "{misses:?}");
    }
}
