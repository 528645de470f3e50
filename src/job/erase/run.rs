//! An admitted erase, from its journal entry to its report.

use std::fs::File;
use std::io;
use std::time::Duration;

use crate::base::{Error, IoFault, Result, units};
use crate::job::draft::Draft;
use crate::job::journal::{Journal, Lift};
use crate::job::preflight::{self, EraseOptions};
use crate::job::siblings::Siblings;
use crate::job::witnesses::Witnesses;
use crate::job::{Event, Job, Observer, Step, StoredReport};
use crate::report::Verdict;
use crate::sanitize::{Attempt, Erase, EraseEnd, Leaves, Method, Scope, Watcher};
use crate::verify::{Fingerprints, Plan, merge_runs};

const UNCLEARED: &str =
    "Sectors that could not be overwritten may still hold data. Destroy the disk physically.";
const UNPROVEN: &str = "Sectors that cannot be read back cannot be shown to be cleared. If they stay so, destroy the disk physically.";

pub(super) struct EraseRun<'a> {
    pub job: &'a Job<'a>,
    pub options: &'a EraseOptions,
    pub attempt: Box<dyn Attempt + 'a>,
    pub siblings: Option<Siblings>,
    pub draft: Draft,
    /// Becomes part of the draft at the end.
    pub record: Erase,
    /// The journal as it was, in case the drive turns the erase down.
    pub earlier: Journal,
    /// The room for the fingerprints, until they are taken.
    pub spool: Option<File>,
    pub witnesses: Option<Witnesses>,
    pub fingerprints: Option<Fingerprints>,
}

impl<'a> EraseRun<'a> {
    /// Stores what has happened so far, for the report of a run that is killed.
    pub fn journal(&self) -> io::Result<()> {
        let mut unfinished = self.draft.report.clone();
        unfinished.erase = Some(Erase { commands: self.attempt.commands(), ..self.record.clone() });
        self.save(Journal {
            quarantined: true,
            temporary_password: self.attempt.undo().temporary_password,
            unfinished: Some(unfinished),
            ..self.earlier.clone()
        })
    }

    fn save(&self, journal: Journal) -> io::Result<()> {
        journal.save(&self.job.reports.state, self.job.sanitizer.origin(), self.attempt.found())
    }

    /// Erases, and leaves the disk ready to be read. `Err` if nothing was changed after all.
    pub fn destroy(mut self) -> Result<(Self, EraseEnd)> {
        let end = match self.attempt.why_unwritable() {
            None => self.erase_with_witnesses(),
            Some(why) => match self.send_erase() {
                EraseEnd::Rejected(error) => return Err(self.withdraw(&error)),
                end => self.follow_erase_without_witnesses(end, why),
            },
        };
        let end = end.unwrap_or_else(EraseEnd::Broken);
        self.siblings = None;
        self.job.observer.committed();
        if let EraseEnd::Rejected(error) | EraseEnd::Broken(error) = &end {
            self.draft.erase_broke(error);
        }
        for doubt in self.attempt.settle(&end, &self.watcher()) {
            self.draft.doubt(doubt);
        }
        self.record_overwrite();
        self.journal_progress();
        Ok((self, end))
    }

    /// Takes the journal entry back after the drive has turned down the run's first change.
    fn withdraw(self, error: &io::Error) -> Error {
        if let Err(error) = self.save(self.earlier.clone()) {
            tracing::warn!(
                "cannot take back the journal entry, so the disk stays quarantined: {error}"
            );
        }
        match IoFault::of(error) {
            IoFault::Stopped => stopped_early(),
            _ => self.attempt.refusal(error),
        }
    }

    fn follow_erase_without_witnesses(&mut self, end: EraseEnd, why: &str) -> io::Result<EraseEnd> {
        self.job.observer.committed();
        let again = matches!(end, EraseEnd::Done) && self.attempt.wants_second_erase();
        self.draft.report.disk = self.attempt.found().clone();
        if again {
            self.journal()?;
            return self.erase_with_witnesses();
        }
        self.draft.limit(format!(
            "No witnesses were planted, because {why}. The read-back is therefore full."
        ));
        Ok(end)
    }

