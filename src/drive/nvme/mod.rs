//! NVMe drives, through the kernel.
