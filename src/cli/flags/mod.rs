//! Flags that several commands share.

mod format;
mod global;
pub mod job;
pub mod manifest;
pub mod report;
pub mod target;

pub use format::Formats;
pub use global::Global;
