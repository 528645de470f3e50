//! Changes a plain qcow2 image so that a kill or a power cut leaves leaked clusters at worst.
//!
//! Data goes to the file at once, and the tables change in memory. A commit then takes three
//! steps, with a sync after each:
//!
//! 1. The refcounts of new clusters go up. Their contents become durable with them.
//! 2. The tables point to the new clusters.
//! 3. The refcounts of replaced clusters go down. Only then can those be used again.

use std::io;
use std::mem::offset_of;
use std::ops::Range;

use super::allocator::Allocator;
use super::cluster_map::Source;
use super::header::Fields;
use super::refcounts;
use super::tables::{
    ENTRY_OFFSET, ENTRY_UNSHARED, L2_COMPRESSED, L2_READS_AS_ZEROS, compressed_bytes, misplaced,
    write_entries,
};
use super::view::View;
use crate::store::Blocks;
use crate::store::blocks::{is_zeros, pieces, span};
use crate::store::raw::Raw;

pub struct Writer<'a> {
    pub view: &'a mut View,
    pub allocator: &'a mut Allocator,
}

/// What must come before the first write of any kind.
pub fn prepare(view: &View) -> io::Result<Allocator> {
    refcounts::check(&view.file, &view.header)?;
    // This marks persistent bitmaps as stale, since they will miss our writes.
    if view.header.fields.autoclear_features.get() != 0 {
        view.file.write_at(&[0; 8], offset_of!(Fields, autoclear_features) as u64)?;
        view.file.flush()?;
    }
    Allocator::read(view.file.clone(), view.header.clone())
}

pub fn commit(
    allocator: &mut Allocator,
    file: &Raw,
    write_tables: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    allocator.commit_allocations()?;
    write_tables()?;
    file.flush()?;
    allocator.commit_frees()
}

impl Writer<'_> {
    pub fn write(&mut self, data: &[u8], offset: u64) -> io::Result<()> {
        for piece in pieces(span(offset, data), self.view.header.cluster_bytes()) {
            let part = &data[(piece.start - offset) as usize..(piece.end - offset) as usize];
            match self.view.map.locate(&piece)?.0 {
                Source::File { offset, shared: false } => {
                    self.view.file.write_growing(part, offset)?
                }
                source => self.replace_cluster(source, part, piece.start)?,
            }
            self.bound_memory()?;
        }
        Ok(())
    }

    /// Makes a `range` of whole clusters read as zeros. A replaced cluster stays in the file, where
    /// an erase reaches it.
    pub fn flag_as_zeros(&mut self, range: Range<u64>) -> io::Result<()> {
        for piece in pieces(range, self.view.header.cluster_bytes()) {
            let old = self.unshare_table(piece.start)?;
            self.view.map.set_l2_entry(piece.start, L2_READS_AS_ZEROS)?;
            self.free_later(old);
            self.bound_memory()?;
        }
        Ok(())
    }

    fn bound_memory(&mut self) -> io::Result<()> {
        let View { map, file, .. } = &mut *self.view;
        match map.holds_too_many_changes() {
            true => commit(self.allocator, file, || map.write_changes()),
            false => Ok(()),
        }
    }

    /// Gives the guest a cluster of its own that holds `part` at `guest`, and else what it saw.
    fn replace_cluster(&mut self, source: Source, part: &[u8], guest: u64) -> io::Result<()> {
        let cluster = self.view.header.cluster_bytes();
        let skip = (guest % cluster) as usize;
        let mut contents = vec![0; cluster as usize];
        // Only an erase leaves the backing file unopened, and that needs none of its data.
        let is_unknown = source == Source::Unallocated && self.view.has_unopened_backing();
        if part.len() < contents.len() && !is_unknown {
            let start = guest - skip as u64;
            let visible = cluster.min(self.view.header.size() - start) as usize;
            self.view.read(Blocks::read_at, &mut contents[..visible], start)?;
        }
        let is_blank = is_zeros(&contents);
        contents[skip..][..part.len()].copy_from_slice(part);

        let old = self.unshare_table(guest)?;
        let is_preallocated = source == Source::ZeroFlag && old & ENTRY_UNSHARED != 0;
        let host = match old & ENTRY_OFFSET {
            host if is_preallocated && host != 0 => {
                if !host.is_multiple_of(cluster) {
                    return Err(misplaced("cluster", host));
                }
                self.view.file.write_growing(&contents, host)?;
                return self.view.map.set_l2_entry(guest, host | ENTRY_UNSHARED);
            }
            // Past the end of the file, the rest of the cluster reads as zeros and takes no room.
            _ => {
                self.fill_new_cluster(|view, host| match is_blank && host >= view.file.size() {
                    true => view.file.write_growing(part, host + skip as u64),
                    false => view.file.write_growing(&contents, host),
                })?
            }
        };
        self.view.map.set_l2_entry(guest, host | ENTRY_UNSHARED)?;
        self.free_later(old);
        Ok(())
    }

    /// Makes sure that `guest` has an L2 table which no snapshot shares, and gives its entry.
    fn unshare_table(&mut self, guest: u64) -> io::Result<u64> {
        let old = self.view.map.l1_entry(guest);
        if old & ENTRY_OFFSET == 0 || old & ENTRY_UNSHARED == 0 {
            let table = self.view.map.l2_table(guest)?;
            let host =
                self.fill_new_cluster(|view, host| write_entries(&view.file, host, &table))?;
            self.view.map.move_table(guest, host);
            self.free_later(old & ENTRY_OFFSET);
        }
        self.view.map.l2_entry(guest)
    }

    fn fill_new_cluster(&mut self, fill: impl Fn(&View, u64) -> io::Result<()>) -> io::Result<u64> {
        let host = self.allocator.allocate()?;
        if let Err(error) = fill(self.view, host) {
            self.allocator.free_now(host..host + 1)?;
            return Err(error);
        }
        Ok(host)
    }

    fn free_later(&mut self, entry: u64) {
        let header = &self.view.header;
        match entry & ENTRY_OFFSET {
            _ if entry & L2_COMPRESSED != 0 => {
                self.allocator.free_later(compressed_bytes(header, entry))
            }
            0 => {}
            host => self.allocator.free_later(host..host + header.cluster_bytes()),
        }
    }
}
