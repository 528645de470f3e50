//! SCSI wire formats and the ATA translation (SAT), without I/O.
//!
//! The C files that the modules name are those of sg3_utils.

mod capacity;
mod cdb;
mod command;
mod inquiry;
pub mod logs;
mod numbers;
pub mod pages;
mod pass_through;
mod sense;
mod sense_data;
pub mod vital;

pub use capacity::{Capacity, ModeData, Protection};
pub use cdb::{Cdb, Sectors, unmap_list};
pub use command::{Command, SanitizeAction};
pub use inquiry::Inquiry;
use numbers::{gather, scatter};
pub use pass_through::PassThrough;
pub use sense::{AtaReturn, CHECK_CONDITION, GOOD, Sense};
pub use sense_data::{Condition, SenseData};
