//! An admitted erase, from its journal entry to the end of its erasing command.

use std::fs::File;
use std::io;
use std::sync::Once;
use std::time::Duration;

use super::run::{EraseRun, Snapshot};
use crate::base::{IoFault, Result};
use crate::finding::{Doubt, Failure, Findings, Limit, StorageLimit};
use crate::job::siblings::Turn;
use crate::job::witnesses::Witnesses;
use crate::job::{Event, Job, Step, preflight, stopped_early};
use crate::sanitize::{EraseEnd, Ready, Scope, Sent, Settled, Unlocked, Watcher, Writable};
use crate::store::device::claim::shown;
use crate::store::device::paths;
use crate::verify::{Fingerprints, Plan};

impl<'a> EraseRun<'a> {
    /// Erases, and leaves the disk ready to be read. `Err` if no data was changed after all.
    pub fn destroy(&mut self, unlocked: Unlocked) -> Result<(Sent, Settled)> {
        let sent = match unlocked {
            Unlocked::Writable(writable) => self.erase_with_witnesses(writable),
            Unlocked::Unwritable(why, ready) => Ok(self.erase_unwritable(why, ready)?),
        };
        let sent = sent.unwrap_or_else(Sent::nothing);
        self.siblings = None;
        self.job.observer.committed();
        sent.end.error().inspect(|error| erase_broke(&mut self.draft.findings, error));
        let (settled, doubt) = self.erasure.settle(&sent, &self.watcher(None));
        doubt.into_iter().for_each(|doubt| self.draft.findings.doubt(doubt));
        if !self.record().unwritable.is_empty() {
            self.draft.findings.fail(Failure::UnwritableSectors);
        }
        self.note_overwrite();
        self.journal_progress();
        Ok((sent, settled))
    }

    fn note_overwrite(&mut self) {
        let written = self.job.disk.store().overwrite_log().read();
        if written.unanswered > 0 {
            self.draft.findings.limit(Limit::WritesUnanswered(written.unanswered));
        }
        // Only the overwrite itself shows some cases, such as a snapshot taken since the plan.
        let matters = written.has_moved && !self.erasure.offer().rests_on_key;
        if matters && !self.draft.unfinished().disk.keeps_old_blocks() {
            self.draft.findings.limit(StorageLimit::ExtentsMoved);
            self.note_old_blocks();
        }
    }

    fn erase_unwritable(&mut self, why: &'static str, ready: Ready) -> Result<Sent> {
        // A drive that takes no writes can hold nothing unwritten, so a failed flush is no doubt.
        let flushed = self.job.drop_caches("before the erase", &mut Findings::default());
        let sent = flushed.map_or_else(Sent::nothing, |()| self.send(ready));
        if let Some(error) = sent.end.error().filter(|_| sent.end.erased_nothing()) {
            self.take_back_journal();
            let is_stopped = IoFault::of(error) == IoFault::Stopped;
            return Err(if is_stopped { stopped_early() } else { self.erasure.refusal(error) });
        }
        self.job.observer.committed();
        let again = self.erasure.again(&sent);
        self.draft.report.disk = self.erasure.found().clone();
        let Some(writable) = again else {
            self.draft.findings.limit(Limit::NoWitnesses(why));
            return Ok(sent);
        };
        let second =
            self.snapshot().keep(self.job).and_then(|()| self.erase_with_witnesses(writable));
        Ok(second.unwrap_or_else(Sent::nothing))
    }

