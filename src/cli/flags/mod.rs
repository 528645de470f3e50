//! Flags that several commands share.

mod format;
mod global;
pub mod job;
pub mod report;
pub mod target;

pub use format::Formats;
pub use global::Global;
