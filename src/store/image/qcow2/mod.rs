//! qcow2: the guest's view of a plain image, and the whole file of any image for an erase.
//!
//! The writer is our own because a crash must leave leaked clusters at worst. That takes syncs
//! between certain writes, which the qcow2 crates do not make.

mod allocator;
mod cluster_map;
pub mod container_residue;
mod disk;
pub mod header;
mod refcounts;
pub mod scrub;
pub mod snapshots;
mod tables;
pub mod truncation;
mod view;
mod writer;

pub use disk::Qcow2;
pub use view::unopened_backing;
