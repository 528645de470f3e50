//! What a drive says of its own condition.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A drive's own account of its condition. A figure that it does not give is `null`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Health {
    /// The drive's overall judgement.
    pub status: Option<HealthStatus>,
    /// Hours that it has been powered.
    pub power_on_hours: Option<u64>,
    /// The share of its rated life that is used; it can pass 100.
    pub wear_percent: Option<u64>,
    /// Sectors that it has replaced with spare ones.
    pub reallocated_sectors: Option<u64>,
    /// Sectors that it cannot read, and has not yet replaced.
    pub pending_sectors: Option<u64>,
    /// Errors of the medium that it could not correct.
    pub media_errors: Option<u64>,
}

/// A drive's overall judgement of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum HealthStatus {
    /// It reports no trouble.
    Ok,
    /// It has failed, or expects to.
    Failing,
}
