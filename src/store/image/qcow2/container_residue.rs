//! Finds the bytes of a container that are neither its live tables nor visible to the guest.
//!
//! This reads the tables from the medium itself and trusts no refcount to say what is in use.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use super::header::{DATA_FILE, Header, ZSTD};
use super::tables::{
    ENTRY_OFFSET, ENTRY_UNSHARED, L2_COMPRESSED, L2_READS_AS_ZEROS, SUBCLUSTERS, compressed_bytes,
    entries, inflate, misplaced,
};
use crate::base::IoFault;
use crate::store::blocks::is_zeros;
use crate::store::blocks::pieces;
use crate::store::image::shredder::{count_non_zero, scan};
use crate::store::raw::Raw;
use crate::store::{Blocks, Leftovers, Progress};

/// Bounds the memory that the map of an image takes, at 16 bytes a run.
const MAX_LIVE_RUNS: usize = 1 << 24;

/// Judges `file` and its external `data` file. Tells `progress` first of the walk through the
/// tables, then of the reading.
pub fn find(file: &Raw, data: Option<&Raw>, progress: Progress<'_>) -> io::Result<Leftovers> {
    let header = &Header::read_again(file)?;
    let mut map = LiveMap {
        file,
        header,
        in_file: LiveRuns(header.live.clone()),
        in_data_file: LiveRuns::default(),
        tables: HashSet::new(),
        end: file.size(),
    };
    map.add_guest_view(progress)?;
    map.add_refcounts()?;
    let rest = map.in_file.gaps(file.size());
    let rest_of_data = map.in_data_file.gaps(data.map_or(0, Raw::size));
    let total = rest.iter().chain(&rest_of_data).map(|gap| gap.end - gap.start).sum();
    let residue = |offset, bytes: &[u8]| count_residue(&map.tables, offset, bytes);
    let mut found = scan(file, rest, &residue, &|read| progress(read, total))?;
    if let Some(data) = data {
        let go_on = |read| progress(found.bytes_read + read, total);
        let more = scan(data, rest_of_data, &count_non_zero, &go_on)?;
        found.file_bytes += more.file_bytes;
        found.bytes_read += more.bytes_read;
        found.residue_bytes += more.residue_bytes;
    }
    Ok(found)
}

/// A table that outgrows its place leaves its old copy behind. Its entries only point to live
/// `tables`, so they are nobody's data.
fn count_residue(tables: &HashSet<u64>, offset: u64, bytes: &[u8]) -> u64 {
    if is_zeros(bytes) {
        return 0;
    }
    let aligned = bytes.get((offset.next_multiple_of(8) - offset) as usize..).unwrap_or_default();
    let is_pointer = |word: &&[u8; 8]| {
        let value = u64::from_be_bytes(**word) & !ENTRY_UNSHARED;
        value != 0 && value & !ENTRY_OFFSET == 0 && tables.contains(&value)
    };
    let pointers = aligned.as_chunks().0.iter().filter(is_pointer);
    count_non_zero(offset, bytes) - pointers.map(|word| count_non_zero(0, word)).sum::<u64>()
}

#[derive(Default)]
struct LiveRuns(Vec<Range<u64>>);

impl LiveRuns {
    fn add(&mut self, offset: u64, length: u64) -> io::Result<()> {
        match self.0.last_mut() {
            Some(last) if last.end == offset => last.end += length,
            _ => self.0.push(offset..offset + length),
        }
        if self.0.len() > MAX_LIVE_RUNS {
            let why = format!("the image is in more than {MAX_LIVE_RUNS} fragments");
            return Err(io::Error::other(why));
        }
        Ok(())
    }

    /// What the runs, which may overlap, leave of `0..size`.
    fn gaps(self, size: u64) -> Vec<Range<u64>> {
        let Self(mut runs) = self;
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
}

struct LiveMap<'a> {
    file: &'a Raw,
    header: &'a Header,
    in_file: LiveRuns,
    in_data_file: LiveRuns,
    /// The offsets of the L2 tables and the refcount blocks.
    tables: HashSet<u64>,
    /// The end of the file, or of the last cluster that the guest's tables name in it.
    end: u64,
}

