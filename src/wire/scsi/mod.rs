//! SCSI wire formats and the ATA translation (SAT), without I/O.

mod cdb;
mod inquiry;
pub mod pages;
mod pass_through;
mod sense;

pub use cdb::{Cdb, Sectors, unmap_list};
pub use inquiry::Inquiry;
pub use pass_through::PassThrough;
pub use sense::{AtaReturn, Sense};

/// The status of a command that succeeded.
pub const GOOD: u8 = 0x00;
/// The status of a command that comes with sense data.
pub const CHECK_CONDITION: u8 = 0x02;

/// The number in `bytes`, high byte first.
fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The number whose bytes, low byte first, lie at `offsets`.
fn gather(bytes: &[u8], offsets: &[usize]) -> u64 {
    offsets.iter().rev().fold(0, |number, offset| number << 8 | u64::from(bytes[*offset]))
}

/// The inverse of [`gather`].
fn scatter(bytes: &mut [u8], offsets: &[usize], number: u64) {
    for (offset, byte) in offsets.iter().zip(number.to_le_bytes()) {
        bytes[*offset] = byte;
    }
}
