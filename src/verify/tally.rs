//! The running result of a read-back. Its size does not grow with the disk or the residue.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::allocated::{AllocatedData, Part};
use super::census::Census;
use super::digest::Digests;
use super::findings::Finding;
use super::piece::Piece;
use super::{Allocated, Digest, DigestList, Expected, Fill, Plan, Run, Verification, statement};
use crate::store::rescue;

const MAP_CELLS: u64 = Verification::MAP_CELLS as u64;
/// Any more are not narrowed down, which keeps a checkpoint small.
const MAX_SKIPPED_RUNS: usize = 4096;

/// What a cell of the map shows, as an index into [`Verification::MAP_SYMBOLS`].
#[derive(Clone, Copy)]
enum Cell {
    AsExpected = 1,
    Unreadable,
    Residue,
}

/// Sectors of one kind: an exact count, and the first runs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Found {
    sectors: u64,
    runs: Vec<Run>,
}

impl Found {
    fn add(&mut self, run: &Range<u64>) {
        self.sectors += run.end - run.start;
        let index = self.runs.partition_point(|other| other.lba < run.start);
        let before = index.checked_sub(1).filter(|&it| self.runs[it].range().end == run.start);
        let after = self.runs.get(index).filter(|next| next.lba == run.end);
        let joined = before.map_or(run.start, |it| self.runs[it].lba)
            ..after.map_or(run.end, |it| it.range().end);
        let replaced = before.unwrap_or(index)..index + usize::from(after.is_some());
        self.runs.splice(replaced, [joined.into()]);
        self.runs.truncate(Verification::MAX_RUNS);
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
    map: Vec<u8>,
    digests: Digests,
    /// Jumped over in a bad area. They count as unreadable until they have been read.
    #[serde(default)]
    skipped: Vec<Range<u64>>,
    #[serde(default)]
    findings: Vec<Finding>,
    /// The unexpected fill that everything so far has held.
    #[serde(default)]
    sole_fill: Option<Fill>,
    #[serde(default)]
    added: Added,
    #[serde(default)]
    census: Census,
    /// Only an erase has fingerprints, and its read-back has no checkpoint.
    #[serde(skip)]
    uncompared: Found,
    /// The sectors that this read-back is to try, in and beyond its plan.
    #[serde(skip)]
    sectors_to_try: u64,
    /// Of an image's sample: its allocated sectors, and how many of them are to be read.
    #[serde(skip)]
    allocated: Option<(u64, u64)>,
}

/// The allocated data that was tried beyond the plan.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Added {
    sectors: u64,
    unreadable: u64,
    /// Where the last piece of it ended.
    reached: u64,
}

impl Tally {
    pub fn new(plan: &Plan) -> Self {
        Self::with_digests(plan, &DigestList::default())
    }

    /// A tally that also computes `digests`, if the plan is full.
    pub fn with_digests(plan: &Plan, digests: &DigestList) -> Self {
        Self {
            sectors_done: 0,
            hole_bytes: 0,
            residue: Found::default(),
            residue_bytes: 0,
            unreadable: Found::default(),
            map: vec![0; MAP_CELLS as usize],
            digests: Digests::new(plan, digests),
            skipped: Vec::new(),
            findings: Vec::new(),
            sole_fill: None,
            added: Added::default(),
            census: Census::default(),
            uncompared: Found::default(),
            sectors_to_try: 0,
            allocated: None,
        }
    }

    /// Notes how much is to be read: the `planned` sectors, and any of an image's data beyond them.
    pub(super) fn expect(&mut self, planned: u64, data: Option<&AllocatedData>) {
        let (mut within, mut beyond) = (0, 0);
        for part in data.into_iter().flat_map(AllocatedData::chosen) {
            match part {
                Part::Planned(sectors) => within += sectors.end - sectors.start,
                Part::Added(sectors) => beyond += sectors.end - sectors.start,
            }
        }
        self.sectors_to_try = planned + beyond;
        let of_image = data.filter(|data| data.image.is_some());
        self.allocated = of_image.map(|data| (data.sectors, within + beyond));
        // A checkpoint from before the census has only the first runs to count.
        if self.census.totals.is_empty() {
            for Finding { kind, detail, sectors, .. } in self.findings.clone() {
                self.census.add(kind, detail, sectors);
            }
        }
    }

    /// Sectors of the plan that have been tried, readable or not.
    pub fn sectors_done(&self) -> u64 {
        self.sectors_done
    }

    /// Sectors beyond the plan that could not be read.
    pub fn unreadable_beyond_plan(&self) -> u64 {
        self.added.unreadable
    }

