//! A disk in segment files, as a store.

use std::fs::File;
use std::io;
use std::ops::Range;

use super::files::Files;
use crate::finding::{EvidenceLimit, Limit};
use crate::store::blocks::{check_range, check_writable, span};
use crate::store::raw::{Raw, Read};
use crate::store::{
    Blocks, Contents, DiskFile, Extent, Leftovers, Origin, OverwriteLog, Progress, Purpose, Store,
    WriteCount, Zeroing,
};

/// Where a disk's bytes are in its files. No range is empty or passes the end.
pub trait Layout: Send + Sync + 'static {
    fn size(&self) -> u64;

    fn read(&self, files: &Files, read: Read, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    fn extents(&self, files: &Files, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>>;

    /// Forgets whatever it keeps of earlier reads.
    fn forget(&self);
}

pub struct Set<L> {
    files: Files,
    layout: L,
    remarks: Vec<EvidenceLimit>,
    overwrite_log: OverwriteLog,
}

impl<L: Layout> Set<L> {
    pub fn new(files: Files, layout: L, remarks: Vec<EvidenceLimit>) -> Self {
        Self { files, layout, remarks, overwrite_log: OverwriteLog::default() }
    }

    fn read(&self, read: Read, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size())?;
        if buffer.is_empty() { Ok(()) } else { self.layout.read(&self.files, read, buffer, offset) }
    }
}

impl<L: Layout> Blocks for Set<L> {
    fn size(&self) -> u64 {
        self.layout.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(Raw::read_at, buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(Raw::read_back, buffer, offset)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        check_writable(false)
    }

    fn write_zeroes(&self, _: Range<u64>, _: Zeroing) -> io::Result<()> {
        check_writable(false)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        check_range(&range, self.size())?;
        if range.is_empty() {
            return Ok(vec![Extent { range, hole: false }]);
        }
        self.layout.extents(&self.files, range, limit)
    }
}

impl<L: Layout> Store for Set<L> {
    fn origin(&self) -> &Origin {
        &self.files.origin
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

    fn overwrite(&self, _: Range<u64>, _: Contents<'_>, _: Progress<'_>) -> io::Result<()> {
        check_writable(false)
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.layout.forget();
        self.files.drop_caches(Raw::drop_caches)
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        self.layout.forget();
        self.files.drop_caches(Raw::drop_page_caches)
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {}

    fn is_in_memory(&self) -> bool {
        self.files.first().is_some_and(Raw::is_in_memory)
    }

    fn uses_page_cache(&self) -> bool {
        false
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        Some("evidence is never written")
    }

    fn reclaim(&self, _: Range<u64>) -> io::Result<()> {
        check_writable(false)
    }

    fn limits(&self, _: Purpose) -> Vec<Limit> {
        self.remarks.iter().cloned().map(Limit::from).chain(self.files.limits()).collect()
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        self.files.writes_by_others()
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.files.check_unchanged()
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
