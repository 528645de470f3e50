//! `--method luks-keys`: destroys a LUKS volume by overwriting its headers and key slots.

mod attempt;
pub mod header;
mod sanitizer;

pub use sanitizer::Luks;