    fn erase_with_witnesses(&mut self, writable: Writable) -> io::Result<Sent> {
        let job = self.job;
        job.observer.committed();
        job.observer.begin(Step::Open)?;
        // What is still cached under another name would land on the witnesses.
        job.drop_caches("before the erase", &mut self.draft.findings)?;
        let (opened, scope) = self.erasure.open(writable)?;
        self.draft.report.disk = self.erasure.found().clone();
        let first_lba = self.take_up(&scope);
        self.evidence.partitions = job.partitions(&scope, self.options.read_back.mode);
        self.evidence.sectors_read += self.evidence.partitions.sectors_read;
        if let Some(spool) = self.spool.take() {
            self.take_fingerprints(&scope, spool)?;
        }
        self.is_past_password = true;
        job.observer.so_far(self.snapshot().so_far);
        let prepared = self.erasure.prepare(opened, &self.watcher(None))?;
        match job.disk.store().why_no_witnesses() {
            Some(why) => self.draft.findings.limit(Limit::NoWitnesses(why)),
            None => self.plant_witnesses(&scope, first_lba)?,
        }
        let witness_lbas = self.evidence.witnesses.as_ref().map_or(&[][..], |it| &it.lbas);
        let ready = self.erasure.planted(prepared, witness_lbas);
        self.journal_before_sending();
        job.drop_caches("before the erase", &mut self.draft.findings)?;
        self.look_for_twins(scope.geometry.sector_size);
        Ok(self.send(ready))
    }

    /// Only names have shown that its other paths lead to this disk. A witness puts that to the test.
    fn look_for_twins(&mut self, sector_size: u32) {
        let device = self.job.disk.origin().sysfs().filter(|device| device.disk().is_scsi());
        let others = device.map(|device| paths::others(&device)).unwrap_or_default();
        let first = self.evidence.witnesses.iter().flat_map(|it| &it.lbas).min();
        let Some(lba) = first.filter(|_| !others.is_empty()) else { return };
        let (offset, mut witness) = (lba * u64::from(sector_size), vec![0; sector_size as usize]);
        if self.job.disk.medium.sectors().read_back(&mut witness, offset).is_ok() {
            self.evidence.sectors_read += 1;
            for twin in paths::holding_other_bytes(others, offset, &witness) {
                self.draft.findings.doubt(Doubt::TwinNotErased(shown(&twin.node())));
            }
        }
    }

    fn plant_witnesses(&mut self, scope: &Scope, first_lba: u64) -> io::Result<()> {
        self.job.observer.begin(Step::Plant)?;
        let mut witnesses = Witnesses::new(scope.geometry, first_lba)?;
        let evidence = &mut self.evidence;
        let planted = witnesses.plant(self.job, &scope.boundaries);
        evidence.count.planted = witnesses.lbas.len() as u64;
        evidence.sectors_written += witnesses.sectors_written;
        evidence.sectors_read += witnesses.sectors_read;
        witnesses.doubts.drain(..).for_each(|doubt| self.draft.findings.doubt(doubt));
        if planted.is_err() && witnesses.sectors_written > 0 {
            self.draft.findings.doubt(Doubt::PlantingCutShort(witnesses.sectors_written));
        }
        evidence.witnesses = Some(witnesses);
        planted
    }

    fn take_fingerprints(&mut self, scope: &Scope, spool: File) -> io::Result<()> {
        let (observer, read_back) = (self.job.observer, &self.options.read_back);
        observer.begin(Step::Fingerprint)?;
        let geometry = scope.geometry;
        let coverage = read_back.coverage.capped(preflight::FINGERPRINTED_SAMPLE, geometry.bytes);
        let plan = Plan::new(geometry, read_back.mode, coverage, read_back.draw_seed()?)
            .always_reading(&scope.boundaries, &[])
            .with_labels(&self.evidence.partitions)
            .suspecting(&self.earlier.suspects);
        let mut fingerprints = Fingerprints::new(plan, spool)?;
        let taken = fingerprints
            .take(self.job.source(&|| !observer.cancelled()), &|done, total| {
                observer.progress(done, total)
            });
        self.evidence.sectors_read += fingerprints.sectors_read;
        self.evidence.fingerprints = Some(fingerprints);
        taken
    }

