//! One run: journal, erase, verify, report. The command line and the server both call this.

pub mod check;
mod checkpoint;
mod draft;
mod erase;
mod events;
mod filing;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod journal;
mod look;
mod read_back;
mod recover;
mod state;

mod verify;

pub use events::{Event, Observer, Step};
pub use filing::{Destination, Filed, Filing, Signing, history};
pub use journal::{check_beneath, is_quarantined};
pub use look::{EraseOptions, Proposal, inspect, propose};
pub use recover::{forget_checkpoint, recover, release};
pub use state::{StateDir, disk_key};
pub use verify::VerifyOptions;

use crate::base::{Error, Result};
use crate::drive::Drive;

/// A run on one drive. Its methods return `Err` only when they have changed nothing; from the
/// first change on, every ending is a report.
pub struct Job<'a> {
    pub id: String,
    pub drive: &'a dyn Drive,
    pub filing: &'a Filing,
    pub observer: &'a dyn Observer,
}

/// A name for a run and its report.
pub fn new_id() -> Result<String> {
    crate::base::random_bytes::<8>().map(hex::encode).map_err(no_randomness)
}

/// How a run ends if it panics.
pub fn crashed() -> Error {
    Error::inconclusive("the run crashed", "run `nullproof recover`, and report this bug")
}

fn no_randomness(error: std::io::Error) -> Error {
    Error::refused(
        format!("the kernel gave no random bytes: {error}"),
        "allow the getrandom system call",
    )
}
