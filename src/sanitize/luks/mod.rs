//! `--method luks-keys`: destroys a LUKS volume by overwriting its headers and key slots.

mod eraser;
pub mod header;
mod signatures;
mod tolerant;

pub use eraser::eraser;
