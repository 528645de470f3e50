//! Where a VHDX has data, which QEMU does not tell. The bytes themselves still come from QEMU.
//!
//! See "Block allocation table (BAT) region" in libvhdi's description of VHDX.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::base::units::{GIB, MIB};
use crate::store::blocks::pieces;
use crate::store::image::headers::vhdx::block_table_offset;
use crate::store::image::padded::extents_stored_at;
use crate::store::{Blocks, Extent};

/// After each such part of the disk the table has one entry that is not a block's. This is
/// the size for 512-byte sectors, the only ones that QEMU opens.
const CHUNK_BYTES: u64 = 4 * GIB;
const ENTRY_BYTES: u64 = 8;
const STATE_MASK: u64 = 0b111;
/// Not present, undefined, zero and unmapped. QEMU reads them all as zeros.
const EMPTY_STATES: Range<u64> = 0..4;
const FULLY_PRESENT: u64 = 6;

/// The block allocation table of an image that QEMU has opened to read. QEMU has then checked the
/// region table, and found no log that is yet to be replayed.
pub struct BlockTable {
    file: Arc<dyn Blocks>,
    offset: u64,
    block_bytes: u64,
}

impl BlockTable {
    pub fn find(file: Arc<dyn Blocks>, block_bytes: u64) -> io::Result<Self> {
        let is_block_size = block_bytes.is_power_of_two() && (MIB..GIB).contains(&block_bytes);
        match block_table_offset(&*file)
            .ok()
            .filter(|offset| *offset < file.size() && is_block_size)
        {
            Some(offset) => Ok(Self { file, offset, block_bytes }),
            None => Err(io::Error::other("its block allocation table is damaged")),
        }
    }

    /// See [`Blocks::extents`].
    pub fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        let Some(in_chunk) = pieces(range.clone(), CHUNK_BYTES).next() else {
            return Ok(vec![Extent { range, hole: false }]);
        };
        let (first, last) =
            (in_chunk.start / self.block_bytes, (in_chunk.end - 1) / self.block_bytes);
        let index = first + in_chunk.start / CHUNK_BYTES;
        let mut table = vec![0; ((last - first + 1) * ENTRY_BYTES) as usize];
        self.file.read_back(&mut table, self.offset + index * ENTRY_BYTES)?;
        let entries = table.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let mut extents = Vec::new();
        for (block, entry) in pieces(in_chunk, self.block_bytes).zip(entries) {
            let found = match entry & STATE_MASK {
                FULLY_PRESENT => {
                    let stored_at =
                        (entry / MIB * MIB).saturating_add(block.start % self.block_bytes);
                    extents_stored_at(&*self.file, stored_at, block.clone(), limit)?
                }
                state => vec![Extent { range: block.clone(), hole: EMPTY_STATES.contains(&state) }],
            };
            let is_whole = found.last().is_some_and(|last| last.range.end == block.end);
            found.into_iter().for_each(|it| Extent::append(&mut extents, it.range, it.hole));
            if !is_whole || extents.len() > limit {
                break;
            }
        }
        extents.truncate(limit.max(1));
        Ok(extents)
    }
}
