//! Plans a job on each of several disks: which disks, which rows of a manifest, and what is
//! refused. Nothing here prints, or changes a disk.

mod deactivate;
mod distinct;
mod dropped;
mod entry;
mod item;
mod pace;
mod plan;
mod targets;
mod unclaimed;

pub use dropped::Dropped;
pub use entry::{Entry, Handle, Server};
pub use item::Item;
pub use pace::{Queue, jobs_that_fit, too_few_descriptors};
pub use plan::Batch;
pub use targets::{Targets, attach_data_files};
