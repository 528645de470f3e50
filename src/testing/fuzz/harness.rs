//! What the fuzz harnesses of every layer share.
#![allow(clippy::unwrap_used)]

use tempfile::TempDir;

pub struct Harness {
    /// Panics if an invariant breaks. `None` if the parser refused the input.
    pub run: fn(&[u8]) -> Option<()>,
    /// Inputs that the parser accepts.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Takes the next `N` bytes.
pub fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

/// Bytes from hexadecimal digits, which spaces may group.
pub fn unhex(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(' ', "")).unwrap()
}

/// A folder in memory if there is one, because stored files are synced.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Disk contents with no zero byte, in which a misplaced sector shows.
pub fn contents(bytes: usize) -> Vec<u8> {
    let mut all = Vec::from_iter(1..=251).repeat(bytes.div_ceil(251));
    all.truncate(bytes);
    all
}
