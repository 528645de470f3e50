//! The commands that a drive got, as a report lists them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A command and its result. Passwords and other data are never recorded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct CommandRecord {
    /// The command's name in the standard.
    pub name: String,
    /// Its opcode, such as `F4h`.
    pub opcode: String,
    /// ATA's feature register.
    pub feature: u16,
    /// ATA's count register.
    pub count: u16,
    /// ATA's address registers; for NVMe, CDW11 and CDW10.
    pub lba: u64,
    /// The drive reported success.
    pub succeeded: bool,
    /// The status register, or NVMe's status code; `null` if the drive did not answer.
    pub status: Option<u8>,
    /// The error register, or NVMe's status code type; `null` if the drive did not answer.
    pub error: Option<u8>,
    /// How often it was sent in a row with this result.
    pub times: u64,
}

/// Commands in order. One that repeats with the same result is counted, not listed again.
#[derive(Clone, Debug, Default)]
pub struct CommandLog(Vec<CommandRecord>);

impl CommandLog {
    pub fn add(&mut self, record: CommandRecord) {
        match self.0.last_mut() {
            Some(last) if *last == (CommandRecord { times: last.times, ..record.clone() }) => {
                last.times += record.times
            }
            _ => self.0.push(record),
        }
    }

    pub fn records(&self) -> &[CommandRecord] {
        &self.0
    }
}
