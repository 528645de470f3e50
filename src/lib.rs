//! Erase a disk, then prove it by reading it back.
//!
//! A [`Target`] can be inspected, verified or erased. The last two give a [`Report`], which is
//! also signed and stored. Serving disks, passwords and rendering belong to the `nullproof`
//! program and its control channel.
//!
//! ```
#![doc = include_str!("../docs/library.rs")]
//! ```

mod ata;
mod base;
mod cli;
mod drive;
mod erase;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod job;
mod library;
mod report;
mod scsi;
mod serve;
#[cfg(test)]
mod simulation;
mod store;
mod sys;
mod verify;

pub use ata::Security;
pub use base::{Error, ErrorKind};
#[doc(hidden)]
pub use cli::run_command_line;
pub use drive::{CommandRecord, Disk};
pub use erase::{Category, Erase, Method, Performer, WitnessCount};
#[cfg(fuzzing)]
pub use fuzz::Target as FuzzTarget;
pub use library::Target;
pub use report::{Certificate, Report, Tool, Verdict};
pub use store::{Format, Kind, Leftovers};
pub use verify::{Gap, Mode, Run, Sample, Verification};
