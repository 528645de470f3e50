//! A raw file or a block device.

pub mod allocation;
mod direct;
mod file;
mod no_wait;
pub mod unreached;

pub use file::Raw;
