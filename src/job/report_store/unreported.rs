//! Keeps on record the runs that have no report: refusals, and erases that have not ended.

use std::collections::HashSet;
use std::io;

use super::signing::FOLDER;
use super::store::ReportStore;
use crate::base::{Error, ErrorKind, Obstacle, Result, durable};
use crate::drive::Disk;
use crate::job::StateDir;
use crate::job::journal::unfinished_reports;
use crate::report::{Entry, History, Note, Report, Subject, Summary};

/// A run that was turned down.
pub struct Refusal<'a> {
    /// The name of its job, if it had one.
    pub id: Option<&'a str>,
    pub is_erase: bool,
    pub disk: Subject,
    pub error: &'a Error,
}

impl Refusal<'_> {
    /// Whether `error` leaves undone what the user has asked for and confirmed.
    pub fn is_told_by(error: &Error) -> bool {
        error.kind() != ErrorKind::Inconclusive
            && !error.passes_over()
            && error.obstacle() != Some(Obstacle::NotConfirmed)
    }
}

impl ReportStore {
    /// Enters it in the history, and leaves a note among the user's reports.
    pub fn record_refusal(&self, refusal: &Refusal) {
        let Some(run) = self.note_refusal(refusal) else { return };
        let (name, history) = (run.location.clone(), History::of_state(self.state.path()));
        if let Err(error) = self.state.folder(FOLDER).and_then(|_| history.append(run)) {
            tracing::warn!("the refusal of {name} could not be entered in the history: {error}");
        }
    }

    /// Only leaves the note, as when a server keeps the history.
    pub fn note_refusal(&self, Refusal { id, is_erase, disk, error }: &Refusal) -> Option<Summary> {
        let fresh = || crate::base::random_bytes::<8>().map(hex::encode).ok();
        let id = id.map(String::from).or_else(fresh)?;
        let run = Summary::of_refusal(id, disk, &self.certificate, error);
        let run = Summary { refused_read_back: !is_erase, ..run };
        self.leave_note(run.clone());
        Some(run)
    }

    /// Leaves a note that stays until the erase has a report beside it.
    pub fn note_beginning(&self, id: &str, disk: &Disk) {
        self.leave_note(Summary::of_beginning(id.into(), disk, &self.certificate));
    }

    /// For an erase that has changed nothing after all.
    pub(in crate::job) fn take_back_note(&self, id: &str) {
        [&self.destination, &self.archive].into_iter().for_each(|place| place.remove_note(id));
    }

    fn leave_note(&self, run: Summary) {
        let note = Note::of(run);
        for place in [&self.destination, &self.archive] {
            let Some(path) = place.note_path(&note.run.id) else { continue };
            let write = || durable::replace(&path, &note.to_file(), durable::SHARED);
            if let Err(error) = place.prepare().map_err(io::Error::other).and_then(|()| write()) {
                tracing::debug!("cannot write {path:?}: {error}");
            }
        }
    }
}

/// The erases that the journals of `state` hold and `entries` do not, the oldest first.
pub fn unfinished(state: &StateDir, entries: &[Entry]) -> Result<Vec<Report>> {
    let mut reports = unfinished_reports(state)?;
    if !reports.is_empty() {
        let ended: HashSet<_> = entries.iter().map(|entry| &entry.run.id).collect();
        reports.retain(|report| !ended.contains(&report.id));
    }
    reports.sort_by_key(Report::moment);
    Ok(reports)
}