    fn erase_with_witnesses(&mut self) -> io::Result<EraseEnd> {
        self.job.observer.committed();
        self.job.observer.begin(Step::Open)?;
        // What is still cached under another name would land on the witnesses.
        self.flush("before the erase")?;
        let scope = self.attempt.open()?;
        self.draft.report.disk = self.attempt.found().clone();
        if let Some(spool) = self.spool.take() {
            self.take_fingerprints(&scope, spool)?;
        }
        // Opening and fingerprinting can take hours.
        self.attempt.check_identity()?;
        self.attempt.prepare(&self.watcher())?;
        match self.job.sanitizer.store().and_then(|store| store.why_no_witnesses()) {
            Some(why) => self.draft.limit(format!("No witnesses were planted, because {why}.")),
            None => self.plant_witnesses(&scope)?,
        }
        Ok(self.send_erase())
    }

    fn plant_witnesses(&mut self, scope: &Scope) -> io::Result<()> {
        self.job.observer.begin(Step::Plant)?;
        let mut witnesses = Witnesses::new(scope.geometry)?;
        let planted = witnesses.plant(self.job, &scope.boundaries);
        self.record.witnesses.planted = witnesses.lbas.len() as u64;
        self.record.sectors_written += witnesses.sectors_written;
        self.record.sectors_read += witnesses.sectors_read;
        witnesses.doubts.drain(..).for_each(|doubt| self.draft.doubt(doubt));
        if planted.is_err() && witnesses.sectors_written > 0 {
            let count = units::sectors(witnesses.sectors_written);
            self.draft
                .doubt(format!("Planting was cut short, after witnesses had replaced {count}."));
        }
        self.attempt.planted(&witnesses.lbas);
        self.witnesses = Some(witnesses);
        planted
    }

    fn take_fingerprints(&mut self, scope: &Scope, spool: File) -> io::Result<()> {
        let (observer, read_back) = (self.job.observer, &self.options.read_back);
        observer.begin(Step::Fingerprint)?;
        let geometry = scope.geometry;
        let coverage = read_back.coverage.capped(preflight::FINGERPRINTED_SAMPLE, geometry.bytes);
        let plan = Plan::new(geometry, read_back.mode, coverage, read_back.draw_seed()?)
            .always_reading(&scope.boundaries, &[])
            .suspecting(&self.earlier.suspects);
        let mut fingerprints = Fingerprints::new(plan, spool)?;
        let taken = fingerprints
            .take(self.job.source(&|| !observer.cancelled()), &|done, total| {
                observer.progress(done, total)
            });
        self.record.sectors_read += fingerprints.sectors_read;
        self.fingerprints = Some(fingerprints);
        taken
    }

    /// Erases with no host cache left on either side.
    fn send_erase(&mut self) -> EraseEnd {
        let step = if self.attempt.offer().cancellable { Step::Overwrite } else { Step::Erase };
        // The journal names the technique from here on, since the run may not live to say more.
        let technique = self.record.method.technique(self.attempt.found());
        let earlier = self.record.technique.replace(technique);
        self.journal_progress();
        let ready = (self.job.observer.begin(step))
            .and_then(|()| self.flush("before the erase"))
            .and_then(|()| self.attempt.check_identity());
        if let Err(error) = ready {
            self.record.technique = earlier;
            return EraseEnd::Rejected(error);
        }
        let watcher = self.watcher();
        let end = match &self.siblings {
            Some(siblings) => siblings.erase(&mut *self.attempt, &watcher),
            None => self.attempt.erase(&watcher),
        };
        match (end, self.job.sanitizer.drop_caches()) {
            (EraseEnd::Done, Err(error)) if IoFault::of(&error) == IoFault::Lost => {
                EraseEnd::Broken(error)
            }
            (EraseEnd::Done, Err(error)) => {
                self.draft.flush_failed("after the erase", &error);
                EraseEnd::Done
            }
            (end, _) => end,
        }
    }

    /// A flush that fails is a doubt, and no reason to leave the data in place.
    fn flush(&mut self, when: &str) -> io::Result<()> {
        match self.job.sanitizer.drop_caches() {
            Err(error) if matches!(IoFault::of(&error), IoFault::Lost | IoFault::Stopped) => {
                return Err(error);
            }
            // A drive that takes no writes can hold nothing unwritten.
            Err(error) if self.attempt.why_unwritable().is_none() => {
                self.draft.flush_failed(when, &error)
            }
            _ => {}
        }
        Ok(())
    }

    /// The first entry holds the quarantine. Later ones only make a killed run's report fuller.
    fn journal_progress(&self) {
        if let Err(error) = self.journal() {
            tracing::warn!("cannot bring the journal up to date: {error}");
        }
    }

