//! A table of chunks. Its entries stay in the file, and are read as they are needed.

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use super::chunk::Chunk;
use super::fields::{CHECKSUM_BYTES, bytes, damaged, number};
use crate::store::Blocks;
use crate::store::blocks::pieces;
use crate::store::raw::{Raw, Read};

const CHECKED_AT_ONCE: u64 = 256 << 10;
// "Table entry" of E01
const IS_COMPRESSED: u64 = 1 << 31;
// "Chunk data flags" of Ex01
const COMPRESSED: u64 = 1;
const CHECKSUMMED: u64 = 2;
const PATTERN: u64 = 4;

pub enum Entries {
    /// E01: offsets from `base`. A chunk ends where the next starts, and the last where the
    /// table's own `section` starts, or ends if the chunks are in it.
    Offsets { base: u64, section: Range<u64>, has_checksum: bool },
    /// Ex01: an offset, a size and flags.
    Flagged,
}

pub struct Table {
    pub segment: usize,
    /// Counted from the start of the disk.
    pub chunks: Range<u64>,
    at: u64,
    /// Where a second copy of the entries is.
    pub mirror: Option<u64>,
    entries: Entries,
    /// Once it is known: the copy that agrees with its checksum, if any does.
    intact: Mutex<Option<Option<u64>>>,
}

impl Table {
    /// The `entries` start `at` this byte of `file`.
    pub fn new(
        file: &Raw,
        segment: usize,
        chunks: Range<u64>,
        at: u64,
        entries: Entries,
    ) -> io::Result<Self> {
        let table = Self { segment, chunks, at, mirror: None, entries, intact: Mutex::default() };
        if at + table.bytes() > file.size() { Err(damaged("it is cut short")) } else { Ok(table) }
    }

    fn entry_bytes(&self) -> u64 {
        if matches!(self.entries, Entries::Flagged) { 16 } else { 4 }
    }

    fn bytes(&self) -> u64 {
        (self.chunks.end - self.chunks.start) * self.entry_bytes()
    }

    pub fn forget(&self) {
        *self.intact.lock() = None;
    }

    /// Where these of its chunks are. `None` if the table is damaged.
    pub fn find(
        &self,
        file: &Raw,
        read: Read,
        wanted: Range<u64>,
    ) -> io::Result<Option<Vec<Chunk>>> {
        let Some(at) = self.intact_copy(file)? else { return Ok(None) };
        let (width, with_next) = (self.entry_bytes(), self.chunks.end.min(wanted.end + 1));
        let mut entries = vec![0; ((with_next - wanted.start) * width) as usize];
        read(file, &mut entries, at + (wanted.start - self.chunks.start) * width)?;
        let starts = (0..wanted.end - wanted.start).map(|index| (index * width) as usize);
        Ok(Some(starts.map(|start| self.entries.first_of(&entries[start..])).collect()))
    }

    /// A damaged entry could lead to another chunk that is intact, such as one of zeros.
    fn intact_copy(&self, file: &Raw) -> io::Result<Option<u64>> {
        let mut intact = self.intact.lock();
        if intact.is_none() {
            *intact = Some(match self.mirror {
                _ if self.is_intact(file, self.at)? => Some(self.at),
                Some(mirror) if self.is_intact(file, mirror)? => Some(mirror),
                _ => None,
            });
        }
        Ok(intact.flatten())
    }

    fn is_intact(&self, file: &Raw, at: u64) -> io::Result<bool> {
        if matches!(self.entries, Entries::Offsets { has_checksum: false, .. }) {
            return Ok(true);
        }
        let (mut sum, end) = (simd_adler32::Adler32::new(), at + self.bytes());
        for piece in pieces(at..end, CHECKED_AT_ONCE) {
            sum.write(&bytes(file, piece.start, piece.end - piece.start)?);
        }
        Ok(bytes(file, end, CHECKSUM_BYTES)? == sum.finish().to_le_bytes())
    }
}

impl Entries {
    /// `entries` holds the next one too, unless the first is the table's last.
    fn first_of(&self, entries: &[u8]) -> Chunk {
        let Self::Offsets { base, section, .. } = self else {
            let (at, flags) = (number(entries, 0, 8), number(entries, 12, 4));
            let stored = at..at.saturating_add(number(entries, 8, 4));
            return match (flags & COMPRESSED != 0, flags & PATTERN != 0) {
                (true, true) => Chunk::Pattern(at.to_le_bytes()),
                (true, false) => Chunk::Compressed(stored),
                _ if flags & CHECKSUMMED != 0 => Chunk::Checksummed(stored),
                _ => Chunk::Bare(stored),
            };
        };
        let offset = |at| base.saturating_add(number(entries, at, 4) & !IS_COMPRESSED);
        let end = match offset(0) {
            _ if entries.len() > 4 => offset(4),
            start if start < section.start => section.start,
            _ => section.end,
        };
        match number(entries, 0, 4) & IS_COMPRESSED {
            0 => Chunk::Checksummed(offset(0)..end),
            _ => Chunk::Compressed(offset(0)..end),
        }
    }
}
