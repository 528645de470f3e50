//! Gets as much as it can through a disk with bad sectors, at a bounded cost.
//!
//! A failed transfer can take half a minute. So the first pass finds where each bad area starts
//! and jumps ahead in growing steps, as GNU ddrescue does. What it jumped over is narrowed down
//! afterwards, for as long as the budget lasts.

use std::collections::BinaryHeap;
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::base::units::{GIB, MIB};
use crate::base::{IoFault, clock};

const FIRST_JUMP_BYTES: u64 = 64 << 10;
/// After this much has gone well, transfers may run in parallel again.
const RECOVERED_BYTES: u64 = 32 * MIB;
const TRANSPORT_TRIES: u32 = 3;

/// What bad sectors may cost one pass over a disk.
#[derive(Clone, Copy)]
pub struct Budget {
    /// Failures for narrowing, for each bad area that was jumped through. With none, nothing is
    /// narrowed in the first pass either.
    pub for_each_area: u64,
    /// Failures, and the time spent in them, after which each one jumps a hundredth of the disk.
    pub failures: u64,
    pub time: Duration,
}

impl Budget {
    pub const READING: Self =
        Self { for_each_area: 64, failures: 2000, time: Duration::from_hours(2) };
    /// What is not written keeps its data, so writing tries much harder.
    pub const WRITING: Self = Self { for_each_area: 8192, failures: 100_000, ..Self::READING };
    pub const NO_NARROWING: Self = Self { for_each_area: 0, ..Self::READING };
}

/// Reads or writes these sectors.
pub type Transfer<'a> = &'a mut dyn FnMut(Range<u64>) -> io::Result<()>;

/// The sectors of a range that were not transferred.
#[derive(Debug, Default)]
pub struct Missed {
    pub bad: Vec<Range<u64>>,
    /// Jumped over, and not yet known to be bad.
    pub skipped: Vec<Range<u64>>,
}

/// A transfer that a worker tried on its own. `None` if it left that to the rescue.
pub type FirstTry = Option<(io::Result<()>, Duration)>;

/// Tells workers to leave their transfers to the rescue while it is in a bad area.
#[derive(Default)]
pub struct InBadArea(AtomicBool);

impl InBadArea {
    pub fn first_try(&self, transfer: impl FnOnce() -> io::Result<()>) -> FirstTry {
        let tried = (!self.0.load(Relaxed)).then(|| clock::timed(transfer))?;
        if tried.0.is_err() {
            self.0.store(true, Relaxed);
        }
        Some(tried)
    }
}

pub struct Rescue<'a> {
    sector_size: u64,
    budget: Budget,
    go_on: &'a (dyn Fn() -> bool + Sync),
    in_bad_area: &'a InBadArea,
    /// A hundredth of the disk. Like all that follows, it is in sectors.
    hundredth: u64,
    /// The last jump, and where it ended. `None` outside a bad area.
    jump: Option<(u64, u64)>,
    /// Sectors that have gone well since the last failure.
    good_run: u64,
    areas: u64,
    failures: u64,
    time_lost: Duration,
    /// What a copy last said that it lacks.
    absent: Range<u64>,
}

impl<'a> Rescue<'a> {
    /// For a disk of `bytes` bytes. `go_on` is asked before each transfer.
    pub fn new(
        sector_size: u32,
        bytes: u64,
        budget: Budget,
        in_bad_area: &'a InBadArea,
        go_on: &'a (dyn Fn() -> bool + Sync),
    ) -> Self {
        let sector_size = u64::from(sector_size);
        let (hundredth, time_lost) = (bytes / sector_size / 100, Duration::ZERO);
        Self {
            sector_size,
            budget,
            go_on,
            in_bad_area,
            hundredth,
            jump: None,
            good_run: 0,
            areas: 0,
            failures: 0,
            time_lost,
            absent: 0..0,
        }
    }

