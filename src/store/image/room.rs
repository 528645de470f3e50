//! The room that a qcow2 file took when it was opened. An erase's witnesses and tables take more.

use std::io;
use std::ops::Range;

use super::shredder::Shredder;
use crate::store::raw::Raw;
use crate::store::{Blocks, Store};

/// Bounds the memory. Holes past so many runs may stay filled.
const MAX_RUNS: usize = 1 << 14;

#[derive(Default)]
pub struct Room {
    length: u64,
    holes: Vec<Range<u64>>,
}

impl Room {
    pub fn of(file: &Raw) -> Self {
        let runs = file.extents(0..file.size(), MAX_RUNS).unwrap_or_default().into_iter();
        Self { length: file.size(), holes: runs.filter(|it| it.hole).map(|it| it.range).collect() }
    }

    /// Frees what `file` has gained since. All but the `needed` bytes must have read back as zeros.
    pub fn restore(&self, file: &Raw, needed: u64, shredder: &Shredder) -> io::Result<()> {
        if file.device().is_some() || !shredder.is_synced() {
            return Ok(());
        }
        shredder.resize(file, self.length.min(file.size()).max(needed))?;
        let holes = self.holes.iter().map(|hole| hole.start.max(needed)..hole.end.min(file.size()));
        let is_filled = |hole: &Range<u64>| {
            let runs = (!hole.is_empty()).then(|| file.extents(hole.clone(), 2));
            runs.into_iter().flatten().flatten().any(|run| !run.hole)
        };
        // Not every file system can free blocks. A sync that fails here fails the next one too.
        let _ = holes.filter(is_filled).try_for_each(|hole| file.reclaim(hole));
        shredder.sync(file)
    }
}
