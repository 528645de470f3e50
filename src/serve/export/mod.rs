//! The served disks: their state, their clients, and the jobs and ATA commands that they take.

mod policy;
mod raw_ata;
mod run;
mod served_disk;
mod session;
mod set;

pub use policy::Policy;
pub use raw_ata::Answer;
pub use served_disk::{Counters, Export, Status};
pub use session::Session;
pub use set::Exports;
