//! Reads around bad sectors, so that one of them does not keep the keys from being destroyed.

use std::io;

use crate::base::IoFault;
use crate::store::Blocks;
use crate::store::blocks::pieces;

/// Ever smaller reads close in on what is bad.
const UNITS: [u64; 3] = [1 << 20, 32 << 10, 512];
/// Each can take half a minute.
const MAX_FAILURES: u32 = 24;

/// Zeros stand for what is bad, and for whatever lies past the end.
pub fn read(disk: &dyn Blocks, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let (mut bytes, mut failures) = (vec![0; length as usize], 0);
    let mut missing = Vec::from_iter(Some(offset..disk.size().min(offset + length)));
    for unit in UNITS {
        let runs = std::mem::take(&mut missing);
        for piece in runs.into_iter().flat_map(|run| pieces(run, unit)) {
            let part = &mut bytes[(piece.start - offset) as usize..(piece.end - offset) as usize];
            match disk.read_back(part, piece.start) {
                Ok(()) => continue,
                Err(error) if IoFault::of(&error).is_sickness() => part.fill(0),
                Err(error) => return Err(error),
            }
            failures += 1;
            if failures == MAX_FAILURES {
                return Ok(bytes);
            }
            missing.push(piece);
        }
    }
    Ok(bytes)
}