    /// The bytes that have been tried, and the bytes to try.
    pub fn progress(&self, plan: &Plan) -> (u64, u64) {
        let size = u64::from(plan.geometry.sector_size);
        ((self.sectors_done + self.added.sectors) * size, self.sectors_to_try * size)
    }

    /// The LBA up to which `plan` has been read.
    pub fn reached(&self, plan: &Plan) -> u64 {
        let done = plan.numbered_pieces().take_while(|(position, _)| *position < self.sectors_done);
        done.last().map_or(0, |(_, sectors)| sectors.end).max(self.added.reached)
    }

    pub fn map(&self) -> String {
        self.map.iter().map(|&cell| Verification::MAP_SYMBOLS[usize::from(cell)]).collect()
    }

    pub fn has_residue(&self) -> bool {
        self.residue.sectors > 0
    }

    /// The one unexpected fill that every sector read has held.
    pub fn sole_fill(&self) -> Option<&Fill> {
        self.sole_fill.as_ref()
    }

    pub(super) fn skipped(&self) -> &[Range<u64>] {
        &self.skipped
    }

    pub fn has_skipped(&self) -> bool {
        !self.skipped.is_empty()
    }

    /// Whether [`Self::add`] needs each piece's own data.
    pub(super) fn takes_data(&self) -> bool {
        self.digests.takes_data()
    }

    /// Each kind of residue in words, the commonest first.
    pub fn kinds_of_residue(&self) -> Vec<String> {
        self.census.in_words(self.residue.sectors)
    }

    /// Whether a stored tally could have come from reading part of `plan`.
    pub fn fits(&self, plan: &Plan) -> bool {
        let (scope, reached) = (plan.geometry.sectors(), self.reached(plan));
        let in_scope = |run: &Run| run.lba.checked_add(run.sectors).is_some_and(|end| end <= scope);
        let next = plan.numbered_pieces().find(|(position, _)| *position == self.sectors_done);
        let skipped_fit = self.skipped.iter().all(|run| run.start < run.end && run.end <= reached)
            && self.skipped.windows(2).all(|pair| pair[0].end < pair[1].start)
            && plan.positions(&self.skipped).len() == self.skipped.len();
        self.map.len() == MAP_CELLS as usize
            && self.map.iter().all(|&cell| usize::from(cell) < Verification::MAP_SYMBOLS.len())
            && self.hole_bytes.max(self.residue_bytes) <= plan.geometry.bytes
            && next.is_some_and(|(_, sectors)| reached <= sectors.start)
            && self.added.unreadable <= self.added.sectors
            && self.added.sectors <= reached
            && self.residue.sectors <= self.sectors_done + self.added.sectors
            && self.unreadable.sectors <= self.sectors_done
            && self.census.sectors() <= self.residue.sectors
            && skipped_fit
            && self.all_unreadable().sectors <= self.sectors_done
            && self.residue.runs.iter().chain(&self.unreadable.runs).all(in_scope)
            && self.findings.iter().all(|it| in_scope(&Run { lba: it.lba, sectors: it.sectors }))
    }

    /// Takes the next piece. `data` is its own only if [`Self::takes_data`].
    pub(super) fn add(&mut self, plan: &Plan, piece: &Piece, data: &[u8]) {
        let is_first = self.sectors_done == 0;
        self.sole_fill = piece
            .sole_fill
            .clone()
            .filter(|fill| is_first || self.sole_fill.as_ref() == Some(fill));
        let (length, missed) = (piece.sectors.end - piece.sectors.start, &piece.missed);
        if piece.position.is_none() {
            self.added.sectors += length;
            self.added.unreadable +=
                missed.bad.iter().chain(&missed.skipped).map(|it| it.end - it.start).sum::<u64>();
            self.added.reached = piece.sectors.end;
            return self.add_judgement(plan, piece);
        }
        self.sectors_done += length;
        self.hole_bytes += piece.hole_bytes;
        self.digests.push(plan, &piece.sectors, &piece.hashes, data);
        missed.bad.iter().for_each(|run| self.add_unreadable(plan, run));
        for run in &missed.skipped {
            if self.skipped.len() < MAX_SKIPPED_RUNS {
                rescue::extend(&mut self.skipped, run.clone());
            } else {
                self.add_unreadable(plan, run);
            }
        }
        self.add_judgement(plan, piece);
    }

