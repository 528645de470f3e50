//! What an erase has at hand, and what it keeps on record while it lasts.

use std::fs::File;
use std::io;

use crate::base::Result;
use crate::finding::{Doubt, Limit, Part};
use crate::job::draft::Draft;
use crate::job::journal::Journal;
use crate::job::preflight::{self, EraseOptions};
use crate::job::resume::OverwriteCheckpoint;
use crate::job::siblings::Siblings;
use crate::job::witnesses::Witnesses;
use crate::job::{Job, SoFar, state};
use crate::sanitize::{Erase, Erasure, WitnessCount};
use crate::verify::{Fingerprints, Gap, Partitions};

pub(super) struct EraseRun<'a> {
    pub job: &'a Job<'a>,
    pub options: &'a EraseOptions,
    pub erasure: Erasure<'a>,
    pub siblings: Option<Siblings>,
    pub draft: Draft,
    /// The journal as it was, in case the drive turns the erase down.
    pub earlier: Journal,
    /// What this run goes on from, until the disk is open.
    pub resumed: Option<OverwriteCheckpoint>,
    /// The room for the fingerprints, until they are taken.
    pub spool: Option<File>,
    pub evidence: Evidence,
    /// The run has come to the step that sets the temporary password.
    pub is_past_password: bool,
    /// A PSID revert may have changed the data, so every ending is a report.
    pub was_reverted: bool,
}

/// What the host wrote and read around the erase, to judge it by.
#[derive(Default)]
pub(super) struct Evidence {
    pub witnesses: Option<Witnesses>,
    pub fingerprints: Option<Fingerprints>,
    /// As they were before the erase.
    pub partitions: Partitions,
    pub count: WitnessCount,
    pub sectors_written: u64,
    pub sectors_read: u64,
    pub gaps: Vec<Gap>,
}

/// The record of a run that may go no further.
pub(super) struct Snapshot {
    pub so_far: SoFar,
    journal: Journal,
}

impl EraseRun<'_> {
    pub fn record(&self) -> Erase {
        let (sent, evidence) = (self.erasure.record(self.options.request.method), &self.evidence);
        Erase {
            sectors_written: sent.sectors_written + evidence.sectors_written,
            sectors_read: evidence.sectors_read,
            witnesses: WitnessCount {
                examined: evidence.count.examined.or(Some(0)),
                ..evidence.count
            },
            gaps: evidence.gaps.clone(),
            ..sent
        }
    }

    /// Takes the room for the fingerprints now, so that other disks of a batch cannot use it up in
    /// mid-run.
    pub fn reserve_spool(&mut self) -> Result<()> {
        let (reports, suspects) = (self.job.reports, &self.earlier.suspects);
        let bytes = preflight::fingerprint_bytes(&self.erasure, &self.options.read_back, suspects);
        let reserve = || state::reserve(&reports.state.for_fingerprints(), bytes);
        // Any earlier room goes first, so that it need not be there twice.
        self.spool = None;
        let spool = (bytes > 0).then(reserve).transpose();
        self.spool = spool.map_err(|_| preflight::no_room(reports, bytes))?;
        Ok(())
    }

    pub fn snapshot(&self) -> Snapshot {
        let (mut draft, mut erase) = (self.draft.clone(), self.record());
        // The count is final only once the erase has ended.
        erase.bytes_overwritten = erase.technique.and(erase.bytes_overwritten);
        draft.report.erase = Some(erase);
        let temporary_password = self.erasure.has_temporary_password();
        // A plain image's password lasts no longer than this process.
        if temporary_password && self.is_past_password && !draft.report.disk.is_plain() {
            draft.findings.doubt(Doubt::TemporaryPasswordLeft("the drive did not answer".into()));
        }
        let journal = Journal { quarantined: true, temporary_password, ..self.earlier.clone() };
        Snapshot { so_far: SoFar { draft, drive_is_erasing: false }, journal }
    }

    /// Has the journal keep, for every later erase, why the old blocks were out of reach.
    pub fn note_old_blocks(&mut self) {
        let is_own = |it: &&Limit| !matches!(it, Limit::EarlierOldBlocks(_));
        let limits = self.draft.findings.limits.iter().filter(is_own);
        let found = limits.filter(|it| it.part() == Some(Part::OldBlocks)).map(Limit::to_string);
        self.earlier.keep_old_blocks(found);
    }

    /// The first entry holds the quarantine. Later ones only make a killed run's report fuller.
    pub fn journal_progress(&self) {
        self.snapshot().keep_or_warn(self.job);
    }

    /// Before the erasing step, a killed run's record must not say that nothing was sent.
    pub fn journal_before_sending(&self) {
        let mut snapshot = self.snapshot();
        snapshot.so_far.draft.report.erase.iter_mut().for_each(Erase::leave_sending_unknown);
        snapshot.keep_or_warn(self.job);
    }

    /// For a run that is refused after all. One that has reverted the drive no longer can be.
    pub fn take_back_journal(&self) {
        if self.was_reverted {
            return;
        }
        if let Err(error) = self.save(self.earlier.clone()) {
            tracing::warn!(
                "cannot take back the journal entry, so the disk may stay quarantined: {error}"
            );
        }
    }

    pub fn save(&self, journal: Journal) -> io::Result<()> {
        journal.save(&self.job.reports.state, self.job.disk.origin(), self.erasure.found())
    }
}

impl Snapshot {
    /// Keeps it for the report of a run that is killed, or stopped while its disk hangs.
    pub fn keep(&self, job: &Job) -> io::Result<()> {
        job.observer.so_far(self.so_far.clone());
        let draft = &self.so_far.draft;
        let journal = Journal { unfinished: Some(draft.unfinished()), ..self.journal.clone() };
        journal.save(&job.reports.state, job.disk.origin(), &draft.report.disk)
    }

    pub fn keep_or_warn(&self, job: &Job) {
        if let Err(error) = self.keep(job) {
            tracing::warn!("cannot bring the journal up to date: {error}");
        }
    }
}
