//! What a target gives back besides a report.

use std::path::PathBuf;

use crate::drive::Disk;
use crate::finding::Unreached;
use crate::job::{Proposal, StoredReport};
use crate::report::Report;
use crate::sanitize::{Category, Method};
use crate::verify::Mode;

/// What an erase would do, for a person to confirm.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The disk as it was found.
    pub disk: Disk,
    /// The method that would be used. It is never [`Method::Auto`].
    pub method: Method,
    /// What a pass would earn, if anything.
    pub category: Option<Category>,
    /// How much would be read back.
    pub mode: Mode,
    /// What would be done, as sentences.
    pub steps: Vec<String>,
    /// The parts of the disk that the erase would not reach.
    pub unreached: Vec<Unreached>,
    /// What the run could not show. It ends with the warnings.
    pub limits: Vec<String>,
    /// What the person should know before confirming.
    pub warnings: Vec<String>,
}

/// A report as it was signed and stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SignedReport {
    /// The report. **Look at its verdict.**
    pub report: Report,
    /// The exact bytes that were signed. Keep these: the same report in other JSON does not check.
    pub bytes: Vec<u8>,
    /// Their SSH signature, as its `.sig` file has it. `None` if no key could be had, and the run
    /// has then not passed.
    pub signature: Option<String>,
    /// The copy of [`report_to`](crate::Target::report_to), or else the state folder's. `None` if
    /// it could be stored nowhere, and the run has then not passed.
    pub path: Option<PathBuf>,
}

impl Plan {
    pub(super) fn of(proposal: Proposal) -> Self {
        let Proposal { disk, method, category, mode, steps, unreached, limits, warnings, .. } =
            proposal;
        Self { disk, method, category, mode, steps, unreached, limits, warnings }
    }
}

impl SignedReport {
    pub(super) fn of(stored: &StoredReport) -> Self {
        let StoredReport { report, bytes, signature, path } = stored.clone();
        Self { report, bytes, signature, path }
    }
}
