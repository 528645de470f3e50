//! Plans a job on each of several disks: which disks, which rows of a manifest, and what is
//! refused. Nothing here prints, or changes a disk.

mod distinct;
mod entry;
mod plan;
pub mod serials;
mod targets;

pub use entry::{Entry, Handle, Server};
pub use plan::{Batch, Item};
pub use targets::{Targets, attach_data_files};
