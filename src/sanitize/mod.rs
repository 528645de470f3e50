//! How each kind of disk is erased. `job` sees an [`OpenDisk`], its sessions, and the typed steps
//! of an [`Erasure`].

pub mod ata;
mod barrier;
mod diagnostics;
mod disk_key;
mod guest;
mod host;
mod luks;
mod medium;
mod method;
mod mmc;
pub mod nvme;
mod offer;
mod open;
mod overwrite;
mod passes;
mod progress;
mod record;
mod request;
mod revert;
mod rules;
pub mod scsi;
mod steps;

pub use diagnostics::diagnose;
use medium::Eraser;
pub use medium::{Closing, Medium, Recovery, Scope, Session, Undo};
pub use method::{Category, Method, Performer, Technique};
pub use offer::Offer;
pub use open::{OpenDisk, open, open_among, open_rescued};
pub use overwrite::PassWriter;
pub use passes::Passes;
pub use progress::{EraseEnd, Watcher};
pub use record::{DiskKey, Erase, WitnessCount};
pub use request::{Request, Unlock};
pub use rules::{Leaves, RULES, Rule};
pub use steps::{Erasure, Ready, Sent, Settled, Unlocked, Writable};
