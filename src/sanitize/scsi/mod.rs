//! SANITIZE and FORMAT UNIT on SCSI and SAS drives.

mod attempt;
mod firmware;
mod hidden;
mod methods;
mod plan;
mod recover;
mod rewrite;
mod sanitizer;
mod visit;

pub use sanitizer::Scsi;
