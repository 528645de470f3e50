//! Numbers in SCSI's byte order.

use std::ops::Range;

/// The number in `bytes`, high byte first.
pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The number in a field of `data`, unless `data` ends too soon.
pub fn field(data: &[u8], place: Range<usize>) -> Option<u64> {
    data.get(place).map(big_endian)
}

/// What follows the header of a vital product data page or a log page, as far as it arrived.
pub fn page_body(data: &[u8]) -> Option<&[u8]> {
    let (header, rest) = data.split_at_checked(4)?;
    Some(&rest[..rest.len().min(big_endian(&header[2..]) as usize)])
}

/// The entries of such a page: each has four bytes of header, and the last is its body's length.
pub fn entries(mut body: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let header = body.split_off(..4)?;
        Some((header, body.split_off(..usize::from(header[3]))?))
    })
    .fuse()
}

/// The number whose bytes, low byte first, lie at `offsets`.
pub fn gather(bytes: &[u8], offsets: &[usize]) -> u64 {
    offsets.iter().rev().fold(0, |number, offset| number << 8 | u64::from(bytes[*offset]))
}

/// The inverse of [`gather`].
pub fn scatter(bytes: &mut [u8], offsets: &[usize], number: u64) {
    for (offset, byte) in offsets.iter().zip(number.to_le_bytes()) {
        bytes[*offset] = byte;
    }
}
