//! A raw file or a block device.

pub mod allocation;
mod direct;
mod file;
mod no_wait;
mod unreached;
mod writes;

pub use file::Raw;