    /// Erases, or waits while a sibling's run does, and leaves no host cache behind.
    fn send(&mut self, ready: Ready) -> Sent {
        if let Err(error) = self.erasure.check_identity() {
            return Sent::nothing(error);
        }
        let (job, by_host) = (self.job, self.erasure.offer().cancellable);
        let mut snapshot = self.snapshot();
        snapshot.so_far.drive_is_erasing = !by_host;
        let so_far = snapshot.so_far.clone();
        let mut checkpoints = self.begin_checkpoints();
        let has_passes = self.erasure.pass_writer().is_some_and(|it| it.passes.is_some());
        let announce = || {
            job.observer.so_far(so_far.clone());
            job.observer.begin(if by_host { Step::Overwrite } else { Step::Erase })?;
            if has_passes { job.observer.begin(Step::Passes) } else { Ok(()) }
        };
        let technique = self.erasure.rule().technique;
        snapshot.so_far.draft.report.erase.iter_mut().for_each(|it| it.technique = Some(technique));
        let watcher = self.watcher(Some(snapshot));
        let turn = match &self.siblings {
            Some(siblings) => siblings.await_turn(job.observer, &announce, &watcher),
            None => announce().map(|()| Turn::Own),
        };
        let mut sent = match turn {
            Err(error) => Sent::nothing(error),
            Ok(Turn::Taken(sent)) => self.erasure.sent_by_sibling(ready, sent),
            Ok(Turn::Own) => {
                let send = || self.erasure.send(ready, &watcher);
                let sent = match &mut checkpoints {
                    Some(checkpoints) => checkpoints.during(send),
                    None => send(),
                };
                self.siblings.iter().for_each(|siblings| siblings.tell(&sent));
                sent
            }
        };
        job.observer.so_far(self.snapshot().so_far);
        let mut doubts = Findings::default();
        doubts.doubts.extend(checkpoints.as_ref().and_then(|it| it.doubt.clone()));
        let flushed = job.drop_caches("after the erase", &mut doubts);
        if flushed.is_ok() && doubts.doubts.is_empty() {
            checkpoints.iter_mut().for_each(|it| it.end(&sent.end));
        }
        if matches!(sent.end, EraseEnd::Done) {
            doubts.doubts.into_iter().for_each(|doubt| self.draft.findings.doubt(doubt));
            sent.end = flushed.map_or_else(EraseEnd::Broken, |()| EraseEnd::Done);
        }
        sent
    }

    pub(super) fn watcher(&self, once_sent: Option<Snapshot>) -> Relay<'a> {
        let offer = self.erasure.offer();
        let (estimate, by_host) = (offer.estimate, offer.cancellable);
        Relay { job: self.job, estimate, by_host, once_sent, is_kept: Once::new() }
    }
}

/// Records the error that ended an erase.
fn erase_broke(findings: &mut Findings, error: &io::Error) {
    let cause = error.to_string();
    findings.doubt(match IoFault::of(error) {
        IoFault::Stopped => Doubt::EraseInterrupted,
        IoFault::Lost => Doubt::LostInErase(cause),
        IoFault::Unflushed => Doubt::FlushFailed { when: "after the erase", cause },
        // The drive may have done it all. If not, the read-back says so.
        IoFault::Transport => Doubt::EraseEndUnknown(cause),
        _ => return findings.fail(Failure::EraseFailed(cause)),
    });
}

pub(super) struct Relay<'a> {
    job: &'a Job<'a>,
    estimate: Option<Duration>,
    by_host: bool,
    /// The record with its technique. It is kept at the first sign that the erase is under way,
    /// since the run may not live to say more.
    once_sent: Option<Snapshot>,
    is_kept: Once,
}

impl Relay<'_> {
    fn note_work(&self, has_written: bool) {
        if let Some(snapshot) = self.once_sent.as_ref().filter(|_| has_written || !self.by_host) {
            self.is_kept.call_once(|| snapshot.keep_or_warn(self.job));
        }
    }
}

impl Watcher for Relay<'_> {
    fn authenticating(&self) -> io::Result<()> {
        self.job.observer.begin(Step::Authenticate)
    }

    fn progress(&self, done: u64, total: u64) -> bool {
        self.note_work(done > 0);
        self.job.observer.progress(done, total)
    }

    fn waiting(&self, elapsed: Duration) {
        self.note_work(false);
        self.job.observer.event(Event::Waiting {
            elapsed_seconds: elapsed.as_secs(),
            estimate_seconds: self.estimate.map(|estimate| estimate.as_secs()),
        });
    }
}
