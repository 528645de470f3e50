//! Little-endian numbers, and the Adler-32 that follows each structure.

use std::io;

use crate::store::Blocks;
use crate::store::raw::Raw;

pub const CHECKSUM_BYTES: u64 = 4;

pub fn damaged(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

pub fn unsupported(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, why)
}

/// The number in `width` bytes. Bytes past the end count as zeros.
pub fn number(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes.iter().skip(at).take(width).rfold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

/// The caller bounds `length`.
pub fn bytes(file: &Raw, at: u64, length: u64) -> io::Result<Vec<u8>> {
    if at.saturating_add(length) > file.size() {
        return Err(damaged("it is cut short"));
    }
    let mut bytes = vec![0; length as usize];
    file.read_back(&mut bytes, at).map(|()| bytes)
}

/// `length` bytes that agree with the checksum after them.
pub fn checked(file: &Raw, at: u64, length: u64, what: &str) -> io::Result<Vec<u8>> {
    let mut bytes = bytes(file, at, length + CHECKSUM_BYTES)?;
    let wrong = || damaged(format!("its {what} at byte {at} fails its checksum"));
    without_checksum(&bytes).ok_or_else(wrong)?;
    bytes.truncate(length as usize);
    Ok(bytes)
}

pub fn without_checksum(stored: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = stored.split_last_chunk()?;
    (simd_adler32::adler32(&body) == u32::from_le_bytes(*checksum)).then_some(body)
}
