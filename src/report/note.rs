//! Stands in a folder of reports for a run that has none: it was refused, or has not ended.
//!
//! A note is not signed. It can only count against a drive, never for it.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::marks::{Marks, differ};
use super::signed_file::regular;
use super::{Occurrence, Report, Summary};
use crate::base::text::{self, folded};
use crate::base::units::MIB;
use crate::base::{Error, Result, durable};

#[derive(Clone, Serialize, Deserialize)]
pub struct Note {
    schema: String,
    #[serde(flatten)]
    pub run: Summary,
}

impl Note {
    const SCHEMA: &str = "nullproof.note/1";
    /// Not `json`, so that scripts which read a folder's `*.json` meet only signed files.
    pub const EXTENSION: &str = "note";

    pub fn of(run: Summary) -> Self {
        Self { schema: Self::SCHEMA.into(), run }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let bytes = regular(path).and_then(|path| durable::read_limited(path, MIB));
        bytes.and_then(|bytes| Self::parse(&bytes)).map_err(|error| {
            let cause = format!("cannot read the note {path:?}: {error}");
            Error::failed(cause, "get it again; `nullproof history` on the bench lists every run")
        })
    }

    pub(super) fn is_start_of(file: &[u8]) -> bool {
        file.starts_with(b"{\n  \"schema\": \"nullproof.note/")
    }

    pub(super) fn parse(bytes: &[u8]) -> io::Result<Self> {
        let note: Self = durable::parse_versioned(bytes, Self::SCHEMA)?;
        match note.run.event {
            Some(Occurrence::Refused | Occurrence::Unfinished) => Ok(note),
            _ => Err(io::Error::other("it tells of no refusal and no unfinished erase")),
        }
    }

    pub fn to_file(&self) -> Vec<u8> {
        text::json_file(self)
    }

    pub fn is_refusal(&self) -> bool {
        self.run.event == Some(Occurrence::Refused)
    }

    pub fn word(&self) -> &'static str {
        if self.is_refusal() { "refused" } else { "unfinished" }
    }

    /// Such as `S1 (/dev/sdb), refused`.
    pub fn label(&self) -> String {
        match &*self.run.serial {
            "" => format!("{}, {}", self.run.location, self.word()),
            serial => format!("{serial} ({}), {}", self.run.location, self.word()),
        }
    }

    /// The notes that none of `reports` has settled, in the order of time and one for each disk.
    pub fn still_open(mut notes: Vec<Self>, reports: &[&Report]) -> Vec<Self> {
        notes.retain(|note| !reports.iter().any(|report| note.is_settled_by(report)));
        // An unfinished erase says more than a refusal, and a later note more than an earlier one.
        notes.sort_by_key(|note| (!note.is_refusal(), note.run.moment()));
        let mut by_disk = BTreeMap::<_, Vec<Self>>::new();
        for note in notes {
            let twins = by_disk.entry(note.name()).or_default();
            twins.retain(|it| it.is_of_another(note.run.marks.as_ref(), &note.run.asset_tag));
            twins.push(note);
        }
        let mut open: Vec<_> = by_disk.into_values().flatten().collect();
        open.sort_by_key(|note| note.run.moment());
        open
    }

    /// Its serial, or where that could not be learnt, its place.
    fn name(&self) -> String {
        folded(if self.run.serial.is_empty() { &self.run.location } else { &self.run.serial })
    }

    /// Whether `report` is of the same disk, and has the last word on it.
    pub fn is_settled_by(&self, report: &Report) -> bool {
        let (own, disk) = (&self.run, &report.disk);
        let is_same = match own.serial.is_empty() {
            true => own.location == disk.location,
            false => own.serial.trim().eq_ignore_ascii_case(disk.serial.trim()),
        };
        is_same && self.is_answered_by(report)
    }

    fn is_answered_by(&self, report: &Report) -> bool {
        let is_later = report.id == self.run.id || report.moment() >= self.run.moment();
        let settles = match (report.erase.is_some(), self.is_refusal()) {
            // A refusal changes nothing, so an earlier erase stands.
            (true, true) => is_later || !self.run.serial.is_empty(),
            (true, false) => is_later,
            (false, true) => is_later && self.run.refused_read_back,
            (false, false) => false,
        };
        settles
            && !self.is_of_another(Some(&Marks::of(&report.disk)), &report.certificate.asset_tag)
    }

    fn is_of_another(&self, marks: Option<&Marks>, tag: &Option<String>) -> bool {
        let pair = self.run.marks.as_ref().zip(marks);
        differ(&self.run.asset_tag, tag) || pair.is_some_and(|(own, other)| own.differ_from(other))
    }
}
