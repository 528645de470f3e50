//! One chunk of the disk, as it is stored and checked.

use std::ops::Range;

use miniz_oxide::inflate::decompress_slice_iter_to_slice;

use super::fields::{CHECKSUM_BYTES, without_checksum};

#[derive(Clone, Copy, PartialEq)]
pub enum Compression {
    Zlib,
    Bzip2,
}

impl Compression {
    /// How much of `out` it filled. `None` unless the stream's own checksum held.
    pub fn unpack(self, stored: &[u8], out: &mut [u8]) -> Option<usize> {
        if self == Self::Zlib {
            return decompress_slice_iter_to_slice(out, [stored].into_iter(), true, false).ok();
        }
        let mut stream = bzip2::Decompress::new(false);
        let has_ended = stream.decompress(stored, out).ok()? == bzip2::Status::StreamEnd;
        has_ended.then(|| stream.total_out() as usize)
    }
}

/// Each range is in the chunk's segment file.
pub enum Chunk {
    Compressed(Range<u64>),
    Checksummed(Range<u64>),
    /// Ex01 lets a chunk go without a checksum. Only a stored hash can show damage to it.
    Bare(Range<u64>),
    Pattern([u8; 8]),
}

impl Chunk {
    pub fn stored(&self) -> Option<&Range<u64>> {
        match self {
            Self::Compressed(range) | Self::Checksummed(range) | Self::Bare(range) => Some(range),
            Self::Pattern(_) => None,
        }
    }

    /// How much of `out`, which is as long as a whole chunk, it filled. `None` if it is damaged.
    pub fn unpack(&self, stored: &[u8], compression: Compression, out: &mut [u8]) -> Option<usize> {
        // Padding may follow.
        let up_to = |length: usize| &stored[..stored.len().min(length)];
        let plain = match self {
            Self::Compressed(_) => return compression.unpack(stored, out),
            Self::Pattern(pattern) => {
                out.chunks_mut(8).for_each(|part| part.copy_from_slice(&pattern[..part.len()]));
                return Some(out.len());
            }
            Self::Checksummed(_) => without_checksum(up_to(out.len() + CHECKSUM_BYTES as usize))?,
            Self::Bare(_) => up_to(out.len()),
        };
        out[..plain.len()].copy_from_slice(plain);
        Some(plain.len())
    }
}
