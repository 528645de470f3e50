//! The writing that an erasing command does: the seam at which faults attach.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::store::blocks::is_zeros;
use crate::store::{Contents, Progress, Store};

/// What a pass leaves on the medium.
#[derive(Clone)]
pub enum PassData {
    /// Repeats from byte 0 of the medium.
    Pattern(Vec<u8>),
    /// The BLAKE3 stream of this key.
    Random([u8; 32]),
}

/// One pass over part of the medium. Positions are in bytes.
#[derive(Clone)]
pub struct ErasePass {
    pub range: Range<u64>,
    pub fill: PassData,
    /// Where the lasting HPA or AMAC area starts.
    pub hidden_from: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PassEnd {
    Complete,
    /// A hardware reset cut the pass short.
    Reset,
}

pub trait Eraser: Send + Sync {
    fn erase(&self, pass: &ErasePass, progress: Progress<'_>) -> io::Result<PassEnd>;
}

pub struct Honest(pub Arc<dyn Store>);

impl Eraser for Honest {
    fn erase(&self, pass: &ErasePass, progress: Progress<'_>) -> io::Result<PassEnd> {
        let generate = |offset, buffer: &mut [u8]| pass.fill.generate(offset, buffer);
        let contents = match &pass.fill {
            PassData::Pattern(bytes) if is_zeros(bytes) => Contents::Zeros,
            _ => Contents::Generated(&generate),
        };
        self.0.overwrite(pass.range.clone(), contents, progress).map(|()| PassEnd::Complete)
    }
}

impl PassData {
    fn generate(&self, offset: u64, buffer: &mut [u8]) {
        match self {
            Self::Pattern(pattern) => {
                let mut shifted = pattern.clone();
                shifted.rotate_left((offset % pattern.len() as u64) as usize);
                let run = shifted.repeat(4096 / shifted.len() + 1);
                for chunk in buffer.chunks_mut(run.len()) {
                    chunk.copy_from_slice(&run[..chunk.len()]);
                }
            }
            Self::Random(key) => {
                let mut stream = blake3::Hasher::new_keyed(key).finalize_xof();
                stream.set_position(offset);
                stream.fill(buffer);
            }
        }
    }
}

/// The point in `range` that lies `done / total` of the way through it.
pub fn part_way(range: &Range<u64>, done: u64, total: u64) -> u64 {
    let share = u128::from(range.end - range.start) * u128::from(done.min(total));
    range.start + share.checked_div(total.into()).unwrap_or(0) as u64
}
