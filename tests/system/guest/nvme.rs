//! NVMe drives through a real kernel: QEMU's own controller, and our model of one that sanitizes.

mod captures;
mod format;
mod rig;
mod sanitize;
