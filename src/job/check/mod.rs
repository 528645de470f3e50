//! Checks a stored report: its signature, its signer, its own figures, and on request the disk.

mod disk;
mod report;

pub use report::{CheckStep, Checked, Standing, Trust};
