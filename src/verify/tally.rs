//! The running result of a read-back. Its size does not grow with the disk or the residue.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::digest::{Digests, Hash};
use super::sectors::extend;
use super::{Expected, Plan, Run, Verification};
use crate::base::units;

const MAP_CELLS: u64 = 200;

/// What one piece held.
#[derive(Default)]
pub(super) struct Piece {
    pub sectors: Range<u64>,
    pub hash: Hash,
    pub hole_bytes: u64,
    pub residue: Vec<Range<u64>>,
    pub residue_bytes: u64,
    pub unreadable: Vec<Range<u64>>,
}

impl Piece {
    pub fn is_unreadable(&self, lba: u64) -> bool {
        let after = self.unreadable.partition_point(|run| run.end <= lba);
        self.unreadable.get(after).is_some_and(|run| run.contains(&lba))
    }

    pub fn add_residue(&mut self, lba: u64, bytes: u64) {
        extend(&mut self.residue, lba..lba + 1);
        self.residue_bytes += bytes;
    }
}

/// Sectors of one kind: an exact count, and the first runs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Found {
    sectors: u64,
    runs: Vec<Run>,
}

impl Found {
    fn add(&mut self, run: &Range<u64>) {
        let sectors = run.end - run.start;
        self.sectors += sectors;
        if let Some(last) = self.runs.last_mut().filter(|last| last.lba + last.sectors == run.start)
        {
            last.sectors += sectors;
        } else if self.runs.len() < Verification::MAX_RUNS {
            self.runs.push(Run { lba: run.start, sectors });
        }
    }
}

/// Stored in checkpoints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tally {
    sectors_done: u64,
    hole_bytes: u64,
    residue: Found,
    residue_bytes: u64,
    unreadable: Found,
    /// Indexes into [`Verification::MAP_SYMBOLS`].
    map: Vec<u8>,
    digests: Digests,
}

impl Tally {
    pub fn new(plan: &Plan) -> Self {
        Self {
            sectors_done: 0,
            hole_bytes: 0,
            residue: Found::default(),
            residue_bytes: 0,
            unreadable: Found::default(),
            map: vec![0; MAP_CELLS as usize],
            digests: Digests::new(plan),
        }
    }

    /// Sectors of the plan that have been tried, readable or not.
    pub fn sectors_done(&self) -> u64 {
        self.sectors_done
    }

    /// The LBA at which the reading of `plan` goes on.
    pub fn reached(&self, plan: &Plan) -> u64 {
        let next = super::fingerprints::numbered(plan)
            .find(|(position, _)| *position >= self.sectors_done);
        next.map_or(plan.geometry.sectors(), |(_, sectors)| sectors.start)
    }

    pub fn map(&self) -> String {
        self.map.iter().map(|&rank| Verification::MAP_SYMBOLS[usize::from(rank)]).collect()
    }

    pub fn has_residue(&self) -> bool {
        self.residue.sectors > 0
    }

    /// Whether a stored tally could have come from reading part of `plan`.
    pub fn fits(&self, plan: &Plan) -> bool {
        let lists = [&self.residue, &self.unreadable];
        let in_scope = |run: &Run| {
            run.lba.checked_add(run.sectors).is_some_and(|end| end <= plan.geometry.sectors())
        };
        self.map.len() == MAP_CELLS as usize
            && self.map.iter().all(|&rank| usize::from(rank) < Verification::MAP_SYMBOLS.len())
            && self.hole_bytes.max(self.residue_bytes) <= plan.geometry.bytes
            && lists
                .iter()
                .all(|found| found.sectors <= self.sectors_done && found.runs.iter().all(in_scope))
            && super::fingerprints::numbered(plan)
                .any(|(position, _)| position == self.sectors_done)
    }

    pub(super) fn add(&mut self, plan: &Plan, piece: Piece) {
        self.sectors_done += piece.sectors.end - piece.sectors.start;
        self.hole_bytes += piece.hole_bytes;
        self.residue_bytes += piece.residue_bytes;
        self.digests.push(plan, &piece.sectors, piece.hash);
        let scope = plan.geometry.sectors();
        let mut mark = |run: &Range<u64>, rank: u8| {
            let cells = run.start * MAP_CELLS / scope..(run.end * MAP_CELLS).div_ceil(scope);
            self.map[cells.start as usize..cells.end as usize]
                .iter_mut()
                .for_each(|cell| *cell = rank.max(*cell));
        };
        mark(&piece.sectors, 1);
        for (found, runs, rank) in
            [(&mut self.unreadable, &piece.unreadable, 2), (&mut self.residue, &piece.residue, 3)]
        {
            for run in runs {
                found.add(run);
                mark(run, rank);
            }
        }
    }

    /// The record of what has been read so far.
    pub fn record(&self, plan: &Plan, expected: &Expected) -> Verification {
        let complete = self.sectors_done == plan.sectors_to_read();
        let (blake3, transcript) =
            (complete && self.unreadable.sectors == 0).then(|| self.digests.finish(plan)).unzip();
        Verification {
            mode: plan.mode(),
            seed: plan.seed.to_string(),
            expected: match expected {
                Expected::Fill(fill) => fill.to_string(),
                Expected::Random(_) => Verification::RANDOM.into(),
            },
            statement: self.statement(plan, expected, complete),
            complete,
            sectors_in_scope: plan.geometry.sectors(),
            bytes_in_scope: plan.geometry.bytes,
            sectors_read: self.sectors_done - self.unreadable.sectors,
            hole_bytes: self.hole_bytes,
            sample: plan.sample.clone(),
            detectable_bytes: plan.detectable_bytes().filter(|_| transcript.is_some()),
            blake3: blake3.flatten(),
            transcript,
            residue_sectors: self.residue.sectors,
            residue_bytes: self.residue_bytes,
            residue: self.residue.runs.clone(),
            unreadable_sectors: self.unreadable.sectors,
            unreadable: self.unreadable.runs.clone(),
            map: self.map(),
            container: None,
            gaps: Vec::new(),
            commands: Vec::new(),
        }
    }

    fn statement(&self, plan: &Plan, expected: &Expected, complete: bool) -> String {
        let (read, scope) = (self.sectors_done - self.unreadable.sectors, plan.geometry.sectors());
        if read == 0 {
            return "No sector was read.".into();
        }
        let wanted = match expected {
            Expected::Fill(fill) => fill.describe(),
            Expected::Random(_) => "new random-looking contents".into(),
        };
        let extent = if read == scope {
            format!("Read all {} ({})", units::sectors(scope), units::bytes(plan.geometry.bytes))
        } else {
            // Rounded down, so that a near miss never shows as 100%.
            let share = (1e4 * read as f64 / scope as f64).floor() / 100.0;
            format!("Read {} of {} ({share}%)", units::count(read), units::sectors(scope))
        };
        if self.has_residue() {
            return format!(
                "{extent}: {} did not hold {wanted}.",
                units::count(self.residue.sectors)
            );
        }
        let rest = match plan.detectable_bytes() {
            _ if read == scope => String::new(),
            Some(bytes) if complete && self.unreadable.sectors == 0 => format!(
                " Residue of {} or more would have been found with 99% probability; less may have been missed.",
                units::bytes_at_least(bytes)
            ),
            _ => " Nothing is known of the rest.".into(),
        };
        format!("{extent}: every one held {wanted}.{rest}")
    }
}
