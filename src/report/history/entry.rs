//! One line of the history.

use std::io;

use serde::{Deserialize, Serialize};

use crate::base;
use crate::drive::Disk;
use crate::report::{Report, Signed, Verdict};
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
    /// Counts from 1.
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
#[derive(Debug, PartialEq, Serialize, Deserialize)]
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
    /// Only in an entry that is no run, and has no report.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event: Option<Occurrence>,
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
}

/// The fields that were added to a summary after the first release.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Details {
    pub customer: Option<String>,
    /// Where the work was done. The summary's `location` is the disk's path.
    pub site: Option<String>,
    pub organisation: Option<String>,
    /// `None` for a read-back alone, and for an erase that is not known to have been sent.
    pub technique: Option<Technique>,
    pub mode: Mode,
    /// The share of the scope that the read-back covered, in percent.
    pub coverage: f64,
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

impl Details {
    fn of(report: &Report) -> Self {
        let shortened = |reason: &String| reason.chars().take(MAX_REASON_CHARACTERS).collect();
        Self {
            customer: report.certificate.customer.clone(),
            site: report.certificate.location.clone(),
            organisation: report.certificate.organisation.clone(),
            technique: report.technique(),
            mode: report.verification.mode,
            coverage: report.verification.coverage_percent(),
            reasons: report.reasons.iter().take(MAX_REASONS).map(shortened).collect(),
            erased_by: report.certificate.erased_by.as_ref().map(shortened),
            md5: report.verification.md5.clone(),
            sha1: report.verification.sha1.clone(),
            sha256: report.verification.sha256.clone(),
        }
    }
}

impl Summary {
    pub fn of(signed: &Signed) -> Self {
        let report = &signed.report;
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
            signer: signed.fingerprint(),
            report_blake3: signed.digest(),
            event: None,
            details: Some(Details::of(report)),
        }
    }

    /// To a program that knows no events, it shows nothing about the disk.
    pub fn of_release(id: String, disk: &Disk) -> Self {
        Self {
            id,
            started: base::now(),
            finished: base::now(),
            verdict: Verdict::Inconclusive,
            method: None,
            performed_by: None,
            category: None,
            emulated: disk.emulated,
            model: disk.model.clone(),
            serial: disk.serial.clone(),
            location: disk.location.clone(),
            lies_on: disk.lies_on.clone(),
            bytes_in_scope: 0,
            operator: None,
            asset_tag: None,
            case_number: None,
            host: base::host_name(),
            signer: String::new(),
            report_blake3: String::new(),
            event: Some(Occurrence::Release),
            details: None,
        }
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
