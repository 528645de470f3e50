//! What a drive says of its own condition.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::units::counted;
use crate::finding::DriveLimit;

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

impl Health {
    /// The figures that the drive gave, on one line: `ok, 408 hours, 2% worn, 0 media errors`.
    pub(crate) fn summary(&self) -> String {
        let phrases = [
            self.status.map(|status| status.to_string()),
            self.power_on_hours.map(|hours| counted(hours, "hour")),
            self.wear_percent.map(|percent| format!("{percent}% worn")),
        ];
        let defects = self.defects().map(|(count, noun)| counted(count, noun));
        let phrases: Vec<_> = phrases.into_iter().flatten().chain(defects).collect();
        if phrases.is_empty() { "not reported".into() } else { phrases.join(", ") }
    }

    /// The status and whatever is wrong, for a narrow column: `ok`, `failing, 8 pending sectors`.
    pub(crate) fn brief(&self) -> String {
        let status = self.status.map_or("unknown".into(), |status| status.to_string());
        let worn = self.wear_percent.filter(|percent| *percent >= 100).map(|_| "worn out".into());
        let defects = self.defects().filter(|(count, _)| *count > 0);
        let defects = defects.map(|(count, noun)| counted(count, noun));
        [status].into_iter().chain(worn).chain(defects).collect::<Vec<_>>().join(", ")
    }

    /// The report's limit for a method that does not reach what the drive has taken out of use.
    pub(crate) fn remapped_limit(&self) -> Option<DriveLimit> {
        match (self.reallocated_sectors, self.media_errors) {
            (Some(sectors @ 1..), _) => {
                Some(DriveLimit::ReallocatedSectors(counted(sectors, "reallocated sector")))
            }
            (None, Some(errors @ 1..)) => {
                Some(DriveLimit::RetiredBlocks(counted(errors, "media error")))
            }
            _ => None,
        }
    }

    fn defects(&self) -> impl Iterator<Item = (u64, &'static str)> {
        let all = [
            (self.reallocated_sectors, "reallocated sector"),
            (self.pending_sectors, "pending sector"),
            (self.media_errors, "media error"),
        ];
        all.into_iter().filter_map(|(count, noun)| Some((count?, noun)))
    }
}

impl fmt::Display for HealthStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::Failing => "failing",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_figures_that_the_drive_gave_are_worded() {
        assert_eq!(Health::default().summary(), "not reported");
        assert_eq!(Health::default().remapped_limit(), None);
        let health = Health {
            status: Some(HealthStatus::Ok),
            power_on_hours: Some(12_345),
            reallocated_sectors: Some(1),
            pending_sectors: Some(0),
            ..Health::default()
        };
        assert_eq!(health.summary(), "ok, 12,345 hours, 1 reallocated sector, 0 pending sectors");
        assert_eq!(health.brief(), "ok, 1 reallocated sector");
        assert!(health.remapped_limit().unwrap().to_string().contains("1 reallocated sector."));
    }
}
