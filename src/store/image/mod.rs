//! Image files whose bytes are not the disk's bytes.

pub mod container;
mod format;
pub mod qcow2;

pub use format::{DiskFile, FileRole, Format};
