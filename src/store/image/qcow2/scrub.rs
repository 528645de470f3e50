//! Zeroes a whole container file in place and leaves an empty image in it.
//!
//! The file is a valid image at every moment, so a crash needs no repair. Empty tables are added
//! at its end and the header, one sector, is switched to them. From then on the guest sees zeros
//! and the old contents are leftovers. When those are gone, the tables move to the front.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use zerocopy::IntoBytes;

use super::container_residue::scan;
use super::header::{Fields, Header, MAGIC, VERSION_2_BYTES};
use crate::store::raw::Raw;
use crate::store::{Blocks, Contents, Progress, Store};

const HEADER_SECTOR: usize = 512;
/// Clusters this large keep the tables small however far into the file they lie.
const INTERIM_CLUSTER_BITS: u32 = 16;
const REFCOUNT_ORDER: u32 = 4;
const REFCOUNT_ONE: [u8; 2] = 1u16.to_be_bytes();

/// Gives the length that the file needs from now on.
pub fn scrub(file: &Raw, old: &Header, progress: Progress<'_>) -> io::Result<u64> {
    let bits = old.fields.cluster_bits.get();
    let front = EmptyImage::plan(old, bits, 1);
    let old_end = file.size().max(front.bytes().end);
    let interim = EmptyImage::plan(old, bits.max(INTERIM_CLUSTER_BITS), old_end);
    file.set_len(interim.bytes().end)?;
    interim.install(file).map_err(with_remedy)?;
    destroy(file, HEADER_SECTOR as u64..interim.bytes().start, progress)?;
    front.install(file).map_err(with_remedy)?;
    destroy(file, interim.bytes(), &|_, _| true)?;
    file.set_len(old_end)?;
    file.flush().map(|()| front.bytes().end)
}

fn with_remedy(error: io::Error) -> io::Error {
    if error.kind() != io::ErrorKind::StorageFull {
        return error;
    }
    let advice = "the host has no room for new qcow2 tables (free some, or use --format raw)";
    io::Error::new(error.kind(), advice)
}

/// Overwrites `range` and reads it back; each counts as half of the work.
fn destroy(file: &Raw, range: Range<u64>, progress: Progress<'_>) -> io::Result<()> {
    let written = AtomicU64::new(0);
    file.overwrite(range.clone(), Contents::Zeros, &|done, total| {
        written.store(total, Relaxed);
        progress(done, 2 * total)
    })?;
    let written = written.into_inner();
    let found = scan(file, [range], &|read| progress(written + read.min(written), 2 * written))?;
    match found.residue_bytes {
        0 => Ok(()),
        count => Err(io::Error::other(format!("{count} bytes of the file survived the overwrite"))),
    }
}

/// The tables of an image with no data: refcount table, refcount blocks, then L1. All but
/// `size` is counted in clusters.
struct EmptyImage {
    version: u32,
    size: u64,
    cluster_bits: u32,
    start: u64,
    refcount_table: u64,
    /// The refcount table's slots that need a block: the header's, and the tables' own.
    slots: Vec<u64>,
    l1_entries: u64,
}

impl EmptyImage {
    /// Lays the tables out from the first cluster boundary at or after `offset`.
    fn plan(like: &Header, cluster_bits: u32, offset: u64) -> Self {
        let cluster = 1 << cluster_bits;
        let mut image = Self {
            version: like.fields.version.get(),
            size: like.size(),
            cluster_bits,
            start: offset.div_ceil(cluster),
            refcount_table: 1,
            slots: Vec::new(),
            l1_entries: like.size().div_ceil(cluster / 8 * cluster),
        };
        // The refcounts have to cover themselves, so grow them until they do.
        loop {
            let (first, last) = (image.slot_of(image.start), image.slot_of(image.end() - 1));
            let slots: Vec<_> = std::iter::once(0).chain(first.max(1)..=last).collect();
            if slots == image.slots {
                return image;
            }
            (image.slots, image.refcount_table) = (slots, ((last + 1) * 8).div_ceil(cluster));
        }
    }

    fn refcounts_per_block(&self) -> u64 {
        self.offset(1) / REFCOUNT_ONE.len() as u64
    }

    fn slot_of(&self, cluster: u64) -> u64 {
        cluster / self.refcounts_per_block()
    }

    fn offset(&self, cluster: u64) -> u64 {
        cluster << self.cluster_bits
    }

    fn l1(&self) -> u64 {
        self.start + self.refcount_table + self.slots.len() as u64
    }

    fn end(&self) -> u64 {
        self.l1() + (self.l1_entries * 8).div_ceil(self.offset(1))
    }

    fn bytes(&self) -> Range<u64> {
        self.offset(self.start)..self.offset(self.end())
    }

    /// Makes this the image that the file holds. The tables' place must read as zeros.
    fn install(&self, file: &Raw) -> io::Result<()> {
        let per_block = self.refcounts_per_block();
        for (slot, block) in self.slots.iter().zip(self.start + self.refcount_table..) {
            let in_use = |cluster| cluster == 0 || (self.start..self.end()).contains(&cluster);
            let refcounts: Vec<u8> = (slot * per_block..self.end().min((slot + 1) * per_block))
                .flat_map(|cluster| if in_use(cluster) { REFCOUNT_ONE } else { [0; 2] })
                .collect();
            file.write_at(&refcounts, self.offset(block))?;
            file.write_at(&self.offset(block).to_be_bytes(), self.offset(self.start) + slot * 8)?;
        }
        file.flush()?;
        file.write_at(&self.header(), 0)?;
        file.flush()
    }

    fn header(&self) -> [u8; HEADER_SECTOR] {
        let fields = Fields {
            magic: MAGIC,
            version: self.version.into(),
            cluster_bits: self.cluster_bits.into(),
            size: self.size.into(),
            l1_entries: (self.l1_entries as u32).into(),
            l1_offset: self.offset(self.l1()).into(),
            refcount_table_offset: self.offset(self.start).into(),
            refcount_table_clusters: (self.refcount_table as u32).into(),
            refcount_order: REFCOUNT_ORDER.into(),
            header_length: (size_of::<Fields>() as u32).into(),
            ..Fields::default()
        };
        let length = if self.version == 2 { VERSION_2_BYTES } else { size_of::<Fields>() };
        let mut sector = [0; HEADER_SECTOR];
        sector[..length].copy_from_slice(&fields.as_bytes()[..length]);
        sector
    }
}
