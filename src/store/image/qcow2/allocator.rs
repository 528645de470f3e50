//! Hands out clusters, and keeps each refcount on the medium at or above its cluster's uses.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::mem::offset_of;
use std::ops::Range;
use std::sync::Arc;

use super::header::{Fields, Header, MAX_REFCOUNT_TABLE_BYTES};
use super::tables::{RefcountBlock, entries, write_entries};
use crate::base::IoFault;
use crate::store::raw::Raw;
use crate::store::{Blocks, Store};

/// Bounds the memory of the list of free clusters. Past it, the refcounts are searched again.
const MAX_FREED: usize = 1 << 20;

pub struct Allocator {
    file: Arc<Raw>,
    header: Header,
    /// The refcount table: the offset of the block in each slot, or 0.
    table: Vec<u64>,
    table_offset: u64,
    /// The header still names an earlier table.
    table_moved: bool,
    /// Slots that are empty in the table on the medium.
    new_slots: Vec<u64>,
    blocks: HashMap<u64, RefcountBlock>,
    changed: BTreeSet<u64>,
    /// No cluster before this one is free, but for those in `freed`.
    cursor: u64,
    freed: BTreeSet<u64>,
    /// Bytes that the tables in memory no longer use, though those on the medium may.
    unused: Vec<Range<u64>>,
}

impl Allocator {
    /// The refcounts must have been checked.
    pub fn read(file: Arc<Raw>, header: Header) -> io::Result<Self> {
        let table_offset = header.fields.refcount_table_offset.get();
        let clusters = u64::from(header.fields.refcount_table_clusters.get());
        Ok(Self {
            table: entries(&file, table_offset, clusters * header.cluster_bytes() / 8)?,
            table_offset,
            table_moved: false,
            new_slots: Vec::new(),
            blocks: HashMap::new(),
            changed: BTreeSet::new(),
            cursor: 0,
            freed: BTreeSet::new(),
            unused: Vec::new(),
            file,
            header,
        })
    }

    /// The offset of a cluster that nothing uses, in memory or on the medium.
    pub fn allocate(&mut self) -> io::Result<u64> {
        let per_block = RefcountBlock::capacity(&self.header);
        if let Some(cluster) = self.freed.pop_first() {
            self.block(cluster / per_block)?.set(cluster % per_block, 1);
            self.changed.insert(cluster / per_block);
            return self.place(cluster, 1);
        }
        loop {
            let (slot, from) = (self.cursor / per_block, self.cursor % per_block);
            match self.table.get(slot as usize) {
                None => self.grow_table()?,
                Some(0) => self.add_block(slot)?,
                Some(_) => {}
            }
            let block = self.block(slot)?;
            if let Some(index) = (from..per_block).find(|index| block.get(*index) == 0) {
                self.cursor = slot * per_block + index;
                let offset = self.place(self.cursor, 1)?;
                self.block(slot)?.set(index, 1);
                self.changed.insert(slot);
                self.cursor += 1;
                return Ok(offset);
            }
            if !self.changed.contains(&slot) {
                self.blocks.remove(&slot);
            }
            self.cursor = (slot + 1) * per_block;
        }
    }

    /// The offset of `count` clusters from `first`, if the medium can hold them.
    fn place(&self, first: u64, count: u64) -> io::Result<u64> {
        let cluster = self.header.cluster_bytes();
        if self.file.device().is_some() && (first + count) * cluster > self.file.size() {
            return Err(IoFault::NoRoom.error("the image has filled its device; extend that"));
        }
        Ok(first * cluster)
    }