    fn record_overwrite(&mut self) {
        let Some(overwritten) = self.attempt.overwritten() else { return };
        let sector_size = u64::from(self.attempt.found().sector_size);
        self.record.bytes_overwritten = Some(overwritten.bytes);
        if matches!(self.record.method, Method::Overwrite | Method::LuksKeys) {
            self.record.sectors_written += overwritten.bytes.div_ceil(sector_size);
        }
        let in_sectors = |bytes: &std::ops::Range<u64>| {
            (bytes.start / sector_size..bytes.end.div_ceil(sector_size)).into()
        };
        self.record.unwritable =
            merge_runs(overwritten.unwritable.iter().map(in_sectors).collect());
        if !self.record.unwritable.is_empty() {
            self.draft.fail(UNCLEARED.into());
        }
    }

    pub fn finish(mut self) -> StoredReport {
        if self.draft.verdict() == Verdict::Passed {
            self.give_back_blocks();
        }
        let read = &self.draft.report.verification;
        if read.unreadable_sectors > 0 && self.record.unwritable.is_empty() {
            self.draft.doubt(UNPROVEN.into());
        }
        self.draft.close(self.attempt.close());
        if let Err(error) = self.job.sanitizer.reread_partitions() {
            self.draft.limit(format!("The kernel still shows the disk's old partitions: {error}."));
        }
        let erase = Erase { commands: self.attempt.commands(), ..self.record.clone() };
        self.draft.report.erase = Some(erase);
        let stored = self.job.reports.file(self.draft.conclude());
        if let Err(error) = self.close_journal(&stored) {
            tracing::warn!(
                "cannot close the journal, so the disk stays quarantined until `nullproof release`: {error}"
            );
        }
        stored
    }

    fn close_journal(&self, stored: &StoredReport) -> io::Result<()> {
        let temporary_password = self.attempt.undo().temporary_password;
        let ended = Journal { temporary_password, ..self.earlier.clone() };
        match stored.report.verdict {
            // Losing the keys says nothing of what an earlier erase left beyond them.
            Verdict::Passed if self.attempt.offer().leaves == Leaves::KeysGone => self.save(ended),
            Verdict::Passed => {
                let (state, origin) = (&self.job.reports.state, self.job.sanitizer.origin());
                Journal { backing_files: Vec::new(), ..ended }.lift(
                    state,
                    origin,
                    self.attempt.found(),
                    Lift::Passed,
                )
            }
            _ => {
                let known = [&self.earlier.suspects[..], &self.record.unwritable].concat();
                let suspects = stored.report.verification.suspects(&known);
                self.save(Journal { quarantined: true, suspects, ..ended })
            }
        }
    }

    /// Frees an image's blocks: all of them on request, and always the holes that witnesses filled.
    fn give_back_blocks(&mut self) {
        let Some(store) = self.job.sanitizer.store() else { return };
        let zeros = self.draft.report.verification.expected == "00";
        let freed = if !zeros {
            Err(io::Error::other("that would replace the verified fill with zeros"))
        } else if self.options.reclaim {
            store.reclaim(0..self.draft.report.verification.bytes_in_scope)
        } else {
            self.witnesses
                .iter()
                .flat_map(|planted| &planted.filled_holes)
                .try_for_each(|hole| store.reclaim(hole.clone()))
        };
        if let (Err(error), true) = (freed, self.options.reclaim) {
            self.draft.limit(format!("The image's blocks were not freed: {error}."));
        }
    }

    fn watcher(&self) -> Relay<'a> {
        Relay { observer: self.job.observer, estimate: self.attempt.offer().estimate }
    }
}

pub(super) fn stopped_early() -> Error {
    Error::refused("the erase was stopped before it began", "run it again")
}

struct Relay<'a> {
    observer: &'a dyn Observer,
    estimate: Option<Duration>,
}

impl Watcher for Relay<'_> {
    fn authenticating(&self) -> io::Result<()> {
        self.observer.begin(Step::Authenticate)
    }

    fn progress(&self, done: u64, total: u64) -> bool {
        self.observer.progress(done, total)
    }

    fn waiting(&self, elapsed: Duration) {
        self.observer.event(Event::Waiting {
            elapsed_seconds: elapsed.as_secs(),
            estimate_seconds: self.estimate.map(|estimate| estimate.as_secs()),
        });
    }
}
