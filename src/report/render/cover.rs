//! The first pages of a batch certificate: the totals, and a line for each report.

use std::collections::BTreeSet;

use super::colour::Colour;
use super::facts;
use super::part::{Banner, Block, Columns, Part, Row, Section, Signatory, TableRow, given};
use crate::report::{Certificate, Note, Report, Signed, Verdict};
use crate::sanitize::Category;

const COLUMNS: Columns = [
    ("No.", 0.06),
    ("Disk", 0.27),
    ("Asset tag", 0.16),
    ("What happened", 0.38),
    ("Verdict", 0.13),
];
const UNSIGNED: &str = "These disks were not shown to be free of data. They have no signed report: \
    each line comes from an unsigned note that the bench left with the reports.";

pub(super) fn cover(batch: &[Signed], notes: &[Note]) -> Part {
    let reports: Vec<_> = batch.iter().map(|signed| &signed.report).collect();
    let stated = |field: fn(&Certificate) -> &Option<String>| {
        shared(reports.iter().map(|report| field(&report.certificate).clone()))
    };
    let disks: BTreeSet<_> =
        reports.iter().map(|Report { disk, .. }| (&disk.model, &disk.serial, &disk.wwn)).collect();
    let counts = match disks.len() {
        count if count == reports.len() => format!("{count}, one for each disk"),
        count => format!("{}, under {count} different serials", reports.len()),
    };
    let started = reports.iter().map(|report| &report.started).min();
    let finished = reports.iter().map(|report| &report.finished).max();
    let customers = reports.iter().map(|report| report.certificate.customer.clone());
    let cases = reports.iter().map(|report| report.certificate.case_number.clone());
    let totals = given([
        ("Customer", shared(customers.chain(notes.iter().map(|note| note.run.customer())))),
        ("Case", shared(cases.chain(notes.iter().map(|note| note.run.case_number.clone())))),
        ("Reports", Some(counts)),
        ("First started", started.map(|time| facts::time(time))),
        ("Last finished", finished.map(|time| facts::time(time))),
        ("Signing key", shared(batch.iter().map(|signed| Some(signed.fingerprint())))),
    ]);
    let people = Certificate {
        operator: stated(|people| &people.operator),
        location: stated(|people| &people.location),
        verifier: stated(|people| &people.verifier),
        ..Certificate::default()
    };
    let is_sanitized = |it: &&Report| it.verdict == Verdict::Passed && it.erase.is_some();
    let all_stamped = batch.iter().all(|signed| signed.token.is_some());
    let banner = banner(&reports, notes);
    let unreported = match notes {
        [] => Vec::new(),
        _ => vec![
            Block::Table(COLUMNS, notes.iter().map(note_row).collect()),
            Block::Aside(UNSIGNED),
        ],
    };
    let names = if batch.len() == 1 { "report.json" } else { "report-*.json" };
    Part {
        title: match notes.is_empty() && reports.iter().all(is_sanitized) {
            true => "Certificate of sanitization for a batch",
            false => "Record of a batch",
        },
        issuer: stated(|people| &people.organisation).unwrap_or_default(),
        footer: format!("{} · Batch", banner.headline),
        banner,
        rows: vec![
            Row::Whole(Section::new("Batch", [Block::Facts(totals)])),
            Row::Whole(Section::new("Disks without a report", unreported)),
            Row::Whole(Section::new(
                "Disks",
                [
                    Block::Table(
                        COLUMNS,
                        reports.iter().copied().zip(1..).map(table_row).collect(),
                    ),
                    Block::Aside(
                        "Each report follows on its own page, with what it does not show.",
                    ),
                ],
            )),
            Row::Whole(Section::how_to_check(names, all_stamped)),
        ],
        signatories: Signatory::both(&people),
    }
}

/// The value that every report has. The cover must not put one report's name over another's.
fn shared(values: impl Iterator<Item = Option<String>>) -> Option<String> {
    let mut distinct: BTreeSet<_> = values.collect();
    match distinct.len() {
        1 => distinct.pop_first().flatten(),
        _ => Some("Not the same in all reports; see each page".into()),
    }
}

fn banner(reports: &[&Report], notes: &[Note]) -> Banner {
    let count = |holds: fn(&Report) -> bool| reports.iter().filter(|report| holds(report)).count();
    let (all, passed) = (reports.len(), count(|report| report.verdict == Verdict::Passed));
    let failed = count(|report| report.verdict == Verdict::Failed);
    let is_green = |report: &Report| Banner::of(report).colour == Colour::GREEN;
    let colour = match (failed, all - passed + notes.len()) {
        (1.., _) => Colour::RED,
        (_, 1..) => Colour::AMBER,
        _ if count(is_green) == all => Colour::GREEN,
        _ => Colour::BLUE,
    };
    let headline = match all - passed + notes.len() {
        0 => format!("ALL {all} PASSED"),
        others => format!("{others} OF {} DID NOT PASS", all + notes.len()),
    };
    let mut summary =
        format!("{passed} passed, {failed} failed, {} inconclusive", all - passed - failed);
    for word in ["refused", "unfinished"] {
        if let number @ 1.. = notes.iter().filter(|note| note.word() == word).count() {
            summary += &format!(", {number} {word}");
        }
    }
    summary.push('.');
    for (number, words) in [
        (count(|report| report.verification.sample.is_some()), "Only sampled"),
        (count(|report| report.erase.is_none()), "Only read back, not erased"),
        (count(Report::is_keys_only), "Only the keys in scope, so ciphertext remains"),
        (count(|report| report.disk.emulated), "Emulated drives"),
        (
            count(|report| report.disk.is_plain()),
            "Plain images or devices, which count as emulated",
        ),
    ] {
        if number > 0 {
            summary += &format!(" {words}: {number} of {all}.");
        }
    }
    Banner { colour, headline, summary }
}

fn table_row((report, number): (&Report, usize)) -> TableRow {
    let disk = &report.disk;
    let category = report.erase.as_ref().and_then(|erase| erase.category).map(Category::name);
    let left = report.erase.is_some() && report.disk.keeps_old_blocks();
    let category = category.or(left.then_some("old blocks not reached"));
    TableRow {
        cells: [
            vec![number.to_string()],
            vec![disk.serial.clone(), format!("{}, {}", disk.model, facts::capacity(disk))],
            Vec::from_iter(report.certificate.asset_tag.clone()),
            [report.what_happened()].into_iter().chain(report.reasons.first().cloned()).collect(),
            [report.verdict.to_string()].into_iter().chain(category.map(String::from)).collect(),
        ],
        colour: Banner::of(report).colour,
    }
}

fn note_row(note: &Note) -> TableRow {
    let run = &note.run;
    let disk = [&run.serial, &run.model, &run.location].into_iter().filter(|it| !it.is_empty());
    TableRow {
        cells: [
            Vec::new(),
            disk.cloned().collect(),
            Vec::from_iter(run.asset_tag.clone()),
            vec![run.reason(), facts::time(&run.finished)],
            vec![note.word().into()],
        ],
        colour: Colour::AMBER,
    }
}
