//! Erase a disk, then prove it by reading it back.
//!
//! A [`Target`] can be inspected, verified or erased, and gives the [`Plan`] of an erase. A run
//! gives a [`Report`], which is also signed and stored. [`check`] reads a stored report back, and
//! says whether to believe it. Serving disks and passwords belong to the `nullproof` program and
//! its control channel.
//!
//! The default features `server` and `tui` add only commands of that program. The third, `render`,
//! also lets [`Target::report_to`] draw certificates.
//!
//! ```no_run
#![doc = include_str!("../docs/library.rs")]
//! ```

// What only a feature that is off would use stays in the source, and the linker drops it.
#![cfg_attr(
    not(all(feature = "render", feature = "server", feature = "tui")),
    allow(dead_code, irrefutable_let_patterns, unused_imports)
)]

mod base;
mod cli;
mod drive;
mod emulate;
mod finding;
mod job;
mod library;
mod report;
mod sanitize;
#[cfg(feature = "server")]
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
pub use finding::{Unreached, UnseenStorage};
pub use job::Step;
pub use library::{Plan, SignedReport, Target, check};
pub use report::{Certificate, Machine, Report, Tool, Verdict};
pub use sanitize::{Category, DiskKey, Erase, Method, Performer, Technique, WitnessCount};
pub use store::{DiskFile, FileRole, Format, Kind, Leftovers, StoredHashes};
#[cfg(fuzzing)]
pub use testing::fuzz::Target as FuzzTarget;
pub use verify::{
    Allocated, Digest, Finding, FindingKind, Gap, Mode, Pattern, Run, Sample, Verification,
};
pub use wire::ata::Security;
