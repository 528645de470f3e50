//! The formats of commands and their data, without I/O.

pub mod ata;
pub mod locking;
pub mod nbd;
pub mod nvme;
pub mod opal;
pub mod scsi;
