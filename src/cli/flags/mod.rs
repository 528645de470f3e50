//! Flags that several commands share.

#[cfg(feature = "server")]
pub mod addition;
mod format;
mod global;
pub mod job;
pub mod manifest;
mod mapfile;
pub mod report;
pub mod signer;
pub mod stationery;
pub mod target;
pub mod upload;

pub use format::Formats;
pub use global::Global;
pub use mapfile::Mapfile;
