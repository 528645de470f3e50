//! An ATA drive is sectors plus "execute this command". It is real or emulated.

mod capture;
mod device;
mod health;
mod link;
pub mod passthrough;

pub use capture::decode_capture;
pub use device::{COMMAND_TIMEOUT, Drive, Traits};
pub use health::read_health;
pub use link::{Link, accepted};
