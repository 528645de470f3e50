//! From the user's consent to the journal entry: the last point at which an erase is refused.

use super::run::EraseRun;
use crate::base::{Error, IoFault, Obstacle, Result, text};
use crate::finding::{Doubt, Limit};
use crate::job::checkpoint::Checkpoint;
use crate::job::draft::UNCODED;
use crate::job::journal::Journal;
use crate::job::preflight::{self, EraseOptions};
use crate::job::siblings::Siblings;
use crate::job::{Job, StoredReport, recover, stopped_early};
use crate::sanitize::Unlocked;
use crate::store::FileRole;

impl Job<'_> {
    /// Erases the disk whose serial the user has confirmed, and reads it back.
    pub fn erase(&self, options: &EraseOptions, confirmed_serial: &str) -> Result<StoredReport> {
        let options = &options.settled()?;
        let mut run = self.plan(options, confirmed_serial)?;
        match run.revert().and_then(|()| run.admit()).and_then(|unlocked| run.destroy(unlocked)) {
            Ok((sent, settled)) => Ok(run.judge_and_finish(&sent, &settled)),
            Err(error) if run.was_reverted => {
                run.draft.findings.doubt(Doubt::NoEraseAfterRevert(error.to_string()));
                let closing = run.close_unsent();
                Ok(run.finish(closing))
            }
            Err(refusal) if !run.erasure.session().has_changed() => Err(refusal),
            Err(error) => {
                run.draft.findings.doubt(Doubt::EraseCalledOff(error.to_string()));
                Ok(run.call_off())
            }
        }
    }

    /// Makes every refusal that can be made without a change to the disk.
    fn plan<'a>(
        &'a self,
        options: &'a EraseOptions,
        confirmed_serial: &str,
    ) -> Result<EraseRun<'a>> {
        let (state, origin) = (&self.reports.state, self.disk.origin());
        let mut erasure = preflight::plan(self.disk, self.reports, options)?;
        erasure.found().confirm(confirmed_serial)?;
        erasure.check_identity().map_err(|error| {
            if IoFault::of(&error) == IoFault::Stopped {
                return stopped_early();
            }
            let cause =
                format!("{} is no longer the disk that was planned: {error}", origin.location);
            Error::refused(cause, "check what is there now, and run the erase again")
                .because(Obstacle::Changed)
        })?;
        self.reports.prepare()?;
        let earlier = Journal::load(state, origin, erasure.found())?;
        let resumed = preflight::resume(self.disk, self.reports, options, &mut erasure, &earlier)?;
        let mut draft = self.draft(erasure.found(), &options.read_back)?;
        draft.findings = preflight::erase_limits(self.disk, &erasure, &earlier);
        if let Some(earlier) = &resumed {
            // What the operator stated at first still holds, unless it is stated anew.
            draft.report.certificate =
                self.reports.certificate.clone().over(&earlier.certificate)?;
        }
        let (siblings, evidence, is_past_password) = Default::default();
        let mut run = EraseRun {
            job: self,
            options,
            erasure,
            siblings,
            draft,
            earlier,
            resumed,
            spool: None,
            evidence,
            is_past_password,
            was_reverted: false,
        };
        run.reserve_spool().map(|()| run)
    }
}

impl EraseRun<'_> {
    fn admit(&mut self) -> Result<Unlocked> {
        let job = self.job;
        let go_on = || if job.observer.cancelled() { Err(stopped_early()) } else { Ok(()) };
        job.observer.so_far(self.snapshot().so_far);
        go_on()?;
        let unlocked = self.erasure.unlock(&self.earlier.undo());
        self.draft.report.disk = self.erasure.found().clone();
        let unlocked = unlocked?;
        self.earlier.opened = None;
        self.siblings =
            Siblings::join(job.disk.origin().medium, self.erasure.offer(), job.observer)?;
        go_on()?;
        self.open_journal().map(|()| unlocked)
    }

    /// The last step before any data changes.
    pub(super) fn open_journal(&mut self) -> Result<()> {
        let (job, state) = (self.job, &self.job.reports.state);
        self.recall_interrupted_erase();
        self.recall_backing_files();
        self.note_old_blocks();
        recover::file_unfinished(&job.reports.in_state_only(), &mut self.earlier)?;
        Checkpoint::remove(state, self.erasure.found()).map_err(|error| state.unusable(error))?;
        if self.resumed.is_none() {
            self.forget_checkpoint();
        }
        // This quarantines the disk until the run has passed.
        if let Err(error) = self.snapshot().keep(job) {
            // The entry can be in place though it could not be synced.
            self.take_back_journal();
            return Err(state.unusable(error));
        }
        job.reports.note_beginning(&job.id, self.erasure.found());
        Ok(())
    }

    /// An erase that was cut short may have cut the image's tie to what it could not reach.
    fn recall_interrupted_erase(&mut self) {
        let Some(report) = &self.earlier.unfinished else { return };
        let own = self.draft.unfinished().limits;
        for (index, sentence) in report.limits.iter().enumerate() {
            let code = report.limit_codes.get(index).map_or(UNCODED, String::as_str);
            if !own.contains(sentence) && (code == UNCODED || Limit::outlasts_its_run(code)) {
                self.draft.findings.limit(Limit::OfInterruptedErase(sentence.clone()));
            }
        }
    }

    /// Names the backing files that an earlier erase detached, and notes those that this one will.
    fn recall_backing_files(&mut self) {
        let files = self.draft.report.disk.files.iter();
        let backing = files.filter(|file| file.role == FileRole::Backing);
        let attached: Vec<_> = backing.map(|file| file.path.clone()).collect();
        let known = &mut self.earlier.backing_files;
        known.retain(|path| !attached.contains(path));
        for path in known.iter() {
            self.draft.findings.limit(Limit::EarlierBackingFile(text::printable(path)));
        }
        known.extend(attached);
    }
}
