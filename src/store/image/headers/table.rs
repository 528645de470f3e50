//! The tables by which an image finds its blocks.

use std::io;

use super::fields::{le32, le64};
use crate::store::Blocks;
use crate::store::image::padded::bytes_at;

const ENTRIES_AT_ONCE: u64 = 1 << 18;

/// A list of where the blocks of a stretch of the disk are stored.
pub struct Table {
    pub at: u64,
    /// 4 or 8.
    pub entry_bytes: u64,
    pub block_bytes: u64,
    /// The last block may need less room than the others.
    pub disk_bytes: u64,
}

impl Table {
    /// Whether the table and each of its blocks lie in `file`. `place` gives an entry's offset, if
    /// it has one.
    pub fn fits(&self, file: &dyn Blocks, place: impl Fn(u64) -> Option<u64>) -> io::Result<bool> {
        self.all(file, |entry, bytes| {
            Ok(place(entry).is_none_or(|at| at.saturating_add(bytes) <= file.size()))
        })
    }

    /// Whether the table lies in `file`, and `holds` for each entry and the length of its block.
    pub fn all(
        &self,
        file: &dyn Blocks,
        holds: impl Fn(u64, u64) -> io::Result<bool>,
    ) -> io::Result<bool> {
        let Self { at, entry_bytes, block_bytes, disk_bytes } = *self;
        let count = disk_bytes.div_ceil(block_bytes.max(1));
        if at.saturating_add(count.saturating_mul(entry_bytes)) > file.size() {
            return Ok(false);
        }
        for first in (0..count).step_by(ENTRIES_AT_ONCE as usize) {
            let length = ENTRIES_AT_ONCE.min(count - first) * entry_bytes;
            let entries = bytes_at(file, at + first * entry_bytes, length)?;
            // Most of a large table is one entry over and over, for blocks that were never written.
            let width = entry_bytes as usize;
            let is_uniform = entries[width..] == entries[..entries.len() - width];
            let entries = if is_uniform { &entries[..width] } else { &entries };
            for (entry, index) in entries.chunks(width).zip(first..) {
                let entry = if entry_bytes == 8 { le64(entry, 0) } else { le32(entry, 0).into() };
                if !holds(entry, block_bytes.min(disk_bytes - index * block_bytes))? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
