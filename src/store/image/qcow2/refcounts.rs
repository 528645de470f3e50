//! Whether an image's refcounts cover what its tables use.
//!
//! The allocator trusts them. Where they fall short it hands out a cluster that is in use, and a
//! guest's write lands on other data, on a table or on the header.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;

use super::header::Header;
use super::tables::{ENTRY_OFFSET, L2_COMPRESSED, RefcountBlock, compressed_bytes, entries};
use crate::store::Blocks;
use crate::store::raw::Raw;

/// Fails unless the image is safe to write to. Reads each table once.
pub fn check(file: &Raw, header: &Header) -> io::Result<()> {
    let (fields, cluster) = (&header.fields, header.cluster_bytes());
    let table = fields.refcount_table_offset.get();
    let table_bytes = u64::from(fields.refcount_table_clusters.get()) * cluster;
    let blocks = entries(file, table, table_bytes / 8)?;
    let (l1, l1_entries) = (fields.l1_offset.get(), u64::from(fields.l1_entries.get()));
    let l2_tables = entries(file, l1, l1_entries)?;
    let l2_tables = || l2_tables.iter().map(|entry| entry & ENTRY_OFFSET).filter(|l2| *l2 != 0);

    let mut check = RefcountCheck {
        file,
        header,
        blocks: &blocks,
        unclaimed: HashMap::new(),
        tables: HashSet::new(),
    };
    for (offset, bytes) in [(0, cluster), (table, table_bytes), (l1, l1_entries * 8)] {
        check.claim_table(offset, bytes)?;
    }
    for offset in blocks.iter().copied().filter(|block| *block != 0).chain(l2_tables()) {
        check.claim_table(offset, cluster)?;
    }
    for l2 in l2_tables() {
        for entry in entries(file, l2, cluster / 8)? {
            match entry & ENTRY_OFFSET {
                _ if entry & L2_COMPRESSED != 0 => check.claim(compressed_bytes(header, entry))?,
                0 => {}
                host => check.claim(host..host + cluster)?,
            }
        }
    }
    Ok(())
}

struct RefcountCheck<'a> {
    file: &'a Raw,
    header: &'a Header,
    /// The refcount table.
    blocks: &'a [u64],
    /// By slot in that table: each cluster's refcount, less the uses found so far.
    unclaimed: HashMap<u64, RefcountBlock>,
    /// The clusters that hold the header or a table, and so nothing else.
    tables: HashSet<u64>,
}

impl RefcountCheck<'_> {
    fn claim_table(&mut self, offset: u64, bytes: u64) -> io::Result<()> {
        if offset >= self.file.size() || !offset.is_multiple_of(self.header.cluster_bytes()) {
            return Err(damaged(format!("the table at byte {offset} is misplaced")));
        }
        self.claim(offset..offset + bytes)?;
        self.tables.extend(self.clusters(&(offset..offset + bytes)));
        Ok(())
    }

    fn claim(&mut self, bytes: Range<u64>) -> io::Result<()> {
        for cluster in self.clusters(&bytes) {
            if self.tables.contains(&cluster) {
                return Err(damaged(format!("cluster {cluster} holds a table and something else")));
            }
            let index = cluster % RefcountBlock::capacity(self.header);
            if !self.unclaimed(cluster)?.is_some_and(|block| block.decrement(index)) {
                return Err(damaged(format!("the refcount of cluster {cluster} is too low")));
            }
        }
        Ok(())
    }

    fn clusters(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / self.header.cluster_bytes()..bytes.end.div_ceil(self.header.cluster_bytes())
    }

    /// `None` if no block covers the cluster.
    fn unclaimed(&mut self, cluster: u64) -> io::Result<Option<&mut RefcountBlock>> {
        let slot = cluster / RefcountBlock::capacity(self.header);
        // Or a small file could make us hold a block for each slot of the table.
        let first = slot * RefcountBlock::capacity(self.header);
        if first > self.file.size() / self.header.cluster_bytes() {
            return Err(damaged(format!("cluster {cluster} lies past the end of the file")));
        }
        Ok(match (self.unclaimed.entry(slot), self.blocks.get(slot as usize)) {
            (Entry::Occupied(known), _) => Some(known.into_mut()),
            (Entry::Vacant(new), Some(&offset)) if (1..self.file.size()).contains(&offset) => {
                Some(new.insert(RefcountBlock::read(self.file, self.header, offset)?))
            }
            _ => None,
        })
    }
}

fn damaged(what: String) -> io::Error {
    let advice = "repair it with `qemu-img check -r all`";
    let why = format!("the qcow2 image is too damaged to write to, as {what}; {advice}");
    io::Error::new(io::ErrorKind::InvalidData, why)
}
