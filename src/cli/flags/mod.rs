//! Flags that several commands share.

mod global;
pub mod job;
pub mod report;
pub mod target;

pub use global::Global;
