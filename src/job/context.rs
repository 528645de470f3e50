//! What every step of a run has at hand.

use super::draft::Draft;
use super::{Observer, ReportStore, StoredReport};
use crate::base::{Error, Result};
use crate::finding::Doubt;
use crate::sanitize::OpenDisk;

/// A run on one disk. Its methods return `Err` only when they have changed nothing; from the
/// first change on, every ending is a report.
pub struct Job<'a> {
    pub id: String,
    pub disk: &'a OpenDisk,
    pub reports: &'a ReportStore,
    pub observer: &'a dyn Observer,
}

impl Job<'_> {
    /// Stores the run's report, unless a stop has given up on the run and filed one for it.
    pub(super) fn file(&self, mut draft: Draft) -> StoredReport {
        if self.observer.may_file() {
            return self.reports.file(draft, &|| !self.observer.cancelled());
        }
        draft.findings.doubt(Doubt::DiskHung);
        StoredReport::unsigned(draft.conclude())
    }
}

pub(super) fn stopped_early() -> Error {
    Error::refused("the run was stopped before it began", "run it again")
}

/// A name for a run and its report.
pub fn new_id() -> Result<String> {
    crate::base::random_bytes::<8>().map(hex::encode).map_err(no_randomness)
}

pub(super) fn no_randomness(error: std::io::Error) -> Error {
    Error::refused(
        format!("the kernel gave no random bytes: {error}"),
        "allow the getrandom system call",
    )
}
