//! What every step of a run has at hand.

use super::{Observer, ReportStore};
use crate::base::{Error, Result};
use crate::sanitize::Sanitizer;

/// A run on one disk. Its methods return `Err` only when they have changed nothing; from the
/// first change on, every ending is a report.
pub struct Job<'a> {
    pub id: String,
    pub sanitizer: &'a dyn Sanitizer,
    pub reports: &'a ReportStore,
    pub observer: &'a dyn Observer,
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
