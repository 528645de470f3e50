//! The fronts over one [`Export`] a disk, which owns the gate between client I/O and an erase.

pub mod control;
mod errors;
mod export;
mod fuse;
mod gate;
pub mod nbd;
pub mod scsi;
mod server;
mod socket;

pub use export::{Export, Exports, Policy, Status};
pub use server::{Config, Server};
