//! The ways in which a command can end without an answer from the drive.

use std::{fmt, io};

use crate::base::IoFault;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The kernel no longer has the disk.
    Gone,
    /// The drive was looked for and not found. This says so, and what to do.
    Lost(String),
    /// The kernel gave up waiting, and reset the drive.
    TimedOut,
    /// The command or its answer went astray. The drive may have been reset.
    Link(String),
    /// The adapter's answer has no registers, or only some, and would have none next time either.
    Incomplete(&'static str),
    /// The adapter turned the command down unsent.
    Rejected(String),
    /// The adapter reports a bad sector in its own terms, without the drive's registers.
    BadSector,
    /// We lack the privilege to send it.
    Forbidden,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gone => "the drive is gone",
            Self::TimedOut => "the drive did not answer in time, so the kernel reset it",
            Self::Lost(words) | Self::Link(words) | Self::Rejected(words) => words,
            Self::Incomplete(words) => words,
            Self::BadSector => "the adapter reports a bad sector",
            Self::Forbidden => "the kernel does not permit it",
        })
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        let fault = match failure {
            Failure::Gone | Failure::Lost(_) => IoFault::Lost,
            Failure::TimedOut | Failure::Link(_) => IoFault::Transport,
            Failure::Incomplete(_) | Failure::Rejected(_) => IoFault::Unsupported,
            Failure::BadSector => IoFault::Media { at: None },
            Failure::Forbidden => IoFault::Shut,
        };
        fault.error(failure.to_string())
    }
}
