//! The served disks: their state, their clients, and the jobs and ATA commands that they take.

mod added;
mod adding;
mod closing;
mod job_log;
mod key_export;
pub mod name;
mod names;
mod opening;
mod overlap;
mod policy;
mod raw_ata;
mod reach;
mod registry;
mod run;
mod served_disk;
mod session;
mod set;
mod socket_owner;
mod spec;
mod start;

pub use job_log::PastJob;
pub use policy::Policy;
pub use raw_ata::Answer;
pub use run::Cutting;
pub use served_disk::{Counters, Export, Status, THREADS_PER_DISK};
pub use session::Session;
pub use set::{Exports, MAX_DISKS, OwnSocket, choices};
pub use spec::DiskSpec;
