//! Erase a disk, then prove it by reading it back.
//!
//! A [`Target`] can be inspected, verified or erased. The last two give a [`Report`], which is
//! also signed and stored. Serving disks, passwords and rendering belong to the `nullproof`
//! program and its control channel.
//!
//! ```
#![doc = include_str!("../docs/library.rs")]
//! ```

mod base;
mod cli;
mod drive;
mod emulate;
mod job;
mod library;
mod report;
mod sanitize;
mod serve;
mod store;
mod sys;
#[cfg(any(test, fuzzing))]
mod testing;
mod verify;
mod wire;

pub use base::{Error, ErrorKind, Obstacle};
#[doc(hidden)]
pub use cli::run_command_line;
pub use drive::nvme::NvmeDetails;
pub use drive::{CommandRecord, Disk, Health, HealthStatus, Protocol};
pub use library::Target;
pub use report::{Certificate, Machine, Report, Tool, Verdict};
pub use sanitize::{Category, Erase, Method, Performer, Technique, WitnessCount};
pub use store::{DiskFile, FileRole, Format, Kind, Leftovers};
#[cfg(fuzzing)]
pub use testing::fuzz::Target as FuzzTarget;
pub use verify::{Allocated, Finding, FindingKind, Gap, Mode, Run, Sample, Verification};
pub use wire::ata::Security;
