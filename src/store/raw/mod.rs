//! A raw file or a block device.

pub mod allocation;
mod direct;
mod file;
mod no_wait;
pub mod old_blocks;
mod relocation;
mod unreached;
mod writes;

pub use file::{Raw, Read};
