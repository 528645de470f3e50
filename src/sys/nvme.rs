//! The NVMe ioctls.
