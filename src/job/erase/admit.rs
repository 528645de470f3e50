//! From the user's consent to the journal entry: the last point at which an erase is refused.

use std::fs::File;

use super::run::{EraseRun, stopped_early};
use crate::base::{Error, Result, text};
use crate::job::checkpoint::Checkpoint;
use crate::job::draft::Draft;
use crate::job::journal::Journal;
use crate::job::preflight::{self, EraseOptions};
use crate::job::siblings::Siblings;
use crate::job::{Job, StoredReport, recover, state};
use crate::sanitize::{Attempt, Erase, WitnessCount};
use crate::store::FileRole;

impl Job<'_> {
    /// Erases the disk whose serial the user has confirmed, and reads it back.
    pub fn erase(&self, options: &EraseOptions, confirmed_serial: &str) -> Result<StoredReport> {
        let options = &options.settled()?;
        let (state, origin) = (&self.reports.state, self.sanitizer.origin());
        let mut attempt = preflight::begin(self.sanitizer, self.reports, options)?;
        attempt.found().confirm(confirmed_serial)?;
        attempt.check_identity().map_err(|error| {
            let cause =
                format!("{} is no longer the disk that was planned: {error}", origin.location);
            Error::refused(cause, "check what is there now, and run the erase again")
        })?;
        self.reports.prepare()?;
        let mut earlier = Journal::load(state, origin, attempt.found())?;
        let spool = self.reserve(preflight::fingerprint_bytes(
            &*attempt,
            &options.read_back,
            &earlier.suspects,
        ))?;
        attempt.authenticate(&earlier.undo())?;
        earlier.opened = None;
        let siblings = Siblings::join(origin.medium, attempt.offer(), self.observer)?;
        if self.observer.cancelled() {
            return Err(stopped_early());
        }

        let mut draft = Draft::new(self, attempt.found(), &options.read_back)?;
        draft.report.limits = preflight::erase_limits(self.sanitizer, &*attempt);
        // An erase that was cut short may have cut the image's tie to what it could not reach.
        for limit in earlier.unfinished.iter().flat_map(|report| &report.limits) {
            if !draft.report.limits.contains(limit) {
                draft.limit(limit.clone());
            }
        }
        recall_backing_files(&mut draft, &mut earlier);
        recover::file_unfinished(&self.reports.in_state_only(), &mut earlier)?;
        Checkpoint::remove(state, attempt.found()).map_err(|error| state.unusable(error))?;
        let run = EraseRun {
            job: self,
            options,
            record: first_record(&*attempt, options),
            attempt,
            siblings,
            draft,
            earlier,
            spool,
            witnesses: None,
            fingerprints: None,
        };
        // This quarantines the disk until the run has passed.
        run.journal().map_err(|error| state.unusable(error))?;
        let (mut run, end) = run.destroy()?;
        run.judge(&end);
        Ok(run.finish())
    }

    /// Takes the room for the fingerprints now, so that other disks of a batch cannot use it up in mid-run.
    fn reserve(&self, bytes: u64) -> Result<Option<File>> {
        let reserve = || state::reserve(&self.reports.state.for_fingerprints(), bytes);
        (bytes > 0).then(reserve).transpose().map_err(|_| preflight::no_room(self.reports, bytes))
    }
}

/// Names the backing files that an earlier erase detached, and notes those that this one will.
fn recall_backing_files(draft: &mut Draft, journal: &mut Journal) {
    let backing = draft.report.disk.files.iter().filter(|file| file.role == FileRole::Backing);
    let attached: Vec<_> = backing.map(|file| file.path.clone()).collect();
    journal.backing_files.retain(|path| !attached.contains(path));
    for path in &journal.backing_files {
        draft.limit(format!(
            "The backing file {} is not erased with this image. An earlier erase, which did not \
             pass, cut the image's tie to it.",
            text::printable(path)
        ));
    }
    journal.backing_files.extend(attached);
}

fn first_record(attempt: &dyn Attempt, options: &EraseOptions) -> Erase {
    let (disk, offer) = (attempt.found(), attempt.offer());
    Erase {
        method: offer.method,
        performed_by: offer.method.performer(disk),
        category: None,
        intercepted: offer.intercepted,
        commands: Vec::new(),
        sectors_written: 0,
        sectors_read: 0,
        witnesses: WitnessCount { examined: Some(0), ..WitnessCount::default() },
        technique: None,
        requested_method: (!offer.intercepted).then_some(options.request.method),
        bytes_overwritten: None,
        unwritable: Vec::new(),
    }
}
