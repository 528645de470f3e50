//! The served disks: their state, their clients, and the jobs and ATA commands that they take.

mod added;
mod closing;
pub mod name;
mod overlap;
mod policy;
mod raw_ata;
mod run;
mod served_disk;
mod session;
mod set;
mod spec;

pub use policy::Policy;
pub use raw_ata::Answer;
pub use served_disk::{Counters, Export, Status, THREADS_PER_DISK};
pub use session::Session;
pub use set::{Exports, MAX_DISKS};
pub use spec::DiskSpec;