    /// The first pass over `range`, which must not start before the last one ended. It fails only
    /// if the run is stopped, or the disk as a whole is of no use.
    pub fn pass(
        &mut self,
        range: Range<u64>,
        first_try: FirstTry,
        transfer: Transfer,
    ) -> io::Result<Missed> {
        let (mut missed, mut at) = (Missed::default(), range.start);
        let mut failure = match first_try {
            Some((Ok(()), _)) => return Ok(missed),
            Some((Err(error), took)) => self.count_failure(error, took)?,
            None => None,
        };
        while at < range.end {
            if let Some((_, until)) = self.jump.filter(|(_, until)| at < *until) {
                missed.skipped.push(at..until.min(range.end));
                (at, failure) = (until, None);
                continue;
            }
            let Some(bad) = self.first_bad(at..range.end, failure.take(), transfer)? else { break };
            if self.absent.contains(&bad.start) {
                at = self.absent.end.min(range.end);
                extend(&mut missed.bad, bad.start..at);
                continue;
            }
            let near = bad.start - at < self.sectors(FIRST_JUMP_BYTES) && self.jump.is_some();
            self.jump_from(bad.end, near);
            at = bad.end;
            extend(&mut missed.bad, bad);
        }
        self.in_bad_area.0.store(self.good_run < self.sectors(RECOVERED_BYTES), Relaxed);
        Ok(missed)
    }

    /// A lone bad sector costs no jump. Each further one close behind doubles it.
    fn jump_from(&mut self, from: u64, in_same_area: bool) {
        let longest = self.hundredth.max(self.sectors(GIB));
        let length = match self.jump.filter(|_| in_same_area) {
            _ if self.is_spent() => self.hundredth.max(self.sectors(MIB)),
            None => 0,
            Some((0, _)) => {
                self.areas += 1;
                self.sectors(FIRST_JUMP_BYTES)
            }
            Some((last, _)) => (2 * last).min(longest),
        };
        self.jump = Some((length, from + length));
    }

    /// Transfers `range` up to its first bad sector, and gives that; or, with no narrowing, all
    /// that a failed transfer leaves in doubt. `failure` is how a transfer of all of it has failed.
    fn first_bad(
        &mut self,
        range: Range<u64>,
        mut failure: Option<Failure>,
        transfer: Transfer,
    ) -> io::Result<Option<Range<u64>>> {
        let narrows = self.budget.for_each_area > 0;
        let (mut at, mut found) = (range.start, None);
        // In a bad area the next sector is most likely bad too, and trying it alone costs least.
        let mut length = if self.jump.is_some() && narrows { 1 } else { range.end - at };
        let mut end = range.end;
        if failure.is_some() && length > 1 {
            length = end - at;
        } else {
            failure = None;
        }
        // Where the part ends that is known to hold a bad sector.
        let mut suspect_end = None;
        while at < end {
            let part = at..end.min(at + length);
            let outcome = match failure.take() {
                Some(failure) => Some(failure),
                None => self.attempt(part.clone(), transfer)?,
            };
            match outcome.map(|Failure(lba)| lba.filter(|lba| part.contains(lba))) {
                None => at = part.end,
                // The drive has named the sector, but may not have transferred those before it.
                Some(Some(lba)) => (found, end, suspect_end) = (Some(lba..lba + 1), lba, None),
                Some(None) if part.end - part.start == 1 || !narrows => return Ok(Some(part)),
                Some(None) => suspect_end = Some(part.end),
            }
            suspect_end = suspect_end.filter(|suspect_end| *suspect_end > at);
            length = suspect_end.map_or(end - at, |suspect_end| (suspect_end - at).div_ceil(2));
        }
        Ok(found)
    }

    /// Narrows down what the first pass skipped, the largest part first. What `transfer` never
    /// gets through stays missing.
    pub fn narrow(
        &mut self,
        skipped: &[Range<u64>],
        longest: u64,
        transfer: Transfer,
    ) -> io::Result<()> {
        let allowed = self.failures + self.areas.max(1) * self.budget.for_each_area;
        let entry = |range: Range<u64>, probe: u64| (range.end - range.start, range.start, probe);
        // The last jump out of a bad area ends in good sectors, so each end is tried first.
        let mut unknown: BinaryHeap<_> =
            skipped.iter().map(|it| entry(it.clone(), it.end - 1)).collect();
        while let Some((length, start, probe)) =
            unknown.pop().filter(|_| self.failures < allowed && !self.is_spent())
        {
            let (mut before, mut after) = (start..probe, probe + 1..start + length);
            if self.attempt(probe..probe + 1, transfer)?.is_none() {
                self.jump = None;
                after.start = self.advance(after.clone(), longest, transfer)?;
                before.end = self.retreat(before.clone(), longest, transfer)?;
            }
            let rest = [before, after].into_iter().filter(|range| !range.is_empty());
            unknown.extend(
                rest.map(|range| entry(range.clone(), range.start.midpoint(range.end - 1))),
            );
        }
        Ok(())
    }

