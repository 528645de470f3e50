//! An erase as the report records it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Category, Method, Performer, Technique};
use crate::drive::CommandRecord;
use crate::verify::{Gap, Run};

/// What was done to the disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Erase {
    /// The method used; never `auto`.
    pub method: Method,
    /// Who wrote over the data.
    pub performed_by: Performer,
    /// The NIST SP 800-88 category; `null` unless the run passed, and reached the old blocks.
    pub category: Option<Category>,
    /// A client sent the erasing command, and nullproof intercepted it.
    pub intercepted: bool,
    /// Every drive command of the run except reads and writes, in order.
    pub commands: Vec<CommandRecord>,
    /// Sectors that the host wrote: witnesses and probes, and those of an `overwrite`.
    pub sectors_written: u64,
    /// Sectors that the host read outside the read-back: witnesses, and samples taken before.
    pub sectors_read: u64,
    /// Sectors planted before the erase to see whether it did anything.
    pub witnesses: WitnessCount,
    /// What physically happened to the data; `null` if the run ended before the erase was sent,
    /// and in reports from before this field.
    #[serde(default)]
    pub technique: Option<Technique>,
    /// The method that the user named, which may be `auto`; `null` if a client sent the command.
    #[serde(default)]
    pub requested_method: Option<Method>,
    /// Bytes that the host wrote over, not counting holes; `null` if the drive's firmware did the
    /// erase, or if the run was killed.
    #[serde(default)]
    pub bytes_overwritten: Option<u64>,
    /// Up to 1,000 runs that cover every sector that the host could not overwrite.
    #[serde(default)]
    pub unwritable: Vec<Run>,
    /// The key that `disk-key` was to destroy; only for that method.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<DiskKey>,
    /// With `--passes`, those that were written to their end, in order: `random`, or a fill in
    /// hexadecimal.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub passes: Vec<String>,
    /// The pauses of an overwrite that was resumed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub gaps: Vec<Gap>,
}

/// The key of an encrypted image.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DiskKey {
    /// A digest of the key, which tells nothing of it.
    pub id: String,
    /// The file that held it.
    pub location: String,
    /// Whether `export-key` ever gave it away.
    pub exported: bool,
}

/// The fate of the witnesses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct WitnessCount {
    /// Written and read back before the erase.
    pub planted: u64,
    /// Of those examined, the ones that were still there.
    pub survived: u64,
    /// Read again after the erase; `null` in reports from before this field.
    #[serde(default)]
    pub examined: Option<u64>,
}
