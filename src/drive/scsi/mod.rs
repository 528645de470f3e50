//! A SCSI or SAS drive, reached through SG_IO.
//!
//! Sectors travel the same way as commands. The kernel's block layer shows a drive with 520-byte
//! sectors as empty, stops at the capacity that it has cached, and drops the sense data.

mod attachment;
mod device;
mod failure;
mod health;
mod link;
mod media;
mod open;
mod survey;
#[cfg(test)]
mod tests;
mod transport;
mod volume;

pub use attachment::Attachment;
pub use device::Drive;
pub use failure::Failure;
pub use link::{Link, State};
#[cfg(test)]
pub use open::probe;
pub use open::{check_started, open};
pub use survey::{Identity, Survey};
#[cfg(any(test, fuzzing))]
pub use transport::Transport;
