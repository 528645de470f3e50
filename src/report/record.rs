use jiff::{SignedDuration, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Certificate, Machine};
use crate::base::text;
use crate::drive::Disk;
use crate::finding::{Doubt, Limit, Worded};
use crate::sanitize::{Erase, RULES};
use crate::verify::Verification;

/// The record of one erase or read-back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Report {
    /// The format and its version: `nullproof.report/1`.
    pub schema: String,
    /// Names this run.
    pub id: String,
    /// The result.
    pub verdict: Verdict,
    /// Why the verdict is not `passed`; empty if it is.
    pub reasons: Vec<String>,
    /// A code for each reason, in their order; empty in reports from before this field.
    #[serde(default)]
    pub reason_codes: Vec<String>,
    /// What this run does not show.
    pub limits: Vec<String>,
    /// A code for each limit, in their order; empty in reports from before this field.
    #[serde(default)]
    pub limit_codes: Vec<String>,
    /// When the run began, in UTC (RFC 3339).
    pub started: String,
    /// When it ended, in UTC (RFC 3339).
    pub finished: String,
    /// The nanosecond within that second, which orders quick runs; `null` in reports from before
    /// this field.
    #[serde(default)]
    pub finished_nanosecond: Option<u32>,
    /// The program that ran it.
    pub tool: Tool,
    /// The name of the machine that it ran on.
    pub host: String,
    /// That machine's make, serial and unseen storage; `null` if there is none of these.
    #[serde(default)]
    pub machine: Option<Machine>,
    /// What the operator stated.
    pub certificate: Certificate,
    /// The disk as it was found.
    pub disk: Disk,
    /// The disk as it was left; `null` if it no longer answered or the run was killed.
    pub disk_after: Option<Disk>,
    /// The erase; `null` for a read-back alone.
    pub erase: Option<Erase>,
    /// The read-back.
    pub verification: Verification,
}

impl Report {
    pub(crate) const SCHEMA: &str = "nullproof.report/1";

    /// The contents of its file.
    pub(crate) fn to_file(&self) -> Vec<u8> {
        text::json_file(self)
    }

    /// Its place in the order of a drive's runs.
    pub(crate) fn moment(&self) -> Timestamp {
        const LAST_NANOSECOND: u32 = 999_999_999;
        let finished = moment(&self.finished, self.finished_nanosecond);
        match self.is_from_journal() {
            // It was finished whenever somebody ran `recover`, perhaps after another bench's erase.
            true => finished.min(moment(&self.started, Some(LAST_NANOSECOND))),
            false => finished,
        }
    }

    /// Whether it was made afterwards, for an erase that was killed.
    pub(crate) fn is_from_journal(&self) -> bool {
        self.reason_codes.contains(&Doubt::MadeFromJournal(String::new()).worded().1)
    }

    /// Whether the host's clock was known to be wrong.
    pub(crate) fn is_misdated(&self) -> bool {
        let limit =
            Limit::ClockBeforeBuild { now: Timestamp::UNIX_EPOCH, built: Timestamp::UNIX_EPOCH };
        self.limit_codes.contains(&limit.worded().1)
    }

    /// Dates its end now.
    pub(crate) fn finish(&mut self) {
        let now = Timestamp::now();
        self.finished = format!("{now:.0}");
        self.finished_nanosecond = now.subsec_nanosecond().try_into().ok();
    }
}

/// A stored time. One that cannot be read comes before all others.
pub(super) fn moment(second: &str, nanosecond: Option<u32>) -> Timestamp {
    let fraction = SignedDuration::from_nanos(nanosecond.unwrap_or(0).into());
    second.parse().and_then(|it: Timestamp| it.checked_add(fraction)).unwrap_or(Timestamp::MIN)
}

/// A program and its version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Tool {
    /// Its name.
    pub name: String,
    /// Its version.
    pub version: String,
    /// The commit that it was built from; `null` in reports from before this field.
    #[serde(default)]
    pub build: Option<String>,
    /// The number of the table of methods that gave the performer, technique and category.
    #[serde(default = "first_rules")]
    pub rules: u32,
}

fn first_rules() -> u32 {
    1
}

impl Tool {
    /// What `--version` shows.
    pub(crate) const VERSION_AND_BUILD: &str =
        concat!(env!("CARGO_PKG_VERSION"), " (", env!("NULLPROOF_BUILD"), ")");

    pub(crate) fn this() -> Self {
        Self {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            build: Some(env!("NULLPROOF_BUILD").into()),
            rules: RULES,
        }
    }
}

/// The result of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Everything read was as expected, and the scope is known.
    Passed,
    /// There is residue or a surviving witness, or the erase failed.
    Failed,
    /// Something could not be read, sized or finished.
    Inconclusive,
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Passed => "passed",
            Self::Failed => "failed",
            Self::Inconclusive => "inconclusive",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_holds_control_characters_only_as_escapes() {
        let report = Report { host: "\x1b\x7f\u{9b}é".into(), ..crate::report::example::passed() };
        let file = String::from_utf8(report.to_file()).unwrap();
        assert!(file.contains(r"\u001b\u007f\u009bé"));
        assert_eq!(serde_json::from_str::<Report>(&file).unwrap(), report);
    }

    #[test]
    fn the_published_schema_is_that_of_the_types() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/report.schema.json");
        let generator = schemars::generate::SchemaSettings::draft2020_12().into_generator();
        let mut schema = generator.into_root_schema_for::<Report>().to_value();
        schema["properties"]["schema"]["const"] = Report::SCHEMA.into();
        let text = format!("{schema:#}\n");
        if std::env::var_os("UPDATE_SCHEMA").is_some() {
            std::fs::write(path, &text).unwrap();
        }
        let published = std::fs::read_to_string(path).unwrap();
        assert!(published == text, "run `UPDATE_SCHEMA=1 cargo test --lib published_schema`");
    }
}
