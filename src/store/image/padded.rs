//! Reads and maps that may run past the end of a file.

use std::io;
use std::ops::Range;

use crate::store::{Blocks, Extent};

/// [`Blocks::read_at`] or [`Blocks::read_back`].
pub type Reader<'a> = fn(&(dyn Blocks + 'a), &mut [u8], u64) -> io::Result<()>;

/// Image formats define what lies past the end of a container or a backing file as zeros.
pub fn read_padded<'a>(
    reader: Reader<'a>,
    from: &(dyn Blocks + 'a),
    buffer: &mut [u8],
    offset: u64,
) -> io::Result<()> {
    let present = from.size().saturating_sub(offset).min(buffer.len() as u64);
    let (inside, outside) = buffer.split_at_mut(present as usize);
    outside.fill(0);
    if inside.is_empty() { Ok(()) } else { reader(from, inside, offset) }
}

/// `length` bytes from the medium. Headers and tables are evidence too.
pub fn bytes_at(file: &dyn Blocks, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    read_padded(Blocks::read_back, file, &mut bytes, offset).map(|()| bytes)
}

/// [`Blocks::extents`] for a `run` of the guest's disk that is stored at `offset` in `file`. A
/// preallocated image has a place for every block, and only its file's holes show which are unused.
pub fn extents_stored_at(
    file: &dyn Blocks,
    offset: u64,
    run: Range<u64>,
    limit: usize,
) -> io::Result<Vec<Extent>> {
    let stored = offset..offset.saturating_add(run.end - run.start).min(file.size());
    if stored.is_empty() {
        return Ok(vec![Extent { range: run, hole: false }]);
    }
    let in_guest = |at: u64| run.start + (at - offset);
    let moved =
        |it: Extent| Extent { range: in_guest(it.range.start)..in_guest(it.range.end), ..it };
    Ok(file.extents(stored, limit)?.into_iter().map(moved).collect())
}
