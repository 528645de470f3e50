//! How an erase tells of its progress, and of its end.

use std::io;
use std::time::Duration;

/// Follows an erase.
pub trait Watcher: Sync {
    /// A temporary password is about to be set. Fails if the run should stop instead.
    fn authenticating(&self) -> io::Result<()>;
    /// `done` of `total` bytes are erased. Returning `false` stops an erase that the host does.
    fn progress(&self, done: u64, total: u64) -> bool;
    /// The drive is at work and does not say how far it is.
    fn waiting(&self, elapsed: Duration);
}

/// How an erase ended.
#[derive(Debug)]
pub enum EraseEnd {
    /// The drive, or the host, claims to have erased everything.
    Done,
    /// The run ended before the erasing command.
    Unsent(io::Error),
    /// The drive turned the erasing command down, so it erased nothing.
    Rejected(io::Error),
    /// The erase went wrong or was stopped, and may have done part of its work.
    Broken(io::Error),
}

impl EraseEnd {
    pub fn error(&self) -> Option<&io::Error> {
        match self {
            Self::Done => None,
            Self::Unsent(error) | Self::Rejected(error) | Self::Broken(error) => Some(error),
        }
    }

    pub fn erased_nothing(&self) -> bool {
        matches!(self, Self::Unsent(_) | Self::Rejected(_))
    }
}
