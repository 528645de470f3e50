//! What every store can do beyond reading and writing.

use std::any::Any;
use std::fs::File;
use std::io;
use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Blocks, Contents, DiskFile, Origin, OverwriteLog, Progress};
use crate::finding::Limit;

/// What a run does to a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// An erase and its read-back.
    Erase,
    ReadBack,
}

/// What a container file holds beside the guest's view and its own live metadata.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Leftovers {
    /// The size of the container file.
    pub file_bytes: u64,
    /// Bytes of the file that were read back.
    pub bytes_read: u64,
    /// Non-zero bytes that the guest cannot see: snapshots, freed and leaked clusters.
    pub residue_bytes: u64,
}

/// What shows a write to a medium. Two values differ if anyone wrote in between.
#[derive(Clone, Debug, PartialEq)]
pub enum WriteCount {
    /// The times of the files that hold the medium. They also hold from one open to the next.
    FileTimes(String),
    /// The kernel's count for a block device, and the times of any file that holds it.
    Counted { sectors: u64, file_times: Option<String> },
    /// The same, with times that may miss a write. A change shows one, but no change shows
    /// nothing, as [`Store::limits`] says.
    Partial { sectors: u64, file_times: String },
    /// Nothing shows it. The report says so.
    Unobservable(Limit),
}

impl WriteCount {
    /// Times that show every write, also between two opens.
    pub fn file_times(&self) -> Option<&str> {
        self.stamp().filter(|_| !matches!(self, Self::Partial { .. }))
    }

    /// Times of any worth. Where they differ between two opens, someone wrote.
    pub fn stamp(&self) -> Option<&str> {
        match self {
            Self::FileTimes(times) | Self::Partial { file_times: times, .. } => Some(times),
            Self::Counted { file_times, .. } => file_times.as_deref(),
            Self::Unobservable(_) => None,
        }
    }

    fn sectors(&self) -> Option<u64> {
        match self {
            Self::Counted { sectors, .. } | Self::Partial { sectors, .. } => Some(*sectors),
            Self::FileTimes(_) | Self::Unobservable(_) => None,
        }
    }

    /// What shows a write to either of two media.
    pub fn and(self, other: Self) -> Self {
        let both = [&self, &other];
        if let Some(blind) = both.into_iter().find(|it| matches!(it, Self::Unobservable(_))) {
            return blind.clone();
        }
        let sectors = both.into_iter().filter_map(Self::sectors).reduce(u64::wrapping_add);
        let times = Vec::from_iter(both.into_iter().filter_map(Self::stamp)).join(" on ");
        match (sectors, both.iter().all(|it| it.file_times().is_some())) {
            (None, _) => Self::FileTimes(times),
            (Some(sectors), true) => Self::Counted { sectors, file_times: Some(times) },
            (Some(sectors), _) if times.is_empty() => Self::Counted { sectors, file_times: None },
            (Some(sectors), _) => Self::Partial { sectors, file_times: times },
        }
    }
}

/// What a verdict needs of the bytes of any disk. No method has a default, so that no kind of disk
/// can lack a guarantee in silence.
pub trait Store: Blocks + Any {
    fn origin(&self) -> &Origin;

    /// An image's files as they are now. Serving makes them grow, and an erase drops some.
    fn files(&self) -> Vec<DiskFile>;

    /// Destroys `range` where it physically lies, then syncs. Stopping it gives `Interrupted`.
    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()>;

    /// What [`Self::overwrite`] has physically written, and failed to write.
    fn overwrite_log(&self) -> &OverwriteLog;

    /// Flushes, then forgets what the host has cached under any name that shares these bytes.
    fn drop_caches(&self) -> io::Result<()>;

    /// The same for a drive that is flushed by its own command: only the host's caches.
    fn drop_page_caches(&self) -> io::Result<()>;

    /// Makes the kernel forget partitions that an erase has removed.
    fn reread_partitions(&self) -> io::Result<()>;

    /// The run is to stop: calls that are waiting for a silent peer soon fail as `Stopped`.
    /// Later calls work as before. This one never waits.
    fn stop_waiting(&self);

    /// Whether the page cache is all the medium there is, so that no read waits.
    fn is_in_memory(&self) -> bool;

    /// Whether clients' transfers go through the page cache. Prefetched reads and writes then
    /// gain nothing from a thread each. It never waits.
    fn uses_page_cache(&self) -> bool;

    /// Why this store takes no witnesses, completing "because …". Its overwrite must then read
    /// back every byte of its files.
    fn why_no_witnesses(&self) -> Option<&'static str>;

    /// Hands a range that is known to hold zeros back to the host.
    fn reclaim(&self, range: Range<u64>) -> io::Result<()>;

    /// What such a run does not reach, for the plan and the report.
    fn limits(&self, purpose: Purpose) -> Vec<Limit>;

    /// Reads back the part of a container file that the guest's view does not cover. `None` for
    /// a store that has none. Stopping it gives `Interrupted`.
    fn leftovers(&self, progress: Progress<'_>) -> io::Result<Option<Leftovers>>;

    /// Taken before and after a read-back, during which we write nothing. What another program
    /// has left in a cache counts too. An error is a doubt.
    fn writes_by_others(&self) -> io::Result<WriteCount>;

    /// Fails if the medium is no longer the one that was opened: resized, deleted or replaced.
    fn check_unchanged(&self) -> io::Result<()>;

    /// The open block device, if the store is one.
    fn device(&self) -> Option<&File>;
}
