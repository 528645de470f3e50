//! Zeroes a whole container file in place and leaves an empty image in it.
//!
//! The file is a valid image at every moment, so a crash needs no repair. Empty tables are added
//! at its end and the header, one sector, is switched to them. From then on the guest sees zeros
//! and the old contents are leftovers. When those are gone, the tables move to the front.

use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use zerocopy::IntoBytes;

use super::header::{
    COMPRESSION_TYPE_ZSTD, DATA_FILE_RAW, DIRTY, EXTENDED_L2, EXTENSION_DATA_FILE, Fields, Header,
    LAZY_REFCOUNTS, MAGIC, MAX_REFCOUNT_TABLE_BYTES, VERSION_2_BYTES, ZSTD,
};
use super::tables::{ENTRY_UNSHARED, RefcountBlock, write_entries};
use crate::base::IoFault;
use crate::store::Blocks;
use crate::store::Store;
use crate::store::blocks::pieces;
use crate::store::image::shredder::Shredder;
use crate::store::raw::Raw;

const HEADER_SECTOR: usize = 512;
/// Clusters this large keep the tables small however far into the file they lie.
const INTERIM_CLUSTER_BITS: u32 = 16;
/// The second word of an extended L2 entry whose subclusters all hold data.
const ALL_ALLOCATED: u64 = u32::MAX as u64;

/// Why [`scrub`] cannot work on this image, completing "the image …".
pub fn obstacle(file: &Raw, old: &Header) -> Option<&'static str> {
    let front = EmptyImage::at_front(old);
    if front.header().len() > HEADER_SECTOR {
        return Some("has a data file whose name does not fit in the header's first sector");
    }
    let is_cramped = file.device().is_some() && interim_on_device(file, old, &front).is_none();
    is_cramped.then_some("is on a device that has no room for new tables")
}

/// Also destroys the external `data` file. Gives the length that `file` needs from now on, past
/// which it holds zeros.
pub fn scrub(file: &Raw, data: Option<&Raw>, old: &Header, shredder: &Shredder) -> io::Result<u64> {
    if let Some(why) = obstacle(file, old) {
        return Err(IoFault::Unsupported.error(format!("the image {why}")));
    }
    let front = EmptyImage::at_front(old);
    let old_end = file.size().max(front.bytes().end);
    let (interim, cleared) = match file.device().and_then(|_| interim_on_device(file, old, &front))
    {
        Some(interim) => {
            let cleared = shredder.destroy_quietly(file, interim.bytes());
            (interim, cleared)
        }
        None => {
            let interim = EmptyImage::interim(old, old_end);
            shredder.resize(file, interim.bytes().end)?;
            (interim, Ok(()))
        }
    };
    let installed = cleared.and_then(|()| interim.install(file, shredder).map_err(with_remedy));
    let old_contents = (file, HEADER_SECTOR as u64..interim.bytes().start);
    let all_data = data.map(|data| (data, 0..data.size()));
    // Without the interim tables, nothing beyond them is spared for later either.
    let rest = installed.is_err().then(|| (file, interim.bytes().start..file.size()));
    shredder.destroy_all(installed, [old_contents].into_iter().chain(all_data).chain(rest))?;
    front.install(file, shredder).map_err(with_remedy)?;
    shredder.destroy_quietly(file, interim.bytes().start..file.size())?;
    Ok(front.bytes().end)
}

/// A device cannot grow, so the tables go as near to its end as they fit, clear of those that an
/// interrupted erase left there.
fn interim_on_device<'a>(
    file: &Raw,
    old: &'a Header,
    front: &EmptyImage,
) -> Option<EmptyImage<'a>> {
    let l1_end = old.fields.l1_offset.get() + u64::from(old.fields.l1_entries.get()) * 8;
    let left_by_an_erase = old.fields.refcount_table_offset.get()..l1_end;
    let offsets = (0..file.size() >> INTERIM_CLUSTER_BITS).rev().map(|n| n << INTERIM_CLUSTER_BITS);
    let offsets = offsets.take_while(|offset| *offset >= front.bytes().end);
    let is_clear = |place: Range<u64>| {
        let apart = place.end <= left_by_an_erase.start || left_by_an_erase.end <= place.start;
        place.end <= file.size() && (apart || left_by_an_erase.start < front.bytes().end)
    };
    offsets.map(|offset| EmptyImage::interim(old, offset)).find(|image| is_clear(image.bytes()))
}

fn with_remedy(error: io::Error) -> io::Error {
    let advice = "the host has no room for new qcow2 tables (free some, or use --format raw)";
    if IoFault::of(&error) == IoFault::NoRoom { IoFault::NoRoom.error(advice) } else { error }
}

/// The tables of an image with no data: refcount table, refcount blocks, L1, then any L2 tables.
/// Places are counted in clusters.
struct EmptyImage<'a> {
    /// Gives the size, the version and the features.
    like: &'a Header,
    cluster_bits: u32,
    start: u64,
    refcount_table: u64,
    /// The refcount table's slots that need a block: the header's, and the tables' own.
    slots: Vec<u64>,
    l1_entries: u64,
    /// A data file that is raw must be mapped whole, or it and the image show different disks.
    maps_data_file: bool,
}

impl<'a> EmptyImage<'a> {
    fn at_front(like: &'a Header) -> Self {
        Self::plan(like, like.fields.cluster_bits.get(), 1, like.has_raw_data_file())
    }