    /// Takes sectors that were skipped and have now been read.
    pub(super) fn add_narrowed(&mut self, plan: &Plan, piece: &Piece) {
        rescue::remove(&mut self.skipped, &piece.sectors);
        self.add_judgement(plan, piece);
    }

    fn add_judgement(&mut self, plan: &Plan, piece: &Piece) {
        mark(&mut self.map, plan, &piece.sectors, Cell::AsExpected);
        piece.unjudged.iter().for_each(|run| self.add_unreadable(plan, run));
        piece.uncompared.iter().for_each(|run| self.uncompared.add(run));
        self.residue_bytes += piece.residue_bytes;
        for run in &piece.residue {
            self.residue.add(run);
            mark(&mut self.map, plan, run, Cell::Residue);
        }
        for finding in &piece.findings {
            finding.clone().add_to(&mut self.findings);
        }
        for (look, &sectors) in &piece.looks {
            self.census.add(look.kind(), look.detail(), sectors);
        }
    }

    fn add_unreadable(&mut self, plan: &Plan, run: &Range<u64>) {
        self.unreadable.add(run);
        mark(&mut self.map, plan, run, Cell::Unreadable);
    }

    fn all_unreadable(&self) -> Found {
        let mut all = self.unreadable.clone();
        self.skipped.iter().for_each(|run| all.add(run));
        all
    }

    /// The record of what has been read so far.
    pub fn record(&self, plan: &Plan, expected: &Expected) -> Verification {
        // A drive that tells no capacity has not been read to its end.
        let planned = plan.count_sectors(|so_far| so_far <= self.sectors_done);
        let complete = planned == Some(self.sectors_done) && plan.geometry.bytes > 0;
        let unreadable = self.all_unreadable();
        let is_whole = complete && unreadable.sectors == 0;
        let (blake3, transcript) = is_whole.then(|| self.digests.finish(plan)).unzip();
        let mut sums = if is_whole { self.digests.sums() } else { Default::default() };
        let census = Some(&self.census).filter(|it| it.sectors() == self.residue.sectors);
        let mut shown = self.clone();
        self.skipped.iter().for_each(|run| mark(&mut shown.map, plan, run, Cell::Unreadable));
        let bytes = |sectors: u64| plan.geometry.byte_range(&(0..sectors)).end;
        let allocated = self.allocated.filter(|_| complete).map(|(all, chosen)| Allocated {
            bytes: bytes(all),
            bytes_tried: bytes(chosen),
            bytes_beyond_plan: bytes(self.added.sectors),
            unreadable_bytes: bytes(self.added.unreadable),
        });
        let mut record = Verification {
            mode: plan.mode(),
            seed: plan.seed.to_string(),
            expected: match expected {
                Expected::Fill(fill) => fill.to_string(),
                Expected::Random(_) | Expected::AnyRandom => Verification::RANDOM.into(),
            },
            statement: String::new(),
            complete,
            sectors_in_scope: plan.geometry.sectors(),
            bytes_in_scope: plan.geometry.bytes,
            sectors_read: self.sectors_done - unreadable.sectors,
            hole_bytes: self.hole_bytes,
            sample: plan.sample.clone(),
            detectable_bytes: plan.detectable_bytes().filter(|_| is_whole),
            blake3: blake3.flatten(),
            transcript,
            residue_sectors: self.residue.sectors,
            residue_bytes: self.residue_bytes,
            residue: self.residue.runs.clone(),
            unreadable_sectors: unreadable.sectors,
            unreadable: unreadable.runs,
            uncompared_sectors: self.uncompared.sectors,
            uncompared: self.uncompared.runs.clone(),
            map: shown.map(),
            container: None,
            gaps: Vec::new(),
            commands: Vec::new(),
            findings: self.findings.clone(),
            totals: census.map(|it| it.totals.clone()).unwrap_or_default(),
            patterns: census.map(Census::patterns).unwrap_or_default(),
            md5: sums.remove(&Digest::Md5),
            sha1: sums.remove(&Digest::Sha1),
            sha256: sums.remove(&Digest::Sha256),
            allocated,
        };
        record.statement = statement::of(&record, plan.geometry, expected);
        record
    }
}

/// Where a cell holds several things, it shows the worst.
fn mark(map: &mut [u8], plan: &Plan, run: &Range<u64>, what: Cell) {
    let scope = plan.geometry.sectors();
    let cells = run.start * MAP_CELLS / scope..(run.end * MAP_CELLS).div_ceil(scope);
    map[cells.start as usize..cells.end as usize]
        .iter_mut()
        .for_each(|cell| *cell = (what as u8).max(*cell));
}
