//! How each kind of disk is erased. `job` sees an [`OpenDisk`], its sessions, and the typed steps
//! of an [`Erasure`].

pub mod ata;
mod barrier;
mod guest;
mod host;
mod luks;
mod medium;
mod method;
pub mod nvme;
mod offer;
mod open;
mod record;
mod rules;
pub mod scsi;
mod steps;

use medium::Eraser;
pub use medium::{Closing, EraseEnd, Medium, Recovery, Scope, Session, Undo, Watcher};
pub use method::{Category, Method, Performer, Technique};
pub use offer::{Leaves, Offer, Request, Unlock};
pub use open::{OpenDisk, open, open_among};
pub use record::{Erase, WitnessCount};
pub use rules::{RULES, Rule};
pub use steps::{Erasure, Ready, Sent, Settled, Unlocked, Writable};
