//! A store in memory, for tests.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::RwLock;

use super::{
    Blocks, Contents, DiskFile, Format, Kind, Leftovers, Origin, OverwriteLog, Progress, Purpose,
    Store, WriteCount, Zeroing,
};
use crate::finding::{Limit, StorageLimit};

pub struct Memory {
    pub bytes: RwLock<Vec<u8>>,
    /// Set by each [`Store::drop_caches`].
    pub caches_dropped: AtomicBool,
    origin: Origin,
    overwrite_log: OverwriteLog,
}

impl Memory {
    pub fn new(bytes: Vec<u8>) -> Arc<Self> {
        Self::with_origin(bytes, |origin| origin)
    }

    /// One that passes for another medium.
    pub fn with_origin(bytes: Vec<u8>, disguise: impl FnOnce(Origin) -> Origin) -> Arc<Self> {
        let origin = Origin {
            format: Some(Format::Raw),
            ..Origin::elsewhere(Kind::Image, "memory".into(), "memory", "MEMORY".into())
        };
        let origin = disguise(origin);
        let (caches_dropped, overwrite_log) = Default::default();
        Arc::new(Self { bytes: RwLock::new(bytes), caches_dropped, origin, overwrite_log })
    }

    fn change(&self, range: Range<u64>, change: impl FnOnce(&mut [u8])) -> io::Result<()> {
        let mut bytes = self.bytes.write();
        change(
            bytes
                .get_mut(range.start as usize..range.end as usize)
                .ok_or(io::ErrorKind::InvalidInput)?,
        );
        Ok(())
    }
}

/// Every other page acts as if it were not cached, so that callers take both of their paths.
fn check_cached(offset: u64) -> io::Result<()> {
    if offset & 4096 == 0 { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
}

impl Blocks for Memory {
    fn size(&self) -> u64 {
        self.bytes.read().len() as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let range = offset as usize..offset as usize + buffer.len();
        buffer.copy_from_slice(self.bytes.read().get(range).ok_or(io::ErrorKind::InvalidInput)?);
        Ok(())
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.change(offset..offset + data.len() as u64, |bytes| bytes.copy_from_slice(data))
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_cached(offset).and_then(|()| self.read_at(buffer, offset))
    }

    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        check_cached(offset).and_then(|()| self.write_at(data, offset))
    }

    fn write_zeroes(&self, range: Range<u64>, _: Zeroing) -> io::Result<()> {
        self.change(range, |bytes| bytes.fill(0))
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Store for Memory {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        if !progress(0, range.end - range.start) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        self.overwrite_log.wrote(range.end - range.start);
        self.change(range.clone(), |bytes| match contents.generator() {
            None => bytes.fill(0),
            Some(generate) => generate(range.start, bytes),
        })
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    fn reclaim(&self, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn limits(&self, _: Purpose) -> Vec<Limit> {
        Vec::new()
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.caches_dropped.store(true, SeqCst);
        self.flush()
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        Ok(())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {}

    fn is_in_memory(&self) -> bool {
        false
    }

    fn uses_page_cache(&self) -> bool {
        false
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        Ok(WriteCount::Unobservable(StorageLimit::WritesUnseen("nothing counts them").into()))
    }

    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
