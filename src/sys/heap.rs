//! How the C library hands out memory.

/// Has each large block mapped by itself, and so returned to the kernel when it is freed.
///
/// Otherwise glibc moves such blocks into its heap once one has been freed. Small blocks that last
/// then split up their places, and a loop that takes one of each grows by both.
pub fn keep_large_blocks_apart() {
    #[cfg(target_env = "gnu")]
    {
        const LARGE: libc::c_int = 128 << 10;
        // SAFETY: mallopt takes two numbers, and locks the allocator while it sets one.
        unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE) };
    }
}