    /// Tries each of the `bad` runs that fits in a transfer once more, since they may have failed
    /// in an outage that has passed.
    pub fn retry(
        &mut self,
        bad: &[Range<u64>],
        longest: u64,
        transfer: Transfer,
    ) -> io::Result<()> {
        for run in bad.iter().filter(|run| run.end - run.start <= longest) {
            if !self.is_spent() {
                self.attempt(run.clone(), transfer)?;
            }
        }
        Ok(())
    }

    /// Transfers `range` from its start, and gives the sector after the first bad one.
    fn advance(&mut self, range: Range<u64>, longest: u64, transfer: Transfer) -> io::Result<u64> {
        for at in range.clone().step_by(longest as usize) {
            if let Some(bad) = self.first_bad(at..range.end.min(at + longest), None, transfer)? {
                return Ok(bad.end);
            }
        }
        Ok(range.end)
    }

    /// Transfers `range` from its end, and gives the last bad sector.
    fn retreat(&mut self, range: Range<u64>, longest: u64, transfer: Transfer) -> io::Result<u64> {
        let (mut end, mut length) = (range.end, longest);
        while end > range.start {
            let part = end.saturating_sub(length).max(range.start)..end;
            match self.attempt(part.clone(), transfer)? {
                None => end = part.start,
                Some(_) if part.end - part.start == 1 => return Ok(part.start),
                Some(_) => length = (part.end - part.start) / 2,
            }
        }
        Ok(end)
    }

    /// One transfer, sent again if it was only lost on its way. `None` if it worked.
    fn attempt(&mut self, sectors: Range<u64>, transfer: Transfer) -> io::Result<Option<Failure>> {
        for _ in 0..TRANSPORT_TRIES {
            IoFault::unless_stopped((self.go_on)())?;
            match clock::timed(|| transfer(sectors.clone())) {
                (Ok(()), _) => {
                    self.good_run += sectors.end - sectors.start;
                    self.jump =
                        self.jump.filter(|_| self.good_run < self.sectors(FIRST_JUMP_BYTES));
                    return Ok(None);
                }
                (Err(error), took) => {
                    if let Some(failure) = self.count_failure(error, took)? {
                        return Ok(Some(failure));
                    }
                }
            }
        }
        Ok(Some(Failure(None)))
    }

    /// `None` if the transfer is worth sending again as it was.
    fn count_failure(&mut self, error: io::Error, took: Duration) -> io::Result<Option<Failure>> {
        // That costs no time, and tells nothing of the sectors around.
        if let Some(Range { start, end }) = IoFault::absent_bytes(&error) {
            self.absent = start / self.sector_size..end.div_ceil(self.sector_size);
            return Ok(Some(Failure(Some(self.absent.start))));
        }
        (self.failures, self.time_lost, self.good_run) =
            (self.failures + 1, self.time_lost + took, 0);
        match IoFault::of(&error) {
            IoFault::Transport => Ok(None),
            IoFault::Media { at } => Ok(Some(Failure(at.map(|at| at / self.sector_size)))),
            _ => Err(error),
        }
    }

    fn is_spent(&self) -> bool {
        self.failures >= self.budget.failures || self.time_lost >= self.budget.time
    }

    fn sectors(&self, bytes: u64) -> u64 {
        bytes / self.sector_size
    }
}

/// A transfer that met a bad sector, with that sector if the drive named it.
#[derive(Clone, Copy)]
struct Failure(Option<u64>);

/// Adds `run` to ascending `runs`, joining it to the last one if they touch.
pub fn extend(runs: &mut Vec<Range<u64>>, run: Range<u64>) {
    match runs.last_mut() {
        Some(last) if last.end == run.start => last.end = run.end,
        _ => runs.push(run),
    }
}

