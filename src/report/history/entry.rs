//! One line of the history.

use std::io;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::report::marks::Marks;
use crate::report::record::moment;
use crate::report::{Certificate, Report, Signed, Verdict};
use crate::sanitize::{Category, Method, Performer, Technique};
use crate::verify::Mode;

const SCHEMA: &str = "nullproof.history/1";
pub(super) const HEAD_SCHEMA: &str = "nullproof.history-head/1";
/// These keep a line within its limit. The report has every reason whole.
const MAX_REASONS: usize = 16;
const MAX_REASON_CHARACTERS: usize = 1000;

/// The end of the chain.
#[derive(Serialize, Deserialize)]
pub(super) struct Head {
    schema: String,
    pub number: u64,
    pub hash: String,
}

impl Head {
    pub fn before_the_first() -> Self {
        Self { schema: HEAD_SCHEMA.into(), number: 0, hash: "0".repeat(64) }
    }

    pub fn at(entry: &Entry) -> Self {
        Self { schema: HEAD_SCHEMA.into(), number: entry.number, hash: entry.hash.clone() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    schema: String,
    /// Counts from 1. It is 0 for an unfinished erase, which is not in the chain.
    pub number: u64,
    #[serde(flatten)]
    pub run: Summary,
    /// The hash of the entry before.
    pub previous: String,
    /// The BLAKE3 of this entry's line without this field and the newline.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub hash: String,
    /// The details that an older entry lacks, where its stored report gave them.
    #[serde(skip)]
    pub(super) details_from_report: Option<Box<Details>>,
}

/// What an entry repeats from its report.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub id: String,
    pub started: String,
    pub finished: String,
    pub verdict: Verdict,
    /// `None` for a read-back alone.
    pub method: Option<Method>,
    pub performed_by: Option<Performer>,
    pub category: Option<Category>,
    pub emulated: bool,
    pub model: String,
    pub serial: String,
    pub location: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lies_on: Vec<String>,
    pub bytes_in_scope: u64,
    pub operator: Option<String>,
    pub asset_tag: Option<String>,
    pub case_number: Option<String>,
    pub host: String,
    pub signer: String,
    pub report_blake3: String,
    /// Only in an entry that has no report.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event: Option<Occurrence>,
    /// What was refused was no erase.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub refused_read_back: bool,
    /// Only where there is no report to give them, and the disk answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub marks: Option<Marks>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finished_nanosecond: Option<u32>,
    /// `None` in an entry from before these fields.
    #[serde(flatten)]
    pub details: Option<Details>,
}

/// What the history keeps beside runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Occurrence {
    /// A quarantine was lifted without an erase.
    Release,
    /// A run was turned down, and the disk left as it was.
    Refused,
    /// An erase has begun, and has no report.
    Unfinished,
    /// A person stated that the drive was destroyed.
    #[serde(rename = "stated-destroyed")]
    StatedDestroyed,
}

/// The fields that were added to a summary after the first release.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Details {
    pub customer: Option<String>,
    /// Where the work was done. The summary's `location` is the disk's path.
    pub site: Option<String>,
    pub organisation: Option<String>,
    /// `None` for a read-back alone, and for an erase that is not known to have been sent.
    pub technique: Option<Technique>,
    /// `None` where there was no read-back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// The share of the scope that the read-back covered, in percent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coverage: Option<f64>,
    pub reasons: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub erased_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub md5: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sha1: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sha256: Option<String>,
}

fn shortened(reason: &impl AsRef<str>) -> String {
    reason.as_ref().chars().take(MAX_REASON_CHARACTERS).collect()
}

impl Details {
    pub(super) fn stated(people: &Certificate, reasons: &[String]) -> Self {
        Self {
            customer: people.customer.clone(),
            site: people.location.clone(),
            organisation: people.organisation.clone(),
            reasons: reasons.iter().take(MAX_REASONS).map(shortened).collect(),
            ..Self::default()
        }
    }

    fn of(report: &Report) -> Self {
        Self {
            technique: report.technique(),
            mode: Some(report.verification.mode),
            coverage: Some(report.verification.coverage_percent()),
            erased_by: report.certificate.erased_by.as_ref().map(shortened),
            md5: report.verification.md5.clone(),
            sha1: report.verification.sha1.clone(),
            sha256: report.verification.sha256.clone(),
            ..Self::stated(&report.certificate, &report.reasons)
        }
    }
}

