use std::ops::{Deref, DerefMut};

/// Zeroed, page-aligned memory, as direct I/O needs.
pub struct AlignedBuffer {
    memory: Vec<u8>,
    start: usize,
}

impl AlignedBuffer {
    pub const ALIGNMENT: usize = 4096;

    pub fn new(length: usize) -> Self {
        Self::aligned(length, Self::ALIGNMENT)
    }

    /// In huge pages, where the kernel grants them. A transfer then reaches the disk as one
    /// segment instead of hundreds, and is not split.
    pub fn contiguous(length: usize) -> Self {
        const HUGE_PAGE: usize = 2 << 20;
        if length < HUGE_PAGE {
            return Self::new(length);
        }
        let mut buffer = Self::aligned(length, HUGE_PAGE);
        // SAFETY: the range is ours, and this advice changes neither its contents nor its access.
        unsafe { libc::madvise(buffer.as_mut_ptr().cast(), length, libc::MADV_HUGEPAGE) };
        buffer
    }

    fn aligned(length: usize, alignment: usize) -> Self {
        let mut memory = vec![0; length + alignment];
        let start = memory.as_ptr().addr().wrapping_neg() % alignment;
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
