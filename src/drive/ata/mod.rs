//! An ATA drive is sectors plus "execute this command". It is real or emulated.

mod capture;
mod device;
mod link;
pub mod passthrough;

pub use capture::read_capture;
pub use device::{COMMAND_TIMEOUT, Drive, Traits};
pub use link::{Link, accepted};
