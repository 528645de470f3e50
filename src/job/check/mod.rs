//! Checks a stored report: its signature, its signer, its own figures, and on request the disk.

mod again;
mod copy;
mod disk;
mod documents;
mod report;

pub use report::{CheckStep, Checked, Standing, Trust};
