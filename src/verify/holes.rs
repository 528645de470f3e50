//! Which pieces of a large sample lie in holes, and what such a piece hashes to.

use std::collections::HashMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::Plan;
use super::digest::{Hashes, hash_piece};
use crate::store::{Blocks, Extent};

#[derive(Default)]
pub(super) struct Holes {
    /// The map's last answer. Asking can be a round trip, and one hole holds thousands of pieces.
    last: Mutex<Option<Extent>>,
    by_length: Mutex<HashMap<usize, Hashes>>,
}

impl Holes {
    /// The hashes of `bytes`, if all of them are a hole. `buffer` is as long as they are.
    pub fn hashes(
        &self,
        blocks: &dyn Blocks,
        plan: &Plan,
        bytes: &Range<u64>,
        buffer: &mut [u8],
    ) -> Option<Hashes> {
        let extent = self.extent_at(blocks, bytes.start..plan.geometry.bytes)?;
        (extent.hole && bytes.end <= extent.range.end).then(|| {
            let mut known = self.by_length.lock();
            let hashes = known.entry(buffer.len()).or_insert_with(|| {
                buffer.fill(0);
                hash_piece(plan, bytes.start, buffer)
            });
            hashes.clone()
        })
    }

    fn extent_at(&self, blocks: &dyn Blocks, rest: Range<u64>) -> Option<Extent> {
        let mut last = self.last.lock();
        if !last.as_ref().is_some_and(|extent| extent.range.contains(&rest.start)) {
            let first = blocks.extents(rest.clone(), 1).ok()?.into_iter().next();
            *last = first.filter(|extent| extent.range.start == rest.start);
        }
        last.clone()
    }
}
