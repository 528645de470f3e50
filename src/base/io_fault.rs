//! What went wrong with a transfer or a command, as a kind that callers match on.

use std::ops::Range;
use std::{fmt, io};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoFault {
    /// The user asked the run to stop.
    Stopped,
    /// The whole target is gone, so trying other sectors is pointless.
    Lost,
    /// The target serves no data in its present state: it is locked, sanitizing or read-only.
    Shut,
    /// The request was lost or damaged on its way. The same request may work if it is sent again.
    Transport,
    /// Some sector of the request is bad. `at` is the offset of the first, if the drive named it.
    Media { at: Option<u64> },
    /// Every write was taken, but the flush after them failed.
    Unflushed,
    /// The storage beneath the target is full.
    NoRoom,
    /// The target does not take this request at all.
    Unsupported,
}

#[derive(Debug)]
struct Described {
    fault: IoFault,
    words: String,
    /// Where the unreadable bytes are known to end.
    until: Option<u64>,
}

impl IoFault {
    /// An error that says nothing more specific counts as a bad sector somewhere in the request.
    pub fn of(error: &io::Error) -> Self {
        use io::ErrorKind::*;
        if let Some(described) = error.get_ref().and_then(|inner| inner.downcast_ref::<Described>())
        {
            return described.fault;
        }
        match (error.kind(), error.raw_os_error()) {
            (Interrupted, _) => Self::Stopped,
            (NotConnected | UnexpectedEof, _) | (_, Some(libc::ENODEV | libc::ENXIO)) => Self::Lost,
            (PermissionDenied | ReadOnlyFilesystem, _) => Self::Shut,
            (TimedOut, _) | (_, Some(libc::ENOLINK)) => Self::Transport,
            (StorageFull | QuotaExceeded | FileTooLarge, _) => Self::NoRoom,
            (Unsupported, _) => Self::Unsupported,
            _ => Self::Media { at: None },
        }
    }

    /// An error of this kind that reads as `words`.
    pub fn error(self, words: impl Into<String>) -> io::Error {
        let kind = match self {
            Self::Stopped => io::ErrorKind::Interrupted,
            Self::Lost => io::ErrorKind::NotConnected,
            Self::Shut => io::ErrorKind::PermissionDenied,
            Self::NoRoom => io::ErrorKind::StorageFull,
            Self::Unsupported => io::ErrorKind::Unsupported,
            Self::Transport | Self::Media { .. } | Self::Unflushed => io::ErrorKind::Other,
        };
        io::Error::new(kind, Described { fault: self, words: words.into(), until: None })
    }

    /// Bad sectors that a copy is known to lack, so that none of them need be tried.
    pub fn absent(bytes: Range<u64>, words: &str) -> io::Error {
        let (fault, until) = (Self::Media { at: Some(bytes.start) }, Some(bytes.end));
        io::Error::other(Described { fault, words: words.into(), until })
    }

    /// The bytes of an error that [`Self::absent`] made.
    pub fn absent_bytes(error: &io::Error) -> Option<Range<u64>> {
        match error.get_ref()?.downcast_ref()? {
            &Described { fault: Self::Media { at }, until, .. } => Some(at?..until?),
            _ => None,
        }
    }

    /// Whether the target is sick, but may still take other writes.
    pub fn is_sickness(self) -> bool {
        matches!(self, Self::Media { .. } | Self::Unflushed)
    }

    /// Marks the error of the flush that ends an overwrite.
    pub fn of_last_flush(error: io::Error) -> io::Error {
        match Self::of(&error) {
            Self::Media { .. } | Self::Transport => Self::Unflushed.error(error.to_string()),
            _ => error,
        }
    }

    /// `Ok` while the run may go on.
    pub fn unless_stopped(go_on: bool) -> io::Result<()> {
        if go_on { Ok(()) } else { Err(Self::Stopped.error("it was stopped")) }
    }
}

impl fmt::Display for Described {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.words)
    }
}

impl std::error::Error for Described {}
