//! The entries of qcow2's tables (QEMU's docs/interop/qcow2, "Cluster mapping").

use std::io;
use std::ops::Range;

use miniz_oxide::inflate::core::{DecompressorOxide, decompress, inflate_flags};

use super::header::Header;
use crate::store::image::padded::bytes_at;
use crate::store::raw::Raw;

pub const ENTRY_OFFSET: u64 = 0x00FF_FFFF_FFFF_FE00;
/// No snapshot shares the cluster, so it may be written in place. QEMU calls this "copied".
pub const ENTRY_UNSHARED: u64 = 1 << 63;
pub const L2_READS_AS_ZEROS: u64 = 1;
/// In each cluster of an image with extended L2 entries.
pub const SUBCLUSTERS: u64 = 32;
pub const L2_COMPRESSED: u64 = 1 << 62;

/// The `count` entries of the table at `offset`.
pub fn entries(file: &Raw, offset: u64, count: u64) -> io::Result<Vec<u64>> {
    let table = bytes_at(file, offset, count * 8)?;
    Ok(table.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect())
}

pub fn write_entries(file: &Raw, offset: u64, entries: &[u64]) -> io::Result<()> {
    let words: Vec<_> = entries.iter().map(|entry| entry.to_be_bytes()).collect();
    file.write_growing(words.as_flattened(), offset)
}

/// "Compressed Clusters Descriptor": where the cluster lies, up to the end of its last sector.
pub fn compressed_bytes(header: &Header, entry: u64) -> Range<u64> {
    let offset_bits = 62 - (header.fields.cluster_bits.get() - 8);
    let offset = entry & ((1 << offset_bits) - 1);
    let sectors = ((entry & (L2_COMPRESSED - 1)) >> offset_bits) + 1;
    offset..(offset / 512 + sectors) * 512
}

pub struct Inflated {
    pub cluster: Vec<u8>,
    /// The bytes of the file that it came from.
    pub packed: Range<u64>,
}

/// A zlib-compressed cluster; `None` if it is damaged.
pub fn inflate(file: &Raw, header: &Header, entry: u64) -> io::Result<Option<Inflated>> {
    let Range { start, end } = compressed_bytes(header, entry);
    let packed = bytes_at(file, start, end - start)?;
    let mut cluster = vec![0; header.cluster_bytes() as usize];
    let flags = inflate_flags::TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
    let (_, used, inflated) =
        decompress(&mut DecompressorOxide::new(), &packed, &mut cluster, 0, flags);
    Ok((inflated == cluster.len())
        .then(|| Inflated { cluster, packed: start..start + used as u64 }))
}

pub fn misplaced(what: &str, offset: u64) -> io::Error {
    let advice = "check the image with `qemu-img check`";
    io::Error::other(format!("the {what} at byte {offset} is misplaced; {advice}"))
}

/// One cluster of refcounts ("Host cluster management"). Narrow ones fill a byte from its low end;
/// wide ones are big-endian.
pub struct RefcountBlock {
    pub bytes: Vec<u8>,
    bits: usize,
}

impl RefcountBlock {
    /// How many clusters one block counts.
    pub fn capacity(header: &Header) -> u64 {
        (header.cluster_bytes() * 8) >> header.fields.refcount_order.get()
    }

    pub fn empty(header: &Header) -> Self {
        Self::of_length(Self::capacity(header), header.fields.refcount_order.get())
    }

    /// The start of an empty block, with room for so many `counts`.
    pub fn of_length(counts: u64, order: u32) -> Self {
        Self { bytes: vec![0; (counts << order).div_ceil(8) as usize], bits: 1 << order }
    }

    pub fn read(file: &Raw, header: &Header, offset: u64) -> io::Result<Self> {
        let bytes = bytes_at(file, offset, header.cluster_bytes())?;
        Ok(Self { bytes, bits: 1 << header.fields.refcount_order.get() })
    }

    /// The bytes that hold a count, and its shift within them.
    fn place(&self, index: u64) -> (Range<usize>, usize) {
        let bit = index as usize * self.bits;
        (bit / 8..(bit + self.bits).div_ceil(8), bit % 8)
    }

    fn word(&self, place: Range<usize>) -> u64 {
        self.bytes[place].iter().fold(0, |word, byte| word << 8 | u64::from(*byte))
    }

    fn mask(&self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }

    pub fn get(&self, index: u64) -> u64 {
        let (place, shift) = self.place(index);
        self.word(place) >> shift & self.mask()
    }

    pub fn set(&mut self, index: u64, count: u64) {
        let (place, shift) = self.place(index);
        let word = self.word(place.clone()) & !(self.mask() << shift) | count << shift;
        self.bytes[place.clone()].copy_from_slice(&word.to_be_bytes()[8 - place.len()..]);
    }

    /// `false` if the count is zero already.
    pub fn decrement(&mut self, index: u64) -> bool {
        self.get(index).checked_sub(1).map(|count| self.set(index, count)).is_some()
    }
}
