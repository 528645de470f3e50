//! The L1 and L2 tables of a plain image, with the changes that the file does not have yet.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, ErrorKind::WouldBlock};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::header::Header;
use super::tables::{
    ENTRY_OFFSET, ENTRY_UNSHARED, L2_COMPRESSED, L2_READS_AS_ZEROS, entries, misplaced,
    write_entries,
};
use crate::base::units::MIB;
use crate::store::Blocks;
use crate::store::raw::Raw;

/// Bounds the unchanged L2 tables in memory, and likewise the changed ones.
const CACHE_BYTES: u64 = 32 * MIB;

/// Where a run of the guest's disk comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The container, at this offset. `shared` with a snapshot, it must not be written.
    File { offset: u64, shared: bool },
    /// The compressed cluster of this L2 entry.
    Compressed(u64),
    /// A flag, which may hide a cluster.
    ZeroFlag,
    /// The backing file, or else zeros.
    Unallocated,
}

pub struct ClusterMap {
    file: Arc<Raw>,
    header: Header,
    l1: Vec<u64>,
    /// L2 tables are known by their index in L1.
    unchanged: Mutex<HashMap<usize, Arc<Vec<u64>>>>,
    changed: BTreeMap<usize, ChangedTable>,
    moved: BTreeSet<usize>,
}

struct ChangedTable {
    entries: Arc<Vec<u64>>,
    span: Range<usize>,
}

impl ClusterMap {
    pub fn read(file: Arc<Raw>, header: Header) -> io::Result<Self> {
        let count = header.size().div_ceil(header.bytes_per_l2());
        let l1 = entries(&file, header.fields.l1_offset.get(), count)?;
        let (unchanged, changed, moved) = Default::default();
        Ok(Self { file, header, l1, unchanged, changed, moved })
    }

    /// The indexes in L1 and in L2 for a guest offset.
    fn indexes(&self, guest: u64) -> (usize, usize) {
        let per_l2 = self.header.bytes_per_l2();
        ((guest / per_l2) as usize, (guest % per_l2 / self.header.cluster_bytes()) as usize)
    }

    pub fn l1_entry(&self, guest: u64) -> u64 {
        self.l1[self.indexes(guest).0]
    }

    pub fn l2_entry(&self, guest: u64) -> io::Result<u64> {
        Ok(self.l2_table(guest)?[self.indexes(guest).1])
    }

    /// The table that maps `guest`; an empty one if there is none.
    pub fn l2_table(&self, guest: u64) -> io::Result<Arc<Vec<u64>>> {
        let (index, cluster) = (self.indexes(guest).0, self.header.cluster_bytes());
        if let Some(table) = self.table_in_memory(guest) {
            return Ok(table);
        }
        let table = Arc::new(match self.l1[index] & ENTRY_OFFSET {
            0 => vec![0; cluster as usize / 8],
            offset if self.is_cluster(offset) => entries(&self.file, offset, cluster / 8)?,
            offset => return Err(misplaced("L2 table", offset)),
        });
        self.remember(index, table.clone());
        Ok(table)
    }

    fn table_in_memory(&self, guest: u64) -> Option<Arc<Vec<u64>>> {
        let index = self.indexes(guest).0;
        let changed = self.changed.get(&index).map(|table| table.entries.clone());
        changed.or_else(|| self.unchanged.lock().get(&index).cloned())
    }

    fn remember(&self, index: usize, table: Arc<Vec<u64>>) {
        let mut unchanged = self.unchanged.lock();
        if unchanged.len() as u64 * self.header.cluster_bytes() >= CACHE_BYTES {
            let any = unchanged.keys().next().copied();
            any.map(|any| unchanged.remove(&any));
        }
        unchanged.insert(index, table);
    }

    /// A last cluster may be cut short, but one that is missing is not zeros.
    fn is_cluster(&self, offset: u64) -> bool {
        offset < self.file.size() && offset.is_multiple_of(self.header.cluster_bytes())
    }

    /// The source of the start of `range`, and the part of `range` that it serves.
    pub fn locate(&self, range: &Range<u64>) -> io::Result<(Source, Range<u64>)> {
        self.locate_in(range, || self.l2_table(range.start))
    }