impl Summary {
    pub fn of(signed: &Signed) -> Self {
        let (signer, report_blake3) = (signed.fingerprint(), signed.digest());
        Self { signer, report_blake3, ..Self::of_unsigned(&signed.report) }
    }

    pub(super) fn of_unsigned(report: &Report) -> Self {
        let erase = report.erase.as_ref();
        Self {
            id: report.id.clone(),
            started: report.started.clone(),
            finished: report.finished.clone(),
            verdict: report.verdict,
            method: erase.map(|erase| erase.method),
            performed_by: erase.map(|erase| erase.performed_by),
            category: erase.and_then(|erase| erase.category),
            emulated: report.disk.emulated,
            model: report.disk.model.clone(),
            serial: report.disk.serial.clone(),
            location: report.disk.location.clone(),
            lies_on: report.disk.lies_on.clone(),
            bytes_in_scope: report.verification.bytes_in_scope,
            operator: report.certificate.operator.clone(),
            asset_tag: report.certificate.asset_tag.clone(),
            case_number: report.certificate.case_number.clone(),
            host: report.host.clone(),
            signer: String::new(),
            report_blake3: String::new(),
            event: None,
            refused_read_back: false,
            marks: None,
            finished_nanosecond: report.finished_nanosecond,
            details: Some(Details::of(report)),
        }
    }

    pub fn moment(&self) -> Timestamp {
        moment(&self.finished, self.finished_nanosecond)
    }

    pub fn customer(&self) -> Option<String> {
        self.details.as_ref()?.customer.clone()
    }

    /// The first of its reasons, if it has any.
    pub fn reason(&self) -> String {
        self.details.as_ref().and_then(|it| it.reasons.first().cloned()).unwrap_or_default()
    }
}

impl Entry {
    pub(super) fn after(head: &Head, run: Summary) -> io::Result<Self> {
        let (number, previous) = (head.number.saturating_add(1), head.hash.clone());
        let unsealed = Self {
            schema: SCHEMA.into(),
            number,
            run,
            previous,
            hash: String::new(),
            details_from_report: None,
        };
        Ok(Self { hash: blake3::hash(&serde_json::to_vec(&unsealed)?).to_string(), ..unsealed })
    }

    /// What is listed with the entries, and is no part of their chain.
    pub fn unchained(run: Summary) -> Self {
        let (previous, hash, details_from_report) = Default::default();
        Self { schema: SCHEMA.into(), number: 0, run, previous, hash, details_from_report }
    }

    /// `None` for an older entry whose report is no longer in the state folder.
    pub fn details(&self) -> Option<&Details> {
        self.run.details.as_ref().or(self.details_from_report.as_deref())
    }

    /// What physically happened. `None` for a read-back alone, and if that is unknown.
    pub fn technique(&self) -> Option<Technique> {
        let derived = || {
            // An older entry shows that its erase was sent only by a pass.
            let method = self.run.method.filter(|_| self.run.verdict == Verdict::Passed)?;
            // These are all the methods that such an entry can name.
            Some(match method {
                _ if self.run.emulated => Technique::Overwrite,
                Method::Overwrite | Method::SanitizeOverwrite => Technique::Overwrite,
                Method::SanitizeBlock => Technique::BlockErase,
                Method::SanitizeCrypto => Technique::CryptoErase,
                _ => Technique::FirmwareErase,
            })
        };
        self.details().map_or_else(derived, |details| details.technique)
    }

    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        serde_json::from_slice(line).ok().filter(|entry: &Self| entry.schema == SCHEMA)
    }

    pub(super) fn line(&self) -> io::Result<Vec<u8>> {
        Ok([serde_json::to_vec(self)?, vec![b'\n']].concat())
    }

    /// Whether the hash is that of `line`, which this entry was parsed from.
    pub(super) fn seals(&self, line: &[u8]) -> bool {
        line.strip_suffix(format!(",\"hash\":\"{}\"}}", self.hash).as_bytes())
            .is_some_and(|rest| blake3::hash(&[rest, b"}"].concat()).to_string() == self.hash)
    }
}
