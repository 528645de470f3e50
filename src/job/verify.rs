//! A read-back with no erase.

use std::io;
use std::time::{Duration, Instant};

use super::checkpoint::Checkpoint;
use super::journal::Journal;
use super::read_back::place;
use super::read_session::Reading;
use super::{Job, SoFar, StoredReport, preflight};
use crate::base::Result;
use crate::finding::{Doubt, Failure, Findings, Limit};
use crate::report::{Report, Verdict};
use crate::sanitize::Unlock;
use crate::store::WriteCount;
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
        self.reports.check(self.disk.origin())?;
        let mut session = self.disk.session(&options.unlock)?;
        if options.resume {
            Checkpoint::check_same_care(&self.reports.state, self.disk, session.found())?;
        }
        self.reports.prepare()?;
        let mut draft = self.draft(session.found(), &options.read_back)?;
        draft.findings = preflight::read_limits(self.disk, &*session);
        self.observer.so_far(SoFar { draft: draft.clone(), drive_is_erasing: false });
        let read = |reading: Reading| self.read_or_resume(reading, &mut draft.report, options);
        let (_, closing) = self.unlock_and_read(&mut *session, None, &mut draft.findings, read)?;
        draft.close(closing);
        draft.report.disk = session.found().clone();
        draft.report.verification.commands = session.commands();
        let stored = self.file(draft);
        if let Err(error) = self.remember_findings(&stored.report, options) {
            tracing::warn!("cannot note what was found for later samples: {error}");
        }
        Ok(stored)
    }

    /// Keeps the places that were wrong, so that no later sample passes by missing them. Those
    /// that have now been read and found right are forgotten, unless an erase must answer for them.
    fn remember_findings(&self, report: &Report, options: &VerifyOptions) -> io::Result<()> {
        let (state, origin) = (&self.reports.state, self.disk.origin());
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

    fn read_or_resume(
        &self,
        Reading { scope, found: disk, writes, findings }: Reading,
        report: &mut Report,
        options: &VerifyOptions,
    ) -> io::Result<()> {
        let (asked, state) = (&options.read_back, &self.reports.state);
        let suspects =
            Journal::load(state, self.disk.origin(), disk).map_err(io::Error::other)?.suspects;
        let plan = Plan::new(scope.geometry, asked.mode, asked.coverage, asked.draw_seed()?)
            .always_reading(&scope.boundaries, &[])
            .with_labels(&self.partitions(&scope, asked.mode))
            .suspecting(&suspects);
        let stamp = writes.and_then(WriteCount::stamp).map(Into::into);
        let times_suffice = writes.and_then(WriteCount::file_times).is_some();
        let mut start = Checkpoint::new(disk, stamp, asked, plan).made_on(self.disk, disk);
        start.tally = self.tally(&start.plan, &asked.digest);
        start.suspects = suspects
            .into_iter()
            .filter(|run| run.range().end <= scope.geometry.sectors())
            .collect();
        let reads_again = start.is_of_an_address;
        match options.resume.then(|| start.find_earlier(state, disk)) {
            Some(Ok(earlier)) => {
                if !earlier.is_like(&start) {
                    tracing::warn!("{} goes on with the options of the earlier run", disk.location);
                }
                start = earlier;
                if reads_again {
                    let why = "nothing tells it from another disk at the same address";
                    tracing::warn!("reading {} from the start: {why}", disk.location);
                    start.tally = self.tally(&start.plan, &start.read_back.digest);
                    start.started.clone_from(&report.started);
                } else if !times_suffice {
                    self.recheck(findings, &start)?;
                }
            }
            Some(Err(cause)) => tracing::warn!("reading {} from the start: {cause}", disk.location),
            None => {}
        }

        // What the operator stated at first still holds, unless it is stated anew.
        let stated = report.certificate.clone().over(&start.certificate);
        report.certificate = stated.map_err(io::Error::other)?;
        start.certificate = report.certificate.clone();

        let mut due = Instant::now() + FIRST_CHECKPOINT;
        let watch = |tally: &Tally| {
            if options.resumable && Instant::now() >= due {
                start.save(state, disk, tally);
                due = Instant::now() + CHECKPOINT_INTERVAL;
            }
            !(asked.fail_fast && tally.has_residue())
        };
        let mut tally = start.tally.clone();
        report.verification =
            self.read_back(findings, (&start.plan, &start.expected()), &mut tally, watch);
        let unfinished = findings.doubts.iter().any(Doubt::ends_reading);
        if unfinished && options.resumable {
            start.save(state, disk, &tally);
        } else if let Err(error) = Checkpoint::remove(state, disk) {
            tracing::warn!("cannot remove a checkpoint: {error}");
        }
        if !start.gaps.is_empty() {
            findings.limit(match (reads_again, times_suffice) {
                (true, _) => Limit::GapReadAgain,
                (_, true) => Limit::GapShownByTimes,
                _ => Limit::GapShownBySample,
            });
            report.started = start.started;
            report.verification.gaps = start.gaps;
        }
        Ok(())
    }

    /// Samples the part that an earlier run read, where nothing else shows a write in the gap.
    fn recheck(&self, findings: &mut Findings, earlier: &Checkpoint) -> io::Result<()> {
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
            findings.fail(Failure::ResidueBeforeGap(place(found.residue_sectors, &found.residue)));
        } else if found.transcript.is_none() {
            findings.doubt(Doubt::GapNotSampled);
        }
        Ok(())
    }
}
