//! One line of the history, and its export as CSV.

use std::io;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Head;
use crate::base::text::printable;
use crate::report::{Signed, Verdict};
use crate::sanitize::{Category, Method, Performer};

const SCHEMA: &str = "nullproof.history/1";
const CSV_COLUMNS: [&str; 21] = [
    "number",
    "id",
    "started",
    "finished",
    "verdict",
    "method",
    "performed_by",
    "category",
    "emulated",
    "model",
    "serial",
    "location",
    "bytes_in_scope",
    "operator",
    "asset_tag",
    "case_number",
    "host",
    "signer",
    "report_blake3",
    "previous",
    "hash",
];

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
    pub bytes_in_scope: u64,
    pub operator: Option<String>,
    pub asset_tag: Option<String>,
    pub case_number: Option<String>,
    pub host: String,
    pub signer: String,
    pub report_blake3: String,
}

impl Summary {
    pub(super) fn of(signed: &Signed) -> Self {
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
            bytes_in_scope: report.verification.bytes_in_scope,
            operator: report.certificate.operator.clone(),
            asset_tag: report.certificate.asset_tag.clone(),
            case_number: report.certificate.case_number.clone(),
            host: report.host.clone(),
            signer: signed.fingerprint(),
            report_blake3: signed.digest(),
        }
    }
}

impl Entry {
    pub(super) fn after(head: &Head, run: Summary) -> io::Result<Self> {
        let (number, previous) = (head.number.saturating_add(1), head.hash.clone());
        let unsealed = Self { schema: SCHEMA.into(), number, run, previous, hash: String::new() };
        Ok(Self { hash: blake3::hash(&serde_json::to_vec(&unsealed)?).to_string(), ..unsealed })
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

/// Writes a header and a row for each entry.
pub fn write_csv(entries: &[Entry], output: impl io::Write) -> io::Result<()> {
    let mut table = csv::Writer::from_writer(output);
    table.write_record(CSV_COLUMNS)?;
    for entry in entries {
        let fields = serde_json::to_value(entry)?;
        table.write_record(CSV_COLUMNS.map(|column| match &fields[column] {
            Value::Null => String::new(),
            Value::String(text) => inert(text),
            other => other.to_string(),
        }))?;
    }
    table.flush()
}

/// `text` such that a spreadsheet takes none of it for a formula, even one that splits cells at
/// semicolons.
pub(super) fn inert(text: &str) -> String {
    let guarded = |part: &str| {
        let is_formula =
            part.trim_start().trim_start_matches('"').starts_with(['=', '+', '-', '@']);
        format!("{}{part}", if is_formula { "'" } else { "" })
    };
    printable(text).split_inclusive(';').map(guarded).collect()
}
