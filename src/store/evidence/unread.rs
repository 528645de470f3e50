//! A copy of a disk, in which what the imager could not read stays unreadable.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::base::IoFault;
use crate::finding::{EvidenceLimit, Limit};
use crate::store::blocks::{check_writable, span};
use crate::store::{
    Blocks, Contents, DiskFile, Extent, Leftovers, Origin, OverwriteLog, Progress, Purpose, Store,
    WriteCount, Zeroing,
};

/// They take 16 MiB.
pub const MOST_AREAS: usize = 1 << 20;

struct PartlyRead {
    copy: Arc<dyn Store>,
    /// Ascending and apart. They may pass the end of the copy.
    unread: Vec<Range<u64>>,
    limits: Vec<EvidenceLimit>,
}

/// `copy` without the `unread` bytes, which `source` lists, in any order.
pub fn without(
    copy: Arc<dyn Store>,
    mut unread: Vec<Range<u64>>,
    source: String,
    remark: Option<EvidenceLimit>,
) -> Arc<dyn Store> {
    unread.retain(|area| !area.is_empty());
    unread.sort_unstable_by_key(|area| area.start);
    unread.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    let never_read = unread.first().map(|first| EvidenceLimit::NeverRead {
        source,
        bytes: unread.iter().map(|area| area.end - area.start).sum(),
        first: first.start / u64::from(copy.origin().sector_size),
    });
    Arc::new(PartlyRead { copy, unread, limits: remark.into_iter().chain(never_read).collect() })
}

impl PartlyRead {
    /// The first unread part of `range`.
    fn first_in(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let area = self.unread.get(self.unread.partition_point(|area| area.end <= range.start))?;
        Some(area.start.max(range.start)..area.end.min(range.end)).filter(|part| !part.is_empty())
    }

    fn check(&self, range: Range<u64>) -> io::Result<()> {
        let absent = |part| Err(IoFault::absent(part, "the imager did not read it"));
        self.first_in(&range).map_or(Ok(()), absent)
    }
}

impl Blocks for PartlyRead {
    fn size(&self) -> u64 {
        self.copy.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.check(span(offset, buffer))?;
        self.copy.read_at(buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.check(span(offset, buffer))?;
        self.copy.read_back(buffer, offset)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        check_writable(false)
    }

    fn write_zeroes(&self, _: Range<u64>, _: Zeroing) -> io::Result<()> {
        check_writable(false)
    }

    fn flush(&self) -> io::Result<()> {
        self.copy.flush()
    }

    /// An imager leaves a hole where it could not read, and that is no promise of zeros.
    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        match self.first_in(&range) {
            Some(part) if part.start == range.start => {
                Ok(vec![Extent { range: part, hole: false }])
            }
            Some(part) => self.copy.extents(range.start..part.start, limit),
            None => self.copy.extents(range, limit),
        }
    }
}

impl Store for PartlyRead {
    fn origin(&self) -> &Origin {
        self.copy.origin()
    }

    fn files(&self) -> Vec<DiskFile> {
        self.copy.files()
    }

    fn overwrite(&self, _: Range<u64>, _: Contents<'_>, _: Progress<'_>) -> io::Result<()> {
        check_writable(false)
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        self.copy.overwrite_log()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.copy.drop_caches()
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        self.copy.drop_page_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {
        self.copy.stop_waiting()
    }

    fn is_in_memory(&self) -> bool {
        self.copy.is_in_memory()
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

    fn limits(&self, purpose: Purpose) -> Vec<Limit> {
        self.limits.iter().cloned().map(Limit::from).chain(self.copy.limits(purpose)).collect()
    }

    fn leftovers(&self, progress: Progress<'_>) -> io::Result<Option<Leftovers>> {
        self.copy.leftovers(progress)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        self.copy.writes_by_others()
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.copy.check_unchanged()
    }

    fn device(&self) -> Option<&File> {
        self.copy.device()
    }
}
