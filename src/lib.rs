//! Erase a disk, then prove it by reading it back.

mod ata;
mod base;
mod drive;
mod scsi;
mod store;
mod sys;