    /// [`Self::locate`], or `WouldBlock` if that takes a table from the file.
    pub fn locate_now(&self, range: &Range<u64>) -> io::Result<(Source, Range<u64>)> {
        self.locate_in(range, || Ok(self.table_in_memory(range.start).ok_or(WouldBlock)?))
    }

    fn locate_in(
        &self,
        range: &Range<u64>,
        table: impl FnOnce() -> io::Result<Arc<Vec<u64>>>,
    ) -> io::Result<(Source, Range<u64>)> {
        let (cluster, per_l2) = (self.header.cluster_bytes(), self.header.bytes_per_l2());
        let (l1_index, l2_index) = self.indexes(range.start);
        let l1_entries = &self.l1[l1_index..=self.indexes(range.end - 1).0];
        let empty = l1_entries.iter().take_while(|entry| *entry & ENTRY_OFFSET == 0).count();
        if empty > 0 {
            let end = (l1_index + empty) as u64 * per_l2;
            return Ok((Source::Unallocated, range.start..end.min(range.end)));
        }
        let (table, skip) = (table()?, range.start % cluster);
        let source_of = |entry| self.source(entry, l1_entries[0] & ENTRY_UNSHARED == 0);
        let first = source_of(table[l2_index])?;
        let mut length = cluster;
        for entry in &table[l2_index + 1..] {
            let goes_on = |next| match first {
                Source::File { offset, shared } => {
                    next == Source::File { offset: offset + length, shared }
                }
                Source::Compressed(_) => false,
                _ => next == first,
            };
            if length - skip >= range.end - range.start || !source_of(*entry).is_ok_and(goes_on) {
                break;
            }
            length += cluster;
        }
        let source = match first {
            Source::File { offset, shared } => Source::File { offset: offset + skip, shared },
            other => other,
        };
        Ok((source, range.start..range.end.min(range.start - skip + length)))
    }

    fn source(&self, entry: u64, table_is_shared: bool) -> io::Result<Source> {
        let offset = entry & ENTRY_OFFSET;
        let is_flagged = entry & L2_READS_AS_ZEROS != 0;
        if entry & L2_COMPRESSED != 0 {
            Ok(Source::Compressed(entry))
        } else if is_flagged && self.header.fields.version.get() >= 3 {
            Ok(Source::ZeroFlag)
        } else if is_flagged || !self.is_cluster(offset) {
            Err(misplaced("cluster", offset))
        } else if offset == 0 {
            Ok(Source::Unallocated)
        } else {
            Ok(Source::File { offset, shared: table_is_shared || entry & ENTRY_UNSHARED == 0 })
        }
    }

    /// The table that maps `guest` now has a copy of its own at `offset`.
    pub fn move_table(&mut self, guest: u64, offset: u64) {
        let index = self.indexes(guest).0;
        self.l1[index] = offset | ENTRY_UNSHARED;
        self.moved.insert(index);
    }

    /// The table must not be shared.
    pub fn set_l2_entry(&mut self, guest: u64, entry: u64) -> io::Result<()> {
        let ((l1_index, at), entries) = (self.indexes(guest), self.l2_table(guest)?);
        self.unchanged.get_mut().remove(&l1_index);
        let table = self.changed.entry(l1_index).or_insert(ChangedTable { entries, span: at..at });
        Arc::make_mut(&mut table.entries)[at] = entry;
        table.span = table.span.start.min(at)..table.span.end.max(at + 1);
        Ok(())
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty() || !self.moved.is_empty()
    }

    pub fn holds_too_many_changes(&self) -> bool {
        self.changed.len() as u64 * self.header.cluster_bytes() >= CACHE_BYTES
    }

    /// Any of these writes may reach the medium without the others.
    pub fn write_changes(&mut self) -> io::Result<()> {
        for (index, ChangedTable { entries, span }) in &self.changed {
            let offset = (self.l1[*index] & ENTRY_OFFSET) + span.start as u64 * 8;
            write_entries(&self.file, offset, &entries[span.clone()])?;
        }
        for index in self.moved.iter().copied() {
            let offset = self.header.fields.l1_offset.get() + index as u64 * 8;
            write_entries(&self.file, offset, &[self.l1[index]])?;
        }
        self.moved.clear();
        for (index, table) in std::mem::take(&mut self.changed) {
            self.remember(index, table.entries);
        }
        Ok(())
    }
}
