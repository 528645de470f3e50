//! The history as CSV.

use std::io;

use super::entry::{Details, Entry};
use crate::report::spreadsheet::{self, Cell, Column, Dialect, text, value, word};

/// Scripts count on this order, so new columns go at the end.
const COLUMNS: [Column<Entry>; 33] = [
    ("number", |entry| value(entry.number)),
    ("id", |entry| text(&entry.run.id)),
    ("started", |entry| text(&entry.run.started)),
    ("finished", |entry| text(&entry.run.finished)),
    ("verdict", |entry| value(entry.run.verdict)),
    ("method", |entry| word(entry.run.method)),
    ("performed_by", |entry| word(entry.run.performed_by)),
    ("category", |entry| word(entry.run.category)),
    ("emulated", |entry| value(entry.run.emulated)),
    ("model", |entry| text(&entry.run.model)),
    ("serial", |entry| text(&entry.run.serial)),
    ("location", |entry| text(&entry.run.location)),
    ("bytes_in_scope", |entry| value(entry.run.bytes_in_scope)),
    ("operator", |entry| Cell::Text(entry.run.operator.as_deref())),
    ("asset_tag", |entry| Cell::Text(entry.run.asset_tag.as_deref())),
    ("case_number", |entry| Cell::Text(entry.run.case_number.as_deref())),
    ("host", |entry| text(&entry.run.host)),
    ("signer", |entry| text(&entry.run.signer)),
    ("report_blake3", |entry| text(&entry.run.report_blake3)),
    ("previous", |entry| text(&entry.previous)),
    ("hash", |entry| text(&entry.hash)),
    ("customer", |entry| stated(entry, |details| &details.customer)),
    ("site", |entry| stated(entry, |details| &details.site)),
    ("organisation", |entry| stated(entry, |details| &details.organisation)),
    ("technique", technique),
    ("mode", |entry| word(entry.details().and_then(|details| details.mode))),
    ("coverage", |entry| {
        Cell::Value(entry.details().and_then(|it| it.coverage).map(|it| it.to_string()))
    }),
    ("reasons", |entry| Cell::Sentences(entry.details().map_or(&[], |details| &details.reasons))),
    ("erased_by", |entry| stated(entry, |details| &details.erased_by)),
    ("md5", |entry| stated(entry, |details| &details.md5)),
    ("sha1", |entry| stated(entry, |details| &details.sha1)),
    ("sha256", |entry| stated(entry, |details| &details.sha256)),
    ("event", |entry| word(entry.run.event)),
];

fn technique(entry: &Entry) -> Cell<'_> {
    match entry.technique() {
        None if entry.run.method.is_some() => value("unknown"),
        technique => word(technique),
    }
}

fn stated(entry: &Entry, field: fn(&Details) -> &Option<String>) -> Cell<'_> {
    Cell::Text(entry.details().and_then(|details| field(details).as_deref()))
}

/// Writes a header and a row for each entry.
pub fn write_csv(entries: &[Entry], dialect: Dialect, output: impl io::Write) -> io::Result<()> {
    spreadsheet::write(&COLUMNS, entries, dialect, output)
}