/// Takes `run` out of ascending `runs`, one of which holds all of it.
pub fn remove(runs: &mut Vec<Range<u64>>, run: &Range<u64>) {
    let index = runs.partition_point(|other| other.end <= run.start);
    if let Some(whole) = runs.get(index).cloned() {
        let rest = [whole.start..run.start, run.end..whole.end];
        runs.splice(index..=index, rest.into_iter().filter(|rest| !rest.is_empty()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PIECE: u64 = 2048;
    const GIB_SECTORS: u64 = GIB / 512;

    /// Goes over a disk with `bad` sectors. Gives what stayed missing, and the failures.
    fn rescue(
        sectors: u64,
        bad: &[Range<u64>],
        locates: bool,
        budget: Budget,
    ) -> (Vec<Range<u64>>, u64) {
        let (mut missing, mut failures) = (Vec::from_iter(Some(0..sectors)), 0);
        let mut transfer = |range: Range<u64>| {
            let Some(hit) = bad.iter().find(|bad| bad.start < range.end && range.start < bad.end)
            else {
                assert!(
                    missing.iter().any(|it| it.start <= range.start && range.end <= it.end),
                    "{range:?} went twice"
                );
                remove(&mut missing, &range);
                return Ok(());
            };
            failures += 1;
            clock::pretend_to_wait(Duration::from_secs(1));
            let at = locates.then(|| hit.start.max(range.start) * 512);
            Err(IoFault::Media { at }.error("bad"))
        };
        let (in_bad_area, mut skipped) = (InBadArea::default(), Vec::new());
        let mut rescue = Rescue::new(512, sectors * 512, budget, &in_bad_area, &|| true);
        for at in (0..sectors).step_by(PIECE as usize) {
            let piece = at..sectors.min(at + PIECE);
            let first_try = in_bad_area.first_try(|| transfer(piece.clone()));
            let missed = rescue.pass(piece, first_try, &mut transfer).unwrap();
            missed.skipped.into_iter().for_each(|run| extend(&mut skipped, run));
        }
        rescue.narrow(&skipped, PIECE, &mut transfer).unwrap();
        (missing, failures)
    }

    #[test]
    fn a_lone_sector_is_found_exactly_and_cheaply() {
        for lba in [0, 1, 2047, 2048, 5000, 8191] {
            let bad = Vec::from_iter(Some(lba..lba + 1));
            assert_eq!(rescue(8192, &bad, true, Budget::READING), (bad.clone(), 1));
            let (missing, failures) = rescue(8192, &bad, false, Budget::READING);
            assert!(missing == bad && failures <= 12, "{missing:?} after {failures}");
        }
    }

    #[test]
    fn a_bad_gibibyte_is_crossed_and_its_edges_are_exact() {
        for locates in [true, false] {
            let bad = Vec::from_iter(Some(12_345..12_345 + GIB_SECTORS));
            let (missing, failures) = rescue(3 * GIB_SECTORS, &bad, locates, Budget::READING);
            assert!(missing == bad && failures <= 110, "{missing:?} after {failures}");
        }
    }

    #[test]
    fn writing_reaches_every_good_sector_between_bad_ones() {
        let mut rng = fastrand::Rng::with_seed(11);
        for _ in 0..200 {
            let (mut bad, mut at) = (Vec::new(), rng.u64(..3000));
            for _ in 0..rng.usize(1..12) {
                let (length, gap) = (1 << rng.u32(..10), 1 << rng.u32(1..13));
                bad.push(at..at + rng.u64(1..=length));
                at += length + rng.u64(1..gap);
            }
            assert_eq!(rescue(at + 5, &bad, rng.bool(), Budget::WRITING).0, bad);
        }
    }

    #[test]
    fn a_disk_that_is_bad_all_over_costs_its_budget_and_a_hundred_jumps() {
        let speckled: Vec<_> = (0..4000).map(|index| index * 1000..index * 1000 + 1).collect();
        let budget = Budget { time: Duration::from_secs(300), ..Budget::READING };
        let (missing, failures) = rescue(4_000_000, &speckled, true, budget);
        assert!(failures <= 401, "{failures}");
        assert!(speckled.iter().all(|bad| missing.iter().any(|it| it.contains(&bad.start))));
    }
}
