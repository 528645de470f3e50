//! How far a drive's SANITIZE has come.

use serde::{Deserialize, Serialize};

pub const MAX_PASSES: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Operation {
    pub pattern: u32,
    pub passes: u8,
    pub invert: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Idle,
    Running(Operation),
    Succeeded,
    /// The medium stays shut until a SANITIZE succeeds or a status command clears the failure.
    Failed,
}

impl Phase {
    pub fn is_valid(self) -> bool {
        !matches!(self, Self::Running(it) if !(1..=MAX_PASSES).contains(&it.passes))
    }
}
