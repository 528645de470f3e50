//! Tells ciphertext from plain text, which another program may have put in the file.

use std::io;

use super::xts::{SECTOR, Xts};
use crate::store::Blocks;
use crate::store::blocks::{is_zeros, pieces};
use crate::store::raw::Raw;

/// A sector of ciphertext has about 221 different bytes, and never nearly as few as this.
const FEWEST_VALUES: usize = 128;
/// The file is cut into this many stretches, and the first data of each is read. That is all of a
/// file of up to 64 MiB.
const STRETCHES: u64 = 4096;
const PIECE_BYTES: u64 = 16 << 10;

/// Judges by a sample.
pub fn has_plain_text(file: &Raw) -> io::Result<bool> {
    any_written_sector(file, |sector, _| is_plain(sector))
}

/// Whether some sector decrypts to plain text, which shows that this is its key.
pub fn opens_with(file: &Raw, cipher: &Xts) -> io::Result<bool> {
    any_written_sector(file, |sector, offset| {
        cipher.decrypt(sector, offset);
        is_plain(sector)
    })
}

fn any_written_sector(file: &Raw, holds: impl Fn(&mut [u8], u64) -> bool) -> io::Result<bool> {
    let length = file.size().div_ceil(STRETCHES).next_multiple_of(PIECE_BYTES);
    for stretch in pieces(0..file.size(), length) {
        let extents = file.extents(stretch.clone(), 2)?;
        let Some(data) = extents.iter().find(|extent| !extent.hole) else { continue };
        let start = data.range.start / SECTOR as u64 * SECTOR as u64;
        let mut bytes = vec![0; (stretch.end - start).min(PIECE_BYTES) as usize];
        file.read_at(&mut bytes, start)?;
        let mut sectors = bytes.chunks_exact_mut(SECTOR).zip((start..).step_by(SECTOR));
        if sectors.any(|(sector, offset)| !is_zeros(sector) && holds(sector, offset)) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn is_plain(sector: &[u8]) -> bool {
    let mut is_there = [false; 256];
    let is_new = |byte: &&u8| !std::mem::replace(&mut is_there[usize::from(**byte)], true);
    sector.iter().filter(is_new).nth(FEWEST_VALUES).is_none()
}
