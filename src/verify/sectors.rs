//! Reads that narrow an error down to the sector.

use std::io;
use std::ops::Range;

use super::Geometry;
use crate::store::{Blocks, is_lost};
use crate::sys::AlignedBuffer;

/// Fills a buffer before a read, so that a transfer that never happened cannot look erased.
const POISON: u8 = 0xA5;

/// Reads `sectors` into `data` and returns the runs that could not be read. `poison` prepares
/// the part of the buffer for the given byte offset. Fails only if the whole target is lost.
pub fn read_around_errors(
    medium: &dyn Blocks,
    geometry: Geometry,
    sectors: Range<u64>,
    data: &mut [u8],
    poison: impl Fn(&mut [u8], u64),
) -> io::Result<Vec<Range<u64>>> {
    let base = geometry.byte_range(&sectors).start;
    let mut unreadable: Vec<Range<u64>> = Vec::new();
    let mut pending = vec![sectors];
    while let Some(part) = pending.pop() {
        let bytes = geometry.byte_range(&part);
        let buffer = &mut data[(bytes.start - base) as usize..(bytes.end - base) as usize];
        poison(buffer, bytes.start);
        match medium.read_back(buffer, bytes.start) {
            Ok(()) => {}
            Err(error) if is_lost(&error) => return Err(error),
            Err(_) if part.end - part.start == 1 => extend(&mut unreadable, part),
            Err(_) => {
                let middle = part.start.midpoint(part.end);
                pending.extend([middle..part.end, part.start..middle]);
            }
        }
    }
    Ok(unreadable)
}

/// Adds `run` to ascending `runs`, joining it to the last one if they touch.
pub fn extend(runs: &mut Vec<Range<u64>>, run: Range<u64>) {
    match runs.last_mut() {
        Some(last) if last.end == run.start => last.end = run.end,
        _ => runs.push(run),
    }
}

/// Reads one whole sector from the medium. `None` if it cannot be read, or was not transferred.
pub fn read_sector(medium: &dyn Blocks, sector_size: u32, lba: u64) -> Option<Vec<u8>> {
    let mut sector = AlignedBuffer::new(sector_size as usize);
    // A drive may really hold the poison, so that reading is tried again with its complement.
    [POISON, !POISON].into_iter().find_map(|poison| {
        sector.fill(poison);
        medium.read_back(&mut sector, lba * u64::from(sector_size)).ok()?;
        sector.iter().any(|&byte| byte != poison).then(|| sector.to_vec())
    })
}
