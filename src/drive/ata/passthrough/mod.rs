//! A real drive, reached through SG_IO and ATA PASS-THROUGH.
//!
//! Sectors travel the same way as commands. The kernel's block layer stops at the capacity that
//! it has cached and answers from the page cache, so nothing here reads or writes through it.
//!
//! From the top: `device` is the drive that callers share, `media` moves its sectors,
//! `connection` outlasts resets and absences, `translator` makes one round trip, and `kernel`
//! holds the disk.

mod adapter;
mod connection;
mod device;
mod failure;
mod kernel;
mod libata;
mod media;
mod open;
mod probe;
#[cfg(test)]
mod tests;
mod transfer_mode;
mod translator;
mod transport;
mod unflushed;
mod volatile;

pub use adapter::{Adapter, Route, is_whole_scsi_disk};
pub use open::open;
#[cfg(test)]
pub use {
    probe::probe,
    transport::{Absence, Transport},
};
