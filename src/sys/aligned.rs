use std::ops::{Deref, DerefMut};

/// Zeroed, page-aligned memory, as direct I/O needs.
pub struct AlignedBuffer {
    memory: Vec<u8>,
    start: usize,
}

impl AlignedBuffer {
    pub const ALIGNMENT: usize = 4096;

    pub fn new(length: usize) -> Self {
        let mut memory = vec![0; length + Self::ALIGNMENT];
        let start = memory.as_ptr().addr().wrapping_neg() % Self::ALIGNMENT;
        memory.truncate(start + length);
        Self { memory, start }
    }
}

impl Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}
