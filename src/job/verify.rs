//! A read-back with no erase.

use std::io;
use std::time::{Duration, Instant};

use super::checkpoint::Checkpoint;
use super::draft::Draft;
use super::journal::Journal;
use super::read_back::located;
use super::{Job, Step, StoredReport, preflight};
use crate::base::Result;
use crate::drive::Disk;
use crate::report::{Report, Verdict};
use crate::sanitize::{Unlock, Visit};
use crate::store::Purpose;
use crate::verify::{Coverage, Geometry, Mode, Plan, ReadBack, Tally, scan};

const FIRST_CHECKPOINT: Duration = Duration::from_millis(500);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const RECHECKED_BYTES: u64 = crate::base::units::GIB;

#[derive(Clone, Debug, Default)]
pub struct VerifyOptions {
    pub read_back: ReadBack,
    pub unlock: Unlock,
    pub resume: bool,
    /// Save checkpoints. Off where clients may write behind them unnoticed.
    pub resumable: bool,
}

impl Job<'_> {
    pub fn verify(&self, options: &VerifyOptions) -> Result<StoredReport> {
        let options = &VerifyOptions { read_back: options.read_back.settled()?, ..options.clone() };
        self.reports.check(self.sanitizer.origin())?;
        let mut visit = self.sanitizer.visit(&options.unlock)?;
        self.reports.prepare()?;
        let mut draft = Draft::new(self, visit.found(), &options.read_back)?;
        draft.report.limits = preflight::limits(self.sanitizer, &*visit, Purpose::ReadBack);
        let found = visit.found().clone();
        let opens = !found.emulated && found.native_sectors > Some(found.visible_sectors);
        if opens {
            self.note_opened(&found, true);
        }
        if let Err(error) = self.open_and_read(&mut *visit, &mut draft, options) {
            draft.doubt(format!("The read-back could not start: {error}."));
        }
        draft.close(visit.close());
        if opens {
            self.note_opened(&found, false);
        }
        draft.report.verification.commands = visit.commands();
        let stored = self.reports.file(draft.conclude());
        if let Err(error) = self.remember_findings(&stored.report, options) {
            tracing::warn!("cannot note what was found for later samples: {error}");
        }
        Ok(stored)
    }

    /// Lets `recover` or an erase put back a limit that this run is killed with open.
    fn note_opened(&self, found: &Disk, is_open: bool) {
        let (state, origin) = (&self.reports.state, self.sanitizer.origin());
        let note = |journal: &mut Journal| journal.opened = is_open.then(|| found.clone());
        if let Err(error) = Journal::change(state, origin, found, note) {
            tracing::warn!("cannot bring the journal up to date: {error}");
        }
    }

    /// Keeps the places that were wrong, so that no later sample passes by missing them. Those
    /// that have now been read and found right are forgotten, unless an erase must answer for them.
    fn remember_findings(&self, report: &Report, options: &VerifyOptions) -> io::Result<()> {
        let (state, origin) = (&self.reports.state, self.sanitizer.origin());
        let earlier = Journal::load(state, origin, &report.disk).map_err(io::Error::other)?;
        let suspects = match report.verdict {
            Verdict::Passed if !earlier.quarantined && options.read_back.expect.is_none() => {
                Vec::new()
            }
            _ => report.verification.suspects(&earlier.suspects),
        };
        if suspects == earlier.suspects {
            return Ok(());
        }
        Journal::change(state, origin, &report.disk, |journal| journal.suspects = suspects)
    }

    fn open_and_read(
        &self,
        visit: &mut dyn Visit,
        draft: &mut Draft,
        options: &VerifyOptions,
    ) -> io::Result<()> {
        self.observer.step(Step::Open);
        self.sanitizer.drop_caches()?;
        let scope = visit.open()?;
        draft.report.disk = visit.found().clone();
        scope.unopened.into_iter().for_each(|sentence| draft.doubt(sentence));

        let (asked, state, disk) = (&options.read_back, &self.reports.state, visit.found());
        let suspects =
            Journal::load(state, self.sanitizer.origin(), disk).map_err(io::Error::other)?.suspects;
        let plan = Plan::new(scope.geometry, asked.mode, asked.coverage, asked.draw_seed()?)
            .always_reading(&scope.boundaries, &[])
            .suspecting(&suspects);
        let stamp = self.change_stamp();
        let mut start = Checkpoint::new(disk, stamp, asked, plan);
        let writes = self.sanitizer.store().map(|store| store.writes_by_others()).transpose()?;
        let times_suffice = writes.is_some_and(|writes| writes.file_times().is_some());
        start.suspects = suspects
            .into_iter()
            .filter(|run| run.range().end <= scope.geometry.sectors())
            .collect();
        start.identity = self.sanitizer.origin().footprint.own().map(|own| own.identity.clone());
        match options.resume.then(|| start.find_earlier(state, disk)) {
            Some(Ok(earlier)) => {
                if !earlier.is_like(&start) {
                    tracing::warn!("{} goes on with the options of the earlier run", disk.location);
                }
                start = earlier;
                if !times_suffice {
                    self.recheck(draft, &start)?;
                }
            }
            Some(Err(cause)) => tracing::warn!("reading {} from the start: {cause}", disk.location),
            None => {}
        }

        let mut due = Instant::now() + FIRST_CHECKPOINT;
        let watch = |tally: &Tally| {
            if options.resumable && Instant::now() >= due {
                start.save(state, disk, tally);
                due = Instant::now() + CHECKPOINT_INTERVAL;
            }
            !(asked.fail_fast && tally.has_residue())
        };
        let mut tally = start.tally.clone();
        let unfinished = self.read_back(draft, (&start.plan, &start.expected()), &mut tally, watch);
        if unfinished && options.resumable {
            start.save(state, disk, &tally);
        } else if let Err(error) = Checkpoint::remove(state, disk) {
            tracing::warn!("cannot remove a checkpoint: {error}");
        }
        if !start.gaps.is_empty() {
            let evidence = match times_suffice {
                true => "Only the file's times show",
                false => "Only a sample of the part read before, taken after it, shows",
            };
            draft.limit(format!("The read-back was resumed after a gap. {evidence} that the disk was neither written to nor swapped."));
            draft.report.started = start.started;
            draft.report.verification.gaps = start.gaps;
        }
        Ok(())
    }

    /// Samples the part that an earlier run read, where nothing else shows a write in the gap, or
    /// another disk at the same address.
    fn recheck(&self, draft: &mut Draft, earlier: &Checkpoint) -> io::Result<()> {
        let whole = earlier.plan.geometry;
        let bytes = whole.byte_range(&(0..earlier.tally.reached(&earlier.plan))).end;
        if bytes == 0 || earlier.tally.has_residue() {
            return Ok(());
        }
        let (coverage, seed) =
            (Coverage::default().capped(RECHECKED_BYTES, bytes), ReadBack::default().draw_seed()?);
        let plan = Plan::new(Geometry { bytes, ..whole }, Mode::Sampled, coverage, seed);
        let (expected, mut tally) = (earlier.expected(), Tally::new(&plan));
        let go_on = || !self.observer.cancelled();
        scan(self.source(&go_on), &plan, &expected, &mut tally, |_| go_on());
        let found = tally.record(&plan, &expected);
        if found.residue_sectors > 0 {
            let place = located(found.residue_sectors, &found.residue);
            draft
                .fail(format!("The part that was read before the gap now has residue in {place}."));
        } else if found.transcript.is_none() {
            draft.doubt("The part that was read before the gap could not be sampled again.".into());
        }
        Ok(())
    }
}
