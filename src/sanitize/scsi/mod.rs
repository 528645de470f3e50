//! SANITIZE and FORMAT UNIT on SCSI and SAS drives.

mod eraser;
mod firmware;
mod hidden;
mod medium;
mod methods;
mod plan;
mod recover;
mod rewrite;
mod session;

pub use medium::Scsi;
