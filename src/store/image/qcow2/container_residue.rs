//! Finds the bytes of a container that are neither its live tables nor visible to the guest.
//!
//! This reads the tables from the medium itself and trusts no refcount to say what is in use.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use miniz_oxide::inflate::core::{DecompressorOxide, decompress, inflate_flags};

use super::header::Header;
use crate::store::blocks::{PIECE_BYTES, pieces};
use crate::store::raw::Raw;
use crate::store::{Blocks, Leftovers, Progress};
use crate::sys::AlignedBuffer;
use crate::sys::image_file::ImageBytes;

/// Bounds the memory that the map of an image takes, at 16 bytes a run.
const MAX_LIVE_RUNS: usize = 1 << 24;
const EXTENT_BATCH: usize = 1024;

pub const ENTRY_OFFSET: u64 = 0x00FF_FFFF_FFFF_FE00;
const L2_READS_AS_ZEROS: u64 = 1;
pub const L2_COMPRESSED: u64 = 1 << 62;

/// Tells `progress` first of the walk through the tables, then of the reading.
pub fn find(file: &Raw, header: &Header, progress: Progress<'_>) -> io::Result<Leftovers> {
    let mut map = LiveMap { file, header, runs: header.live.clone(), end: file.size() };
    map.add_guest_view(progress)?;
    map.add_refcounts()?;
    let rest = gaps(map.runs, file.size());
    let total = rest.iter().map(|gap| gap.end - gap.start).sum();
    scan(file, rest, &|read| progress(read, total))
}

/// What `runs`, which may overlap, leave of `0..size`.
fn gaps(mut runs: Vec<Range<u64>>, size: u64) -> Vec<Range<u64>> {
    runs.push(size..size);
    runs.sort_unstable_by_key(|run| run.start);
    let mut covered = 0;
    runs.retain_mut(|run| {
        let gap = covered..run.start.min(size);
        covered = covered.max(run.end);
        *run = gap;
        !run.is_empty()
    });
    runs
}

/// Reads back `ranges` but for their holes, and counts the non-zero bytes. `go_on` is told the
/// bytes read so far.
pub fn scan(
    file: &Raw,
    ranges: impl IntoIterator<Item = Range<u64>>,
    go_on: &dyn Fn(u64) -> bool,
) -> io::Result<Leftovers> {
    let mut found = Leftovers { file_bytes: file.size(), ..Leftovers::default() };
    let mut buffer = AlignedBuffer::new(PIECE_BYTES as usize);
    for mut range in ranges {
        while !range.is_empty() {
            let extents = file.extents(range.clone(), EXTENT_BATCH)?;
            range.start = extents.last().map_or(range.end, |last| last.range.end);
            let data = extents.into_iter().filter(|extent| !extent.hole);
            for piece in data.flat_map(|extent| pieces(extent.range, PIECE_BYTES)) {
                let bytes = &mut buffer[..(piece.end - piece.start) as usize];
                file.read_back(bytes, piece.start)?;
                found.bytes_read += bytes.len() as u64;
                found.residue_bytes += count_non_zero(bytes);
                stop_unless(go_on(found.bytes_read))?;
            }
        }
    }
    Ok(found)
}

fn stop_unless(go_on: bool) -> io::Result<()> {
    if go_on { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
}

fn count_non_zero(bytes: &[u8]) -> u64 {
    const ZEROS: [u8; 4096] = [0; 4096];
    let dirty = bytes.chunks(ZEROS.len()).filter(|page| **page != ZEROS[..page.len()]);
    dirty.flatten().filter(|byte| **byte != 0).count() as u64
}

struct LiveMap<'a> {
    file: &'a Raw,
    header: &'a Header,
    runs: Vec<Range<u64>>,
    /// The end of the file, or of the last cluster that the guest's tables name.
    end: u64,
}

