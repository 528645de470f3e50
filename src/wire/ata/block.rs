//! The block of 256 words in which commands carry their data.

/// IDENTIFY, DCO and password data are this long whatever the drive's sector size.
pub const BLOCK: usize = 512;

/// Word `index` of a data block.
pub(super) fn word(block: &[u8; BLOCK], index: usize) -> u16 {
    u16::from_le_bytes([block[2 * index], block[2 * index + 1]])
}

/// The number held in `count` words from `first`, low word first.
pub(super) fn number(block: &[u8; BLOCK], first: usize, count: usize) -> u64 {
    (0..count).map(|i| u64::from(word(block, first + i)) << (16 * i)).sum()
}

/// Word 255 (7.16) is optional; with the A5h signature the block must sum to zero.
pub(super) fn checksum_holds(block: &[u8; BLOCK]) -> bool {
    block[510] != 0xA5 || byte_sum(block) == 0
}

/// Fills in the signature and checksum of word 255.
pub fn seal(block: &mut [u8; BLOCK]) {
    block[510] = 0xA5;
    block[511] = byte_sum(&block[..511]).wrapping_neg();
}

pub(super) fn byte_sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}
