//! One transfer's worth of a read-back, and what it held.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Fill;
use super::digest::Hashes;
use super::findings::Finding;
use super::look::Look;
use crate::store::rescue::{Missed, extend};

#[derive(Default)]
pub(super) struct Piece {
    pub sectors: Range<u64>,
    /// How many of the plan's sectors come before it. `None` for allocated data outside the plan.
    pub position: Option<u64>,
    pub hashes: Hashes,
    pub hole_bytes: u64,
    pub missed: Missed,
    /// Said to be read, but not all of their bytes arrived.
    pub unjudged: Vec<Range<u64>>,
    /// Read and random-looking, but with no fingerprint to compare with.
    pub uncompared: Vec<Range<u64>>,
    pub residue: Vec<Range<u64>>,
    pub residue_bytes: u64,
    /// The first runs of the residue, and the sectors of all of it.
    pub findings: Vec<Finding>,
    pub looks: BTreeMap<Look, u64>,
    /// The unexpected fill that all of it holds.
    pub sole_fill: Option<Fill>,
}

impl Piece {
    pub fn new(sectors: Range<u64>, position: Option<u64>) -> Self {
        Self { sectors, position, ..Self::default() }
    }

    pub fn is_missed(&self, lba: u64) -> bool {
        [&self.missed.bad, &self.missed.skipped].iter().any(|runs| {
            runs.get(runs.partition_point(|run| run.end <= lba))
                .is_some_and(|run| run.contains(&lba))
        })
    }

    /// All of it was read, and held what was expected.
    pub fn is_clean(&self) -> bool {
        [&self.missed.bad, &self.missed.skipped, &self.unjudged, &self.uncompared, &self.residue]
            .iter()
            .all(|runs| runs.is_empty())
    }

    pub fn add_residue(&mut self, lba: u64, bytes: u64) {
        extend(&mut self.residue, lba..lba + 1);
        self.residue_bytes += bytes;
    }
}
