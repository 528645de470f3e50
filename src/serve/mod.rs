//! The fronts over one [`Export`] a disk, which owns the gate between client I/O and an erase.

pub mod control;
mod errors;
mod export;
mod failure_log;
mod fuse;
mod gate;
pub mod nbd;
pub mod scsi;
mod server;
mod socket;
mod tcp;
mod threads;
mod unsaved;
mod write_order;

pub use export::{DiskSpec, Export, Exports, Policy, Status, name};
pub use server::{Config, Server};
pub use socket::SocketAccess;
