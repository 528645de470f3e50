//! Cleaning up after an erase that was interrupted or did not pass.

use super::checkpoint::Checkpoint;
use super::journal::Journal;
use super::{Filed, Filing, StateDir, look, new_id};
use crate::base::{Error, Result};
use crate::drive::{Disk, Drive, Link, set_max};
use crate::erase::security;
use crate::report::{Report, Verdict};

/// What `recover` found and did.
pub struct Recovery {
    pub removed_password: bool,
    pub restored_limit: bool,
    /// The report of the interrupted erase.
    pub filed: Option<Filed>,
    pub quarantined: bool,
}

/// Removes the temporary password, puts back a lifted HPA and files the interrupted run's report.
/// It works without a journal too, since a live system loses its own at a power cut.
pub fn recover(drive: &dyn Drive, filing: &Filing) -> Result<Recovery> {
    let mut link = Link::new(drive);
    let disk = look::survey(&mut link)?.disk;
    let mut journal = Journal::load(&filing.state, &disk);
    let removed_password = disk.security.enabled;
    if removed_password {
        if disk.security.frozen {
            let remedy =
                "unplug and replug its power, or suspend to RAM and wake, then run this again";
            return Err(Error::refused(
                "the drive's security is frozen, so its password cannot be removed",
                remedy,
            ));
        }
        security::check_attempts(&disk.security)?;
        security::unlock(&mut link, None).map_err(|error| {
            Error::refused(error.cause(), "remove it with `nullproof ata TARGET disable-password`")
        })?;
        security::remove_temporary(&mut link).map_err(|error| {
            Error::failed(
                format!("cannot remove the temporary password: {error}"),
                "power-cycle the drive and try again",
            )
        })?;
    }
    let restored_limit =
        journal.unfinished.as_ref().is_some_and(|report| restore_limit(&mut link, &report.disk));
    let unchanged = journal.clone();
    journal.temporary_password = false;
    let filed = file_unfinished(filing, &mut journal)?;
    if journal != unchanged {
        journal.save(&filing.state, &disk).map_err(|error| {
            let unusable = filing.state.unusable(error);
            Error::failed(unusable.cause(), unusable.remedy())
        })?;
    }
    Ok(Recovery { removed_password, restored_limit, filed, quarantined: journal.quarantined })
}

/// Puts back the HPA of the disk as it was `found`, if only a volatile lift differs.
fn restore_limit(link: &mut Link, found: &Disk) -> bool {
    look::survey(link).is_ok_and(|now| {
        now.identify.has_hpa()
            && now.disk.native_sectors == found.native_sectors
            && now.disk.visible_sectors > found.visible_sectors
            && set_max(link, now.identify.width(), found.visible_sectors, false).is_ok()
    })
}

/// Files the report of the erase that `journal` shows was cut short, and takes it out.
pub(super) fn file_unfinished(filing: &Filing, journal: &mut Journal) -> Result<Option<Filed>> {
    let Some(draft) = journal.unfinished.take() else { return Ok(None) };
    let report = Report {
        // The run may have filed a report under its own name just before it died.
        id: new_id()?,
        verdict: Verdict::Inconclusive,
        reasons: vec![format!(
            "Erase {} was interrupted; this report was made from its journal.",
            draft.id
        )],
        finished: crate::base::now(),
        ..draft
    };
    Ok(Some(filing.in_state_only().file(report)))
}

/// Lifts a quarantine. Says whether there was one.
pub fn release(state: &StateDir, disk: &Disk) -> Result<bool> {
    let journal = Journal::load(state, disk);
    if journal.quarantined {
        Journal { quarantined: false, suspects: Vec::new(), ..journal }
            .save(state, disk)
            .map_err(|error| state.unusable(error))?;
    }
    Ok(journal.quarantined)
}

/// Call this before anything may write to `disk`, so that no read-back resumes over the change.
pub fn forget_checkpoint(state: &StateDir, disk: &Disk) -> Result<()> {
    Checkpoint::remove(state, disk).map_err(|error| state.unusable(error))
}
