//! What every store can do beyond reading and writing.

use std::fs::File;
use std::io;
use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Blocks, Contents, DiskFile, Origin, OverwriteLog, Progress};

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

pub trait Store: Blocks {
    fn origin(&self) -> &Origin;

    /// An image's files as they are now. Serving makes them grow, and an erase drops some.
    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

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
    fn drop_caches(&self) -> io::Result<()> {
        self.flush()
    }

    /// The same for a drive that is flushed by its own command: only the host's caches.
    fn drop_page_caches(&self) -> io::Result<()> {
        Ok(())
    }

    /// Makes the kernel forget partitions that an erase has removed.
    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    /// The run is to stop: calls that are waiting for a silent peer soon fail as `Stopped`.
    /// Later calls work as before.
    fn stop_waiting(&self) {}

    /// Whether the page cache is all the medium there is, so that no read waits.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// Whether clients' transfers go through the page cache. Prefetched reads and writes then
    /// gain nothing from a thread each. It never waits.
    fn uses_page_cache(&self) -> bool {
        false
    }

    /// Why this store takes no witnesses, completing "because …". Its overwrite must then read
    /// back every byte of its files.
    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    /// Hands a range that is known to hold zeros back to the host.
    fn reclaim(&self, range: Range<u64>) -> io::Result<()>;

    /// What such a run does not reach, as sentences for the plan and the report.
    fn limits(&self, purpose: Purpose) -> Vec<String>;

    /// Reads back the part of a container file that the guest's view does not cover. `None` for
    /// a store that has none. Stopping it gives `Interrupted`.
    fn leftovers(&self, _progress: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    /// A value that differs after any write to the medium, where the host keeps one.
    fn change_stamp(&self) -> Option<String> {
        None
    }

    /// A count that grows with each write to a block device, for as long as it is attached.
    fn sectors_changed(&self) -> Option<u64> {
        None
    }

    /// Fails if the medium is no longer the one that was opened: resized, deleted or replaced.
    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }

    /// The open block device, if the store is one.
    fn device(&self) -> Option<&File> {
        None
    }
}