impl LiveMap<'_> {
    fn is_cluster(&self, offset: u64) -> bool {
        (1..self.file.size()).contains(&offset)
            && offset.is_multiple_of(self.header.cluster_bytes())
    }

    fn add_guest_view(&mut self, progress: Progress<'_>) -> io::Result<()> {
        let (size, per_l2) = (self.header.size(), self.header.bytes_per_l2());
        let (l1_offset, l1_entries) = (self.header.fields.l1_offset.get(), size.div_ceil(per_l2));
        self.in_file.add(l1_offset, l1_entries * 8)?;
        self.end = self.end.max(l1_offset + l1_entries * 8);
        for (entry, guest) in
            entries(self.file, l1_offset, l1_entries)?.iter().zip(pieces(0..size, per_l2))
        {
            match entry & ENTRY_OFFSET {
                0 => {}
                l2 if self.is_cluster(l2) && self.tables.insert(l2) => {
                    IoFault::unless_stopped(progress(guest.start, size))?;
                    self.add_l2(l2, guest)?;
                }
                l2 => return Err(misplaced("L2 table", l2)),
            }
        }
        Ok(())
    }

    fn add_l2(&mut self, offset: u64, guest: Range<u64>) -> io::Result<()> {
        let (cluster, words) = (self.header.cluster_bytes(), self.header.l2_entry_bytes() / 8);
        let count = (guest.end - guest.start).div_ceil(cluster) * words;
        self.in_file.add(offset, count * 8)?;
        let table = entries(self.file, offset, count)?;
        for (entry, visible) in table.chunks(words as usize).zip(pieces(guest, cluster)) {
            let visible = visible.end - visible.start;
            match entry[0] & L2_COMPRESSED {
                0 => self.add_cluster(entry[0], entry.get(1).copied(), visible)?,
                _ => self.add_compressed(entry[0], visible)?,
            }
        }
        Ok(())
    }

    /// The low half of `bitmap` says which subclusters hold data.
    fn add_cluster(&mut self, entry: u64, bitmap: Option<u64>, visible: u64) -> io::Result<()> {
        let (host, cluster) = (entry & ENTRY_OFFSET, self.header.cluster_bytes());
        let runs = match self.header.has(DATA_FILE) {
            // Offset 0 of a data file is a cluster like any other, and the flag tells it from none.
            true if host != 0 || entry & ENTRY_UNSHARED != 0 => &mut self.in_data_file,
            false if host != 0 => {
                self.end = self.end.max(host + cluster);
                &mut self.in_file
            }
            _ => return Ok(()),
        };
        match bitmap {
            Some(bitmap) => (pieces(0..visible, cluster / SUBCLUSTERS).zip(0..))
                .filter(|(_, bit)| bitmap >> bit & 1 != 0)
                .try_for_each(|(part, _)| runs.add(host + part.start, part.end - part.start)),
            None if entry & L2_READS_AS_ZEROS == 0 => runs.add(host, visible),
            None => Ok(()),
        }
    }

    /// The entry counts whole sectors, and the rest of the last one can hold a discarded
    /// neighbour. Only inflating the cluster shows where it ends, and what it holds past the end
    /// of the disk. zstd is not inflated here, so such a last cluster never counts as live.
    fn add_compressed(&mut self, entry: u64, visible: u64) -> io::Result<()> {
        let live = if self.header.has(ZSTD) {
            (visible == self.header.cluster_bytes()).then(|| compressed_bytes(self.header, entry))
        } else {
            inflate(self.file, self.header, entry)?
                .filter(|inflated| is_zeros(&inflated.cluster[visible as usize..]))
                .map(|inflated| inflated.packed)
        };
        live.map_or(Ok(()), |live| self.in_file.add(live.start, live.end - live.start))
    }

    fn add_refcounts(&mut self) -> io::Result<()> {
        let (fields, cluster) = (&self.header.fields, self.header.cluster_bytes());
        let table = fields.refcount_table_offset.get();
        let slots = u64::from(fields.refcount_table_clusters.get()) * cluster / 8;
        let needed_bytes = (self.end.div_ceil(cluster) << fields.refcount_order.get()).div_ceil(8);
        for (block, slot) in entries(self.file, table, slots)?.into_iter().zip(0..) {
            if self.is_cluster(block) {
                self.tables.insert(block);
                self.in_file.add(table + slot * 8, 8)?;
                self.in_file
                    .add(block, needed_bytes.saturating_sub(slot * cluster).min(cluster))?;
            }
        }
        Ok(())
    }
}
