//! Erase a disk, then prove it by reading it back.

mod ata;
mod base;
mod cli;
mod drive;
mod erase;
mod job;
mod report;
mod scsi;
mod serve;
#[cfg(test)]
mod simulation;
mod store;
mod sys;
mod verify;

#[doc(hidden)]
pub use cli::run_command_line;