    fn block(&mut self, slot: u64) -> io::Result<&mut RefcountBlock> {
        Ok(match self.blocks.entry(slot) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(RefcountBlock::read(
                &self.file,
                &self.header,
                self.table[slot as usize],
            )?),
        })
    }

    /// A new block lies in the first cluster that it counts, so it depends on no other block.
    fn add_block(&mut self, slot: u64) -> io::Result<()> {
        let offset = self.place(slot * RefcountBlock::capacity(&self.header), 1)?;
        let mut block = RefcountBlock::empty(&self.header);
        block.set(0, 1);
        self.file.write_growing(&block.bytes, offset)?;
        self.blocks.insert(slot, block);
        self.table[slot as usize] = offset;
        self.new_slots.push(slot);
        Ok(())
    }

    /// Puts a table of twice the size just past all that the old one can count, after the blocks
    /// that count it and themselves.
    fn grow_table(&mut self) -> io::Result<()> {
        let (cluster, old_slots) = (self.header.cluster_bytes(), self.table.len() as u64);
        let per_block = RefcountBlock::capacity(&self.header);
        let table_clusters = (2 * old_slots * 8).min(MAX_REFCOUNT_TABLE_BYTES) / cluster;
        let blocks = table_clusters.div_ceil(per_block - 1);
        let (slots, used) = (table_clusters * cluster / 8, blocks + table_clusters);
        if old_slots + blocks > slots {
            return Err(IoFault::NoRoom.error("the image's refcount table is at QEMU's limit"));
        }
        let start = self.place(old_slots * per_block, used)?;
        self.table.resize(slots as usize, 0);
        for number in 0..blocks {
            let mut block = RefcountBlock::empty(&self.header);
            (0..per_block.min(used.saturating_sub(number * per_block)))
                .for_each(|index| block.set(index, 1));
            let slot = old_slots + number;
            self.table[slot as usize] = start + number * cluster;
            self.blocks.insert(slot, block);
            self.changed.insert(slot);
        }
        self.free_later(self.table_offset..self.table_offset + old_slots * 8);
        (self.table_offset, self.table_moved) = (start + blocks * cluster, true);
        Ok(())
    }

    /// Takes one use off each cluster of `bytes`, once no table on the medium has that use.
    pub fn free_later(&mut self, bytes: Range<u64>) {
        self.unused.push(bytes);
    }

    /// Takes one use off each cluster of `bytes`, which no table on the medium has.
    pub fn free_now(&mut self, bytes: Range<u64>) -> io::Result<()> {
        let (size, per_block) =
            (self.header.cluster_bytes(), RefcountBlock::capacity(&self.header));
        for cluster in bytes.start / size..bytes.end.div_ceil(size) {
            let block = self.block(cluster / per_block)?;
            block.decrement(cluster % per_block);
            // A snapshot may still use it.
            if block.get(cluster % per_block) == 0 && cluster < self.cursor {
                self.freed.insert(cluster);
            }
            self.changed.insert(cluster / per_block);
        }
        if self.freed.len() > MAX_FREED {
            self.cursor = std::mem::take(&mut self.freed).pop_first().unwrap_or(0);
        }
        Ok(())
    }

    pub fn has_changes(&self) -> bool {
        !(self.changed.is_empty() && self.new_slots.is_empty() && self.unused.is_empty())
    }

    /// Makes every allocation durable, and with that all that was written to the new clusters.
    pub fn commit_allocations(&mut self) -> io::Result<()> {
        self.write_blocks()?;
        if self.table_moved {
            write_entries(&self.file, self.table_offset, &self.table)?;
        }
        self.file.flush()?;
        if self.table_moved {
            // The two fields are neighbours, so one write switches both.
            let clusters = (self.table.len() as u64 * 8 / self.header.cluster_bytes()) as u32;
            let fields = [&self.table_offset.to_be_bytes()[..], &clusters.to_be_bytes()].concat();
            self.file.write_at(&fields, offset_of!(Fields, refcount_table_offset) as u64)?;
        } else if self.new_slots.is_empty() {
            return Ok(());
        } else {
            for slot in self.new_slots.iter().copied() {
                let entry = self.table[slot as usize];
                write_entries(&self.file, self.table_offset + slot * 8, &[entry])?;
            }
        }
        self.file.flush()?;
        self.table_moved = false;
        self.new_slots.clear();
        Ok(())
    }

    /// To be called when the tables on the medium are those in memory.
    pub fn commit_frees(&mut self) -> io::Result<()> {
        if self.unused.is_empty() {
            return Ok(());
        }
        std::mem::take(&mut self.unused).into_iter().try_for_each(|bytes| self.free_now(bytes))?;
        self.write_blocks()?;
        self.file.flush()
    }

    fn write_blocks(&mut self) -> io::Result<()> {
        for (slot, block) in self.blocks.iter().filter(|(slot, _)| self.changed.contains(slot)) {
            self.file.write_growing(&block.bytes, self.table[*slot as usize])?;
        }
        self.changed.clear();
        let at_cursor = self.cursor / RefcountBlock::capacity(&self.header);
        self.blocks.retain(|slot, _| *slot == at_cursor);
        Ok(())
    }
}
