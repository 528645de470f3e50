//! How a run shows its progress and learns that it should stop.

use serde::{Deserialize, Serialize};

use super::StoredReport;
use super::draft::Draft;
use crate::base::{Error, IoFault, Result};

/// A stage of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Step {
    /// Reverting an Opal drive with its PSID.
    Revert,
    /// Opening the hidden areas.
    Open,
    /// Fingerprinting sectors before an erase that may leave random contents.
    Fingerprint,
    /// Setting the temporary password.
    Authenticate,
    /// Writing the witnesses.
    Plant,
    /// The drive is erasing itself.
    Erase,
    /// The host is writing zeros.
    Overwrite,
    /// Follows `overwrite` at once, if that writes the patterns of `--passes`.
    Passes,
    /// Reading back.
    Verify,
    /// Putting limits back and storing the report.
    Finish,
}

impl Step {
    /// Refuses to stop a step that cannot be stopped safely.
    pub(crate) fn check_cancellable(self) -> Result<()> {
        if self != Self::Erase {
            return Ok(());
        }
        Err(Error::refused(
            "the drive is erasing itself, and only a reset can stop that, which would leave it half erased and locked",
            "wait for it; the read-back that follows can be stopped",
        ))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Event {
    Step {
        step: Step,
    },
    Progress {
        bytes_done: u64,
        bytes_total: u64,
    },
    /// The drive is at work and does not say how far it is.
    Waiting {
        elapsed_seconds: u64,
        estimate_seconds: Option<u64>,
    },
}

/// What a run would report if it went no further.
#[derive(Clone)]
pub struct SoFar {
    pub(super) draft: Draft,
    /// The drive is at its own erase, which a stop must wait for.
    pub(super) drive_is_erasing: bool,
}

pub trait Observer: Sync {
    fn event(&self, event: Event);

    /// Asked wherever stopping is safe.
    fn cancelled(&self) -> bool;

    /// The disk is changing, or has changed: what clients know of it is void.
    fn committed(&self) {}

    /// The read-back so far, in the form of a report's `map`.
    fn map(&self, _map: String) {}

    fn so_far(&self, _record: SoFar) {}

    /// Asked once, at the end. `false` if the run's report has been filed for it.
    fn may_file(&self) -> bool {
        true
    }

    fn filed(&self, _report: &StoredReport) {}

    /// Whether someone else wrote to the disk during the read-back.
    fn disturbed(&self) -> bool {
        false
    }
}

impl dyn Observer + '_ {
    pub(super) fn step(&self, step: Step) {
        tracing::debug!(?step);
        self.event(Event::Step { step });
    }

    /// Announces a step, and fails if the run should stop before it.
    pub(super) fn begin(&self, step: Step) -> std::io::Result<()> {
        self.step(step);
        IoFault::unless_stopped(!self.cancelled())
    }

    /// Reports progress, and says whether to go on.
    pub(super) fn progress(&self, bytes_done: u64, bytes_total: u64) -> bool {
        self.event(Event::Progress { bytes_done, bytes_total });
        !self.cancelled()
    }
}
