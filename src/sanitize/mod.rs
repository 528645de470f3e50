//! How each kind of disk is erased. `job` sees only the traits in `sanitizer`.

pub mod ata;
mod host;
mod luks;
mod method;
pub mod nvme;
mod offer;
mod open;
mod record;
mod sanitizer;
pub mod scsi;

pub use method::{Category, Method, Performer, Technique};
pub use offer::{Leaves, Offer, Request, Unlock};
pub use open::{OpenDisk, open, open_among};
pub use record::{Erase, WitnessCount};
pub use sanitizer::{Attempt, Closing, EraseEnd, Recovery, Sanitizer, Scope, Undo, Visit, Watcher};
