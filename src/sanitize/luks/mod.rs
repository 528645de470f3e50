//! `--method luks-keys`: destroys a LUKS volume by overwriting its headers and key slots.

mod eraser;
pub mod header;

pub use eraser::eraser;
