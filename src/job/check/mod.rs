//! Checks a stored report: its signature, its signer, its own figures, and on request the disk.

mod disk;
mod report;

pub use report::{Checked, Finding, Standing, Trust};