impl LiveMap<'_> {
    fn add(&mut self, offset: u64, length: u64) -> io::Result<()> {
        match self.runs.last_mut() {
            Some(last) if last.end == offset => last.end += length,
            _ => self.runs.push(offset..offset + length),
        }
        if self.runs.len() > MAX_LIVE_RUNS {
            return Err(invalid(format!("the image is in more than {MAX_LIVE_RUNS} fragments")));
        }
        Ok(())
    }

    fn is_cluster(&self, offset: u64) -> bool {
        (1..self.file.size()).contains(&offset)
            && offset.is_multiple_of(self.header.cluster_bytes())
    }

    fn add_guest_view(&mut self, progress: Progress<'_>) -> io::Result<()> {
        let (size, per_l2) = (self.header.size(), self.header.bytes_per_l2());
        let (l1_offset, l1_entries) = (self.header.fields.l1_offset.get(), size.div_ceil(per_l2));
        self.add(l1_offset, l1_entries * 8)?;
        self.end = self.end.max(l1_offset + l1_entries * 8);
        let mut seen = HashSet::new();
        for (entry, guest) in
            entries(self.file, l1_offset, l1_entries)?.iter().zip(pieces(0..size, per_l2))
        {
            match entry & ENTRY_OFFSET {
                0 => {}
                l2 if self.is_cluster(l2) && seen.insert(l2) => {
                    stop_unless(progress(guest.start, size))?;
                    self.add_l2(l2, guest)?;
                }
                l2 => return Err(invalid(format!("the L2 table at byte {l2} is misplaced"))),
            }
        }
        Ok(())
    }

    fn add_l2(&mut self, offset: u64, guest: Range<u64>) -> io::Result<()> {
        let cluster = self.header.cluster_bytes();
        let count = (guest.end - guest.start).div_ceil(cluster);
        self.add(offset, count * 8)?;
        for (entry, visible) in
            entries(self.file, offset, count)?.into_iter().zip(pieces(guest, cluster))
        {
            if entry & L2_COMPRESSED != 0 {
                self.add_compressed(entry)?;
                continue;
            }
            let host = entry & ENTRY_OFFSET;
            self.end = self.end.max(host + cluster);
            if host != 0 && entry & L2_READS_AS_ZEROS == 0 {
                self.add(host, visible.end - visible.start)?;
            }
        }
        Ok(())
    }

    /// The entry counts whole sectors, and the rest of the last one can hold a discarded
    /// neighbour. Only inflating the cluster shows where it ends.
    fn add_compressed(&mut self, entry: u64) -> io::Result<()> {
        let Range { start: offset, end } = compressed_bytes(self.header, entry);
        let mut packed = vec![0; (end - offset) as usize];
        ImageBytes::read(self.file, &mut packed, offset)?;
        let mut cluster = vec![0; self.header.cluster_bytes() as usize];
        let flags = inflate_flags::TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
        let (_, used, inflated) =
            decompress(&mut DecompressorOxide::new(), &packed, &mut cluster, 0, flags);
        if inflated == cluster.len() { self.add(offset, used as u64) } else { Ok(()) }
    }

    fn add_refcounts(&mut self) -> io::Result<()> {
        let (fields, cluster) = (&self.header.fields, self.header.cluster_bytes());
        let table = fields.refcount_table_offset.get();
        let slots = u64::from(fields.refcount_table_clusters.get()) * cluster / 8;
        let needed_bytes = (self.end.div_ceil(cluster) << fields.refcount_order.get()).div_ceil(8);
        for (block, slot) in entries(self.file, table, slots)?.into_iter().zip(0..) {
            if self.is_cluster(block) {
                self.add(table + slot * 8, 8)?;
                self.add(block, needed_bytes.saturating_sub(slot * cluster).min(cluster))?;
            }
        }
        Ok(())
    }
}

/// The `count` entries of the table at `offset`.
pub fn entries(file: &Raw, offset: u64, count: u64) -> io::Result<Vec<u64>> {
    let mut table = vec![0; count as usize * 8];
    ImageBytes::read(file, &mut table, offset)?;
    Ok(table.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect())
}

/// Where a compressed cluster lies, up to the end of its last sector.
pub fn compressed_bytes(header: &Header, entry: u64) -> Range<u64> {
    let offset_bits = 62 - (header.fields.cluster_bits.get() - 8);
    let offset = entry & ((1 << offset_bits) - 1);
    let sectors = ((entry & (L2_COMPRESSED - 1)) >> offset_bits) + 1;
    offset..(offset / 512 + sectors) * 512
}

fn invalid(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}
