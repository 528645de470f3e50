//! A read-back as the report records it.

use std::collections::BTreeMap;
use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Digest, Finding, FindingKind, Mode, Pattern, Sums};
use crate::drive::CommandRecord;
use crate::store::Leftovers;

/// What was read back, and what it held.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Verification {
    /// `sampled` or `full`.
    pub mode: Mode,
    /// The key of the sample and of the transcript, in hexadecimal.
    pub seed: String,
    /// The fill that counted as erased, in hexadecimal, or `random`.
    pub expected: String,
    /// What the read-back shows and does not show, for people.
    pub statement: String,
    /// Every sector of the plan was tried.
    pub complete: bool,
    /// Sectors from LBA 0 to the end of what could be opened.
    pub sectors_in_scope: u64,
    /// The same in bytes. An image's last sector may be short.
    pub bytes_in_scope: u64,
    /// Sectors whose contents were judged.
    pub sectors_read: u64,
    /// Bytes of those sectors that were taken from a file's hole map instead of being read.
    pub hole_bytes: u64,
    /// The shape of the sample; `null` for a full read.
    pub sample: Option<Sample>,
    /// Of a complete sample: residue of this size is found with 99% probability in any layout.
    pub detectable_bytes: Option<u64>,
    /// Of a complete full read: the digest that `b3sum` gives for the scope.
    pub blake3: Option<String>,
    /// Binds seed, geometry, positions and bytes; `null` unless the whole plan was read.
    pub transcript: Option<String>,
    /// Sectors that did not hold what was expected.
    pub residue_sectors: u64,
    /// Bytes that differ from the fill; with `random`, all bytes of those sectors.
    pub residue_bytes: u64,
    /// The first 1,000 runs of those sectors.
    pub residue: Vec<Run>,
    /// Sectors that could not be read.
    pub unreadable_sectors: u64,
    /// The first 1,000 runs of those sectors.
    pub unreadable: Vec<Run>,
    /// Sectors that now read as random, and could not be read before the erase to compare with.
    #[serde(default)]
    pub uncompared_sectors: u64,
    /// The first 1,000 runs of those sectors.
    #[serde(default)]
    pub uncompared: Vec<Run>,
    /// The scope in 200 equal cells: `X` residue, `?` unreadable, `.` as expected, `-` not read.
    pub map: String,
    /// What a qcow2 file holds beside the guest's view.
    pub container: Option<Leftovers>,
    /// The pauses of a read-back that was resumed.
    pub gaps: Vec<Gap>,
    /// The drive commands of a standalone read-back. After an erase they are in `erase.commands`.
    pub commands: Vec<CommandRecord>,
    /// What the first 100 runs of residue look like.
    #[serde(default)]
    pub findings: Vec<Finding>,
    /// Every sector of residue, counted by what it looks like. Empty if an older release read some.
    #[serde(default)]
    pub totals: BTreeMap<FindingKind, u64>,
    /// The 256 commonest fills among those sectors, the commonest first.
    #[serde(default)]
    pub patterns: Vec<Pattern>,
    /// Of a complete full read, if asked for: the digest that `md5sum` gives for the scope.
    #[serde(default)]
    pub md5: Option<String>,
    /// Of a complete full read, if asked for: the digest that `sha1sum` gives for the scope.
    #[serde(default)]
    pub sha1: Option<String>,
    /// Of a complete full read, if asked for: the digest that `sha256sum` gives for the scope.
    #[serde(default)]
    pub sha256: Option<String>,
    /// Of a complete sample of an image: how much of its allocated data was read.
    #[serde(default)]
    pub allocated: Option<Allocated>,
}

/// The data that an image's map shows. Reading it is no part of the plan or the transcript.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Allocated {
    /// All of it.
    pub bytes: u64,
    /// The part that was tried, within the plan or beyond it.
    pub bytes_tried: u64,
    /// The part that was tried beyond the plan.
    pub bytes_beyond_plan: u64,
    /// The part of that which could not be read.
    pub unreadable_bytes: u64,
}

impl Verification {
    pub(crate) const RANDOM: &str = "random";
    pub(crate) const MAP_CELLS: usize = 200;

    /// The map's symbols. Where a cell holds several things, it shows the last of them.
    pub(crate) const MAP_SYMBOLS: [char; 4] = ['-', '.', '?', 'X'];
    /// Runs that a list holds. The counts beside the lists stay exact.
    pub(crate) const MAX_RUNS: usize = 1000;

    /// The digests that it has beside BLAKE3.
    pub(crate) fn sums(&self) -> Sums {
        [(Digest::Md5, &self.md5), (Digest::Sha1, &self.sha1), (Digest::Sha256, &self.sha256)]
            .into_iter()
            .filter_map(|(digest, sum)| Some((digest, sum.clone()?)))
            .collect()
    }

    /// At most [`Self::MAX_RUNS`] runs that cover `earlier` and all that this read-back found
    /// wrong, also where its lists were too short to name it.
    pub(crate) fn suspects(&self, earlier: &[Run]) -> Vec<Run> {
        let lists = [&self.residue, &self.unreadable, &self.uncompared];
        let unlisted = lists.into_iter().filter_map(|runs| runs.get(Self::MAX_RUNS - 1));
        let mut all: Vec<_> = lists.into_iter().flatten().chain(earlier).copied().collect();
        all.extend(unlisted.map(|last| Run::from(last.lba..self.sectors_in_scope)));
        merge_runs(all)
    }
}

/// At most [`Verification::MAX_RUNS`] ascending runs that cover `all`.
pub fn merge_runs(mut all: Vec<Run>) -> Vec<Run> {
    all.sort_by_key(|run| run.lba);
    let mut runs: Vec<Run> = Vec::new();
    for run in all.iter().map(Run::range) {
        let full = runs.len() == Verification::MAX_RUNS;
        match runs.last_mut().filter(|last| full || run.start <= last.range().end) {
            Some(last) => *last = (last.lba..run.end.max(last.range().end)).into(),
            None => runs.push(run.into()),
        }
    }
    runs
}

/// Adjacent sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Run {
    /// The first one.
    pub lba: u64,
    /// How many.
    pub sectors: u64,
}

impl Run {
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.lba <= other.lba && other.range().end <= self.range().end
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.lba..self.lba.saturating_add(self.sectors)
    }
}

impl From<Range<u64>> for Run {
    fn from(range: Range<u64>) -> Self {
        Self { lba: range.start, sectors: range.end.saturating_sub(range.start) }
    }
}

/// With the seed and the scope, this fixes which sectors a sample reads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Sample {
    /// The equal parts that the scope is cut into.
    pub subsections: u64,
    /// The equal slots of each part, of which two are read.
    pub slots_per_subsection: u64,
    /// The first LBA of each hidden area. One MiB on each side is read.
    pub boundaries: Vec<u64>,
    /// Where witnesses were planted. All are read.
    pub witness_lbas: Vec<u64>,
    /// Where an earlier run on this disk found residue or unreadable sectors. All are read.
    #[serde(default)]
    pub suspects: Vec<Run>,
    /// Where volume managers keep labels, on the disk and in its partitions. Unless they are
    /// holes, all are read, beyond the plan and its transcript.
    #[serde(default)]
    pub labels: Vec<Run>,
}

/// A pause in a read-back or an overwrite, during which nullproof did not hold the disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Gap {
    /// When the checkpoint was taken, in UTC.
    pub stopped: String,
    /// When the work went on, in UTC.
    pub resumed: String,
    /// Sectors of the plan that were read, or of the pass that were written, before the pause.
    pub sectors_done: u64,
}
