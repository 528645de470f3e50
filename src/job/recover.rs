//! Cleaning up after an erase that was interrupted or did not pass.

use super::checkpoint::Checkpoint;
use super::draft::Draft;
use super::journal::{Journal, Lift, unfinished_elsewhere};
use super::{ReportStore, StateDir, StoredReport, new_id};
use crate::base::{Error, Result};
use crate::drive::Disk;
use crate::finding::{Doubt, Limit};
use crate::report::{History, Report, Summary};
use crate::sanitize::{OpenDisk, Recovery};
use crate::store::Origin;

/// What `recover` found and did.
pub struct Recovered {
    pub on_drive: Recovery,
    /// The report of the interrupted erase.
    pub stored: Option<StoredReport>,
    pub quarantined: bool,
    /// Targets that share bytes with this one, and have an unfinished erase of their own.
    pub elsewhere: Vec<String>,
}

/// Takes back what an interrupted erase left on the drive, and files that run's report.
pub fn recover(open: &OpenDisk, reports: &ReportStore) -> Result<Recovered> {
    let (origin, disk) = (open.origin(), open.describe()?);
    let mut journal = Journal::load(&reports.state, origin, &disk)?;
    if journal.unfinished.is_some() {
        reports.check(origin).and_then(|()| reports.prepare())?;
    }
    let on_drive = open.recover(&journal.undo())?;
    let unchanged = journal.clone();
    (journal.temporary_password, journal.opened) = (false, None);
    if let Some(report) = &mut journal.unfinished {
        // What was stated when the erase began stands. The rest can be stated now.
        report.certificate = report.certificate.clone().over(&reports.certificate)?;
    }
    let stored = file_unfinished(reports, &mut journal)?;
    if journal != unchanged {
        journal.save(&reports.state, origin, &disk).map_err(|error| {
            let unusable = reports.state.unusable(error);
            Error::failed(unusable.cause(), unusable.remedy())
        })?;
    }
    let elsewhere = unfinished_elsewhere(&reports.state, origin, &disk)?;
    Ok(Recovered { on_drive, stored, quarantined: journal.quarantined, elsewhere })
}

/// Files the report of the erase that `journal` shows was cut short, and takes it out.
pub(super) fn file_unfinished(
    reports: &ReportStore,
    journal: &mut Journal,
) -> Result<Option<StoredReport>> {
    // A run that was stopped while its disk hung, or that died at its very end, has its report.
    let Some(report) = journal.unfinished.take().filter(|report| !reports.has(&report.id)) else {
        return Ok(None);
    };
    let made_from_journal = Doubt::MadeFromJournal(report.id.clone());
    // The history may have an entry under the run's own name.
    let mut draft = Draft::of(Report { id: new_id()?, ..report });
    draft.findings.doubt(made_from_journal);
    draft.findings.limit(Limit::RecordEndsAtJournal);
    Ok(Some(reports.file(draft, &|| true)))
}

/// Lifts a quarantine, once that is in the history. Says whether there was one.
pub fn release(state: &StateDir, origin: &Origin, disk: &Disk) -> Result<bool> {
    let journal = Journal::load(state, origin, disk)?;
    let quarantined = journal.quarantined;
    if quarantined {
        History::of_state(state.path())
            .append(Summary::of_release(new_id()?, disk))
            .map_err(|error| state.unusable(error))?;
        journal.lift(state, origin, disk, Lift::Released).map_err(|error| state.unusable(error))?;
    }
    Ok(quarantined)
}

/// Call this before anything may write to `disk`, so that no read-back resumes over the change.
pub fn forget_checkpoint(state: &StateDir, disk: &Disk) -> Result<()> {
    Checkpoint::remove(state, disk).map_err(|error| state.unusable(error))
}
