//! The byte-level interface shared by stores and drives.

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use crate::base::IoFault;
use crate::base::units::MIB;

/// The most that is written at once.
pub const PIECE_BYTES: u64 = 2 * MIB;
/// How many extents to ask for at once, on a walk through a whole range.
pub const EXTENT_BATCH: usize = 1024;

/// Is told how many bytes of how many are done, and answers whether to go on.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) -> bool + Sync);

/// A run of bytes that is all data or all hole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub range: Range<u64>,
    /// The range occupies no storage and reads as zeros.
    pub hole: bool,
}

impl Extent {
    /// Adds a run to the end of a list, joining it to the last one if they are alike.
    pub(super) fn append(extents: &mut Vec<Self>, range: Range<u64>, hole: bool) {
        match extents.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.hole == hole => last.range.end = range.end,
            _ => extents.push(Self { range, hole }),
        }
    }
}

/// How to make a range read as zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Zeroing {
    /// Leave the range allocated, even where it is a hole now.
    pub allocate: bool,
    /// Blocks may go back to the host with their data still in them. Without this, whatever
    /// holds data is overwritten in place, so that a later erase misses nothing.
    pub punch: bool,
    /// Fail with `Unsupported`, changing nothing, unless this beats writing the zeros.
    pub fast_only: bool,
}

/// Fixed-size, byte-addressed storage that many threads use at once.
///
/// Every call transfers all of its range or fails; a range past the end is `InvalidInput`.
/// Offsets and buffers need no alignment, though aligned ones are faster.
pub trait Blocks: Send + Sync {
    /// The size in bytes. For a drive, what its present limit lets the host see.
    fn size(&self) -> u64;

    /// Reads for a client. Caches may answer.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Reads for evidence: from the medium, past the page cache. Earlier writes are seen.
    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;

    /// `read_at`, or `WouldBlock` if that might have to wait for a device.
    fn read_now(&self, _buffer: &mut [u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    /// `write_at`, on the same terms. After `WouldBlock` nothing has changed.
    fn write_now(&self, _data: &[u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    /// Starts to bring `range` into the page cache, if there is one. It is only a hint.
    fn prefetch(&self, _range: Range<u64>) {}

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()>;

    /// Makes every finished write durable. After one failure it never succeeds again, because
    /// the kernel drops the pages that it could not write.
    fn flush(&self) -> io::Result<()>;

    /// Whether a finished write is known to this process alone, so that a kill would lose it.
    fn has_unsaved_writes(&self) -> bool {
        false
    }

    /// Describes the start of `range` with one to `limit` adjacent extents, none past its end.
    /// When in doubt a range is data.
    fn extents(&self, range: Range<u64>, _limit: usize) -> io::Result<Vec<Extent>> {
        Ok(vec![Extent { range, hole: false }])
    }
}

/// Cuts `range` at every multiple of `size`, so that all but its ends are aligned.
pub fn pieces(mut range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let piece = range.start..(range.start / size + 1).saturating_mul(size).min(range.end);
        range.start = piece.end;
        Some(piece).filter(|piece| !piece.is_empty())
    })
}

pub fn is_zeros(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROS.len()).all(|page| *page == ZEROS[..page.len()])
}

/// The bytes that a transfer covers. One that overflows ends past any store.
pub fn span(offset: u64, buffer: &[u8]) -> Range<u64> {
    offset..offset.saturating_add(buffer.len() as u64)
}

pub fn check_range(range: &Range<u64>, size: u64) -> io::Result<()> {
    if range.start <= range.end && range.end <= size {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::InvalidInput, "the range is past the end of the disk"))
}

pub fn check_writable(writable: bool) -> io::Result<()> {
    if writable { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EROFS)) }
}

pub(super) fn resized(then: u64, now: u64) -> io::Error {
    IoFault::Lost.error(format!("its size changed from {then} to {now} bytes"))
}

/// Zeroes `range` with ordinary writes.
pub fn write_plain_zeros(blocks: &dyn Blocks, range: Range<u64>) -> io::Result<()> {
    let zeros = vec![0; (range.end - range.start).min(PIECE_BYTES) as usize];
    pieces(range, PIECE_BYTES).try_for_each(|piece| {
        blocks.write_at(&zeros[..(piece.end - piece.start) as usize], piece.start)
    })
}

/// Zeroes what in `range` does not read as zeros, so that thin storage beneath gives no new block.
pub fn zero_data(blocks: &dyn Blocks, range: Range<u64>) -> io::Result<()> {
    const PAGE: u64 = 4096;
    let mut buffer = vec![0; (range.end - range.start).min(PIECE_BYTES) as usize];
    for piece in pieces(range, PIECE_BYTES) {
        let within =
            |it: &Range<u64>| (it.start - piece.start) as usize..(it.end - piece.start) as usize;
        // A write may well mend what cannot be read.
        let is_read = blocks.read_at(&mut buffer[within(&piece)], piece.start).is_ok();
        let mut runs = Vec::new();
        for page in pieces(piece.clone(), PAGE) {
            let is_blank = is_read && is_zeros(&buffer[within(&page)]);
            Extent::append(&mut runs, page, is_blank);
        }
        runs.into_iter()
            .filter(|it| !it.hole)
            .try_for_each(|it| write_plain_zeros(blocks, it.range))?;
    }
    Ok(())
}

/// Makes a failed flush final. Flushes take turns, because the kernel tells only one of several
/// callers about a failure.
#[derive(Default)]
pub(super) struct FlushGuard(Mutex<Option<(io::ErrorKind, String)>>);

impl FlushGuard {
    pub fn run(&self, flush: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut failure = self.0.lock();
        if let Some((kind, why)) = &*failure {
            return Err(io::Error::new(*kind, format!("an earlier flush failed: {why}")));
        }
        flush().inspect_err(|error| *failure = Some((error.kind(), error.to_string())))
    }
}
