//! Reads that may run past the end of a file.

use std::io;

use crate::store::Blocks;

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
