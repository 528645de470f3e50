//! Reads of single sectors.

use std::io;

use crate::base::IoFault;
use crate::store::Blocks;
use crate::sys::AlignedBuffer;

/// Fills a buffer before a read, so that a transfer that never happened cannot look erased.
const POISON: u8 = 0xA5;

/// Reads one whole sector from the medium. `None` if it cannot be read, or was not transferred.
pub fn read_sector(medium: &dyn Blocks, sector_size: u32, lba: u64) -> Option<Vec<u8>> {
    try_read_sector(medium, sector_size, lba).ok()
}

/// The same, with the reason.
pub fn try_read_sector(medium: &dyn Blocks, sector_size: u32, lba: u64) -> io::Result<Vec<u8>> {
    let mut sector = AlignedBuffer::new(sector_size as usize);
    let mut failure = None;
    // A drive may really hold the poison, so that reading is tried again with its complement.
    for poison in [POISON, !POISON] {
        sector.fill(poison);
        match medium.read_back(&mut sector, lba * u64::from(sector_size)) {
            Ok(()) if sector.iter().any(|&byte| byte != poison) => return Ok(sector.to_vec()),
            Ok(()) => {}
            Err(error) if IoFault::of(&error) == IoFault::Transport => failure = Some(error),
            Err(error) => return Err(error),
        }
    }
    Err(failure.unwrap_or_else(|| IoFault::Transport.error("the read transferred nothing")))
}