    /// A second erase takes its options from these tables, so the cluster size stays if it can.
    fn interim(like: &'a Header, offset: u64) -> Self {
        let bits = like.fields.cluster_bits.get();
        let alike = Self::plan(like, bits, offset, false);
        if alike.offset(alike.refcount_table) <= MAX_REFCOUNT_TABLE_BYTES {
            return alike;
        }
        Self::plan(like, bits.max(INTERIM_CLUSTER_BITS), offset, false)
    }

    /// Lays the tables out from the first cluster boundary at or after `offset`.
    fn plan(like: &'a Header, cluster_bits: u32, offset: u64, maps_data_file: bool) -> Self {
        let cluster = 1 << cluster_bits;
        let mut image = Self {
            like,
            cluster_bits,
            start: offset.div_ceil(cluster),
            refcount_table: 1,
            slots: Vec::new(),
            l1_entries: like.size().div_ceil(cluster / like.l2_entry_bytes() * cluster),
            maps_data_file,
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
        (self.offset(1) * 8) >> self.like.fields.refcount_order.get()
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

    fn l2_tables(&self) -> Range<u64> {
        let first = self.l1() + (self.l1_entries * 8).div_ceil(self.offset(1));
        first..first + if self.maps_data_file { self.l1_entries } else { 0 }
    }

    fn end(&self) -> u64 {
        self.l2_tables().end
    }

    fn bytes(&self) -> Range<u64> {
        self.offset(self.start)..self.offset(self.end())
    }

    /// Makes this the image that the file holds. The tables' place must read as zeros.
    fn install(&self, file: &Raw, shredder: &Shredder) -> io::Result<()> {
        let (per_block, order) =
            (self.refcounts_per_block(), self.like.fields.refcount_order.get());
        for (slot, block) in self.slots.iter().zip(self.start + self.refcount_table..) {
            let counted = slot * per_block..self.end().min((slot + 1) * per_block);
            let mut refcounts = RefcountBlock::of_length(counted.end - counted.start, order);
            for cluster in counted.filter(|cluster| *cluster == 0 || *cluster >= self.start) {
                refcounts.set(cluster % per_block, 1);
            }
            file.write_at(&refcounts.bytes, self.offset(block))?;
            file.write_at(&self.offset(block).to_be_bytes(), self.offset(self.start) + slot * 8)?;
        }
        self.map_data_file(file)?;
        shredder.sync(file)?;
        file.write_at(&self.header(), 0)?;
        shredder.sync(file)
    }

    /// Each cluster lies in the data file at the guest's own offset.
    fn map_data_file(&self, file: &Raw) -> io::Result<()> {
        let subclusters = self.like.has(EXTENDED_L2).then_some(ALL_ALLOCATED);
        let entry =
            |cluster: Range<u64>| [cluster.start | ENTRY_UNSHARED].into_iter().chain(subclusters);
        let tables = self.l2_tables().map(|table| self.offset(table));
        let mapped = pieces(0..self.like.size(), self.like.bytes_per_l2());
        for (table, guest) in tables.clone().zip(mapped) {
            write_entries(
                file,
                table,
                &Vec::from_iter(pieces(guest, self.offset(1)).flat_map(entry)),
            )?;
        }
        let l1 = Vec::from_iter(tables.map(|table| table | ENTRY_UNSHARED));
        write_entries(file, self.offset(self.l1()), &l1)
    }

    /// One sector, unless the data file has a very long name.
    fn header(&self) -> Vec<u8> {
        let old = &self.like.fields;
        let compression_type: &[u8] =
            if self.like.has(ZSTD) { &[COMPRESSION_TYPE_ZSTD, 0, 0, 0, 0, 0, 0, 0] } else { &[] };
        let data_file = self.like.data_file.as_ref().map(|name| name.as_os_str().as_bytes());
        let autoclear = if self.like.has_raw_data_file() { DATA_FILE_RAW } else { 0 };
        let fields = Fields {
            magic: MAGIC,
            version: old.version,
            cluster_bits: self.cluster_bits.into(),
            size: old.size,
            l1_entries: (self.l1_entries as u32).into(),
            l1_offset: self.offset(self.l1()).into(),
            refcount_table_offset: self.offset(self.start).into(),
            refcount_table_clusters: (self.refcount_table as u32).into(),
            incompatible_features: (old.incompatible_features.get() & !DIRTY).into(),
            compatible_features: (old.compatible_features.get() & LAZY_REFCOUNTS).into(),
            autoclear_features: autoclear.into(),
            refcount_order: old.refcount_order,
            header_length: ((size_of::<Fields>() + compression_type.len()) as u32).into(),
            ..Fields::default()
        };
        let mut bytes = [fields.as_bytes(), compression_type].concat();
        if old.version.get() == 2 {
            bytes.truncate(VERSION_2_BYTES);
        }
        if let Some(name) = data_file {
            bytes.extend(EXTENSION_DATA_FILE.to_be_bytes());
            bytes.extend((name.len() as u32).to_be_bytes());
            bytes.extend(name);
        }
        // Eight zero bytes end the extensions.
        bytes.resize((bytes.len().next_multiple_of(8) + 8).max(HEADER_SECTOR), 0);
        bytes
    }
}
