//! Finds guest data that the tables place past the end of its file. QEMU reads zeros there.

use std::io;

use super::header::{DATA_FILE, Header};
use super::tables::{
    ENTRY_OFFSET, ENTRY_UNSHARED, L2_COMPRESSED, L2_READS_AS_ZEROS, SUBCLUSTERS, entries,
};
use crate::store::Blocks;
use crate::store::blocks::pieces;
use crate::store::raw::Raw;

#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub enum Cut {
    Nowhere,
    /// This many bytes are missing. A writer may also leave out the zeros at a cluster's end.
    InLastCluster(u64),
    BeforeACluster,
}

/// `data` is the file that holds the guest's clusters, which may be `file` itself.
pub fn find(file: &Raw, header: &Header, data: &Raw) -> io::Result<Cut> {
    let (size, per_l2, cluster) = (header.size(), header.bytes_per_l2(), header.cluster_bytes());
    let (l1, words) = (header.fields.l1_offset.get(), header.l2_entry_bytes() / 8);
    let mut cut = Cut::Nowhere;
    for (entry, guest) in
        entries(file, l1, size.div_ceil(per_l2))?.iter().zip(pieces(0..size, per_l2))
    {
        let table = match entry & ENTRY_OFFSET {
            0 => continue,
            offset if offset >= file.size() => return Ok(Cut::BeforeACluster),
            offset => entries(file, offset, (guest.end - guest.start).div_ceil(cluster) * words)?,
        };
        for (entry, visible) in table.chunks(words as usize).zip(pieces(guest, cluster)) {
            let host = entry[0] & ENTRY_OFFSET;
            let stored = stored_bytes(header, entry).min(visible.end - visible.start);
            if stored > 0 && host >= data.size() {
                return Ok(Cut::BeforeACluster);
            } else if stored > 0 && host + stored > data.size() {
                cut = cut.max(Cut::InLastCluster(host + stored - data.size()));
            }
        }
    }
    Ok(cut)
}

/// How far into its cluster an L2 entry's plain data reaches.
fn stored_bytes(header: &Header, entry: &[u64]) -> u64 {
    let is_at_start_of_data = header.has(DATA_FILE) && entry[0] & ENTRY_UNSHARED != 0;
    if entry[0] & L2_COMPRESSED != 0 || entry[0] & ENTRY_OFFSET == 0 && !is_at_start_of_data {
        return 0;
    }
    match entry.get(1) {
        Some(bitmap) => {
            let unused = u64::from((*bitmap as u32).leading_zeros());
            (SUBCLUSTERS - unused) * (header.cluster_bytes() / SUBCLUSTERS)
        }
        None if entry[0] & L2_READS_AS_ZEROS == 0 => header.cluster_bytes(),
        None => 0,
    }
}
