//! The part of the drive's state that every read and write consults, kept free of locks.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

use crate::wire::ata::Command;

/// Why the medium is out of reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Barrier {
    Locked = 1,
    Sanitizing,
    SanitizeFailed,
}

#[derive(Default)]
pub struct MediaAccess {
    visible_bytes: AtomicU64,
    barrier: AtomicU8,
    /// The opcode of the last command, if that one succeeded and opens a pair; otherwise 0.
    opener: AtomicU8,
}

/// The command that came directly before.
#[derive(Clone, Copy)]
pub struct Previous(u8);

impl Previous {
    pub fn was(self, command: Command) -> bool {
        self.0 == command.encode().command
    }
}

impl MediaAccess {
    pub fn publish(&self, visible_bytes: u64, barrier: Option<Barrier>) {
        self.visible_bytes.store(visible_bytes, Release);
        self.barrier.store(barrier.map_or(0, |barrier| barrier as u8), Release);
    }

    pub fn visible_bytes(&self) -> u64 {
        self.visible_bytes.load(Acquire)
    }

    /// Notes that `command` succeeded.
    pub fn record(&self, command: &Command) {
        use Command::{ErasePrepare, ReadNativeMax};
        if matches!(command, ErasePrepare | ReadNativeMax(_)) {
            self.opener.store(command.encode().command, Relaxed);
        }
    }

    /// Ends any pair that is open. It writes only then, so that I/O threads share the cache line.
    pub fn take_previous(&self) -> Previous {
        Previous(if self.opener.load(Relaxed) == 0 { 0 } else { self.opener.swap(0, Relaxed) })
    }

    /// Lets a media access through, or says why not.
    pub fn admit(&self, range: &Range<u64>) -> io::Result<()> {
        self.take_previous();
        let denied = |why| Err(io::Error::new(ErrorKind::PermissionDenied, why));
        match self.barrier.load(Acquire) {
            0 if range.start <= range.end && range.end <= self.visible_bytes() => Ok(()),
            0 => Err(io::Error::new(ErrorKind::InvalidInput, "the range is past the drive's end")),
            code if code == Barrier::Locked as u8 => denied("the drive is locked"),
            code if code == Barrier::Sanitizing as u8 => denied("the drive is sanitizing"),
            _ => denied("the drive's last SANITIZE failed"),
        }
    }
}
