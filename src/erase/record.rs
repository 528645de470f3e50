//! An erase as the report records it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Method;
use crate::drive::CommandRecord;

/// What was done to the disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Erase {
    /// The method used; never `auto`.
    pub method: Method,
    /// Who wrote over the data.
    pub performed_by: Performer,
    /// The NIST SP 800-88 category; `null` unless the run passed.
    pub category: Option<Category>,
    /// A client sent the erasing command, and nullproof intercepted it.
    pub intercepted: bool,
    /// Every ATA command of the run except reads and writes, in order.
    pub commands: Vec<CommandRecord>,
    /// Sectors that the host wrote: witnesses, and the range of an `overwrite`.
    pub sectors_written: u64,
    /// Sectors that the host read outside the read-back: witnesses, and samples taken before.
    pub sectors_read: u64,
    /// Sectors planted before the erase to see whether it did anything.
    pub witnesses: WitnessCount,
}

/// Who wrote over the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Performer {
    /// The drive itself.
    Firmware,
    /// nullproof, directly or as an emulated drive.
    Host,
}

/// A sanitization category of NIST SP 800-88.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Category {
    /// Protects against recovery through the disk's ordinary interface.
    Clear,
    /// Meant to protect against recovery in a laboratory.
    Purge,
}

/// The fate of the witnesses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct WitnessCount {
    /// Written and read back before the erase.
    pub planted: u64,
    /// Still there after it.
    pub survived: u64,
}
