//! Plans and verdicts in words.

use console::{Style, Term};

use super::layout::{self, labelled};
use super::output;
use crate::base::{Error, ErrorKind, durable, units};
use crate::drive::Disk;
use crate::finding::UnseenStorage;
use crate::job::{JobResult, Proposal, StoredReport};
use crate::report::Verdict;
use crate::sanitize::{Category, Erase, Performer};
use crate::store::{DiskFile, FileRole};
use crate::verify::{Finding, Verification};

/// The characters of a printed map.
const MAP_WIDTH: usize = 50;
const SHOWN_FINDINGS: usize = 5;

pub fn identity(disk: &Disk) -> String {
    let bytes = disk.visible_sectors.saturating_mul(disk.sector_size.into());
    format!("{}, serial {}, {}", disk.model, disk.serial, units::capacity(bytes))
}

pub fn size(disk: &Disk) -> String {
    units::bytes(disk.visible_sectors.saturating_mul(disk.sector_size.into()))
}

pub fn unseen(storage: &UnseenStorage) -> String {
    format!("NOT SEEN: {}", storage.detail)
}

/// One disk's plan, without its warnings.
pub fn plan(name: &str, tag: Option<&str>, proposal: &Proposal, columns: usize) -> Vec<String> {
    let disk = &proposal.disk;
    let by = match proposal.performed_by {
        Performer::Firmware => "the drive's firmware",
        Performer::Host => "the host",
    };
    let earned = category(proposal.category, disk);
    let steps = proposal.steps.iter().zip(1..).map(|(step, number)| format!("{number}. {step}"));
    let limits = proposal.limits.iter().filter(|limit| !proposal.warnings.contains(limit));
    let sections = [
        layout::hanging("Plan for ", name, columns),
        labelled("Disk", [format!("{} ({})", disk.location, identity(disk))], columns),
        labelled("Asset tag", tag.map(String::from), columns),
        labelled("Files", files(disk), columns),
        labelled("Method", [format!("{}, by {by}{earned}", proposal.method)], columns),
        labelled("Steps", steps, columns),
        labelled("Limits", limits.cloned(), columns),
    ];
    sections.concat()
}

/// What an erase does to each file of an image, unless that is one plain file.
pub fn files(disk: &Disk) -> Vec<String> {
    let describe = |file: &DiskFile| {
        let size = file.bytes.map_or("cannot be opened".into(), units::bytes);
        let mut text = format!("{} ({size}) ", file.path);
        text.push_str(match file.role {
            FileRole::Image | FileRole::Data => "is erased",
            FileRole::Backing => "is a backing file, which this erase leaves as it is",
        });
        if !file.snapshots.is_empty() {
            text.push_str(&format!(", with its snapshots {}", file.snapshots.join(", ")));
        }
        if file.other_links > 0 {
            text.push_str(&format!("; other hard links to it: {}", file.other_links));
        }
        text
    };
    let is_plain =
        matches!(&disk.files[..], [file] if file.snapshots.is_empty() && file.other_links == 0);
    disk.files.iter().filter(|_| !is_plain).map(describe).collect()
}

pub fn colour(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Passed => Style::new().green(),
        Verdict::Failed => Style::new().red(),
        Verdict::Inconclusive => Style::new().yellow(),
    }
}

pub fn print_verdict(name: &str, stored: &StoredReport) {
    let mut lines = verdict_in(name, stored, layout::columns(&Term::stdout())).into_iter();
    let first = lines.next().unwrap_or_default();
    let (word, rest) = first.split_at(first.find(':').unwrap_or(0));
    output::headline(&colour(stored.report.verdict).bold(), word, rest);
    lines.for_each(output::line);
}

#[cfg(test)]
pub fn verdict_lines(name: &str, stored: &StoredReport) -> Vec<String> {
    verdict_in(name, stored, usize::MAX)
}

/// A run's verdict, then what physically happened, and the evidence.
pub fn verdict_in(name: &str, stored: &StoredReport, columns: usize) -> Vec<String> {
    let (report, read) = (&stored.report, &stored.report.verification);
    let troubled = read.residue_sectors > 0 || read.unreadable_sectors > 0;
    let disk = format!("{name} ({})", identity(&report.disk));
    let sections = [
        layout::hanging(&format!("{}: ", report.verdict), &disk, columns),
        labelled("Done", [report.what_happened()], columns),
        labelled("Erase", report.stated_erase(), columns),
        labelled("Why", report.reasons.iter().cloned(), columns),
        labelled("Method", report.erase.as_ref().map(|it| method(it, &report.disk)), columns),
        labelled("Passes", report.erase.as_ref().and_then(passes), columns),
        labelled("Witnesses", report.witness_summary(), columns),
        labelled("Shown", [read.statement.clone()], columns),
        labelled("Unwritten", report.erase.as_ref().and_then(unwritable), columns),
        labelled("Found", findings(read), columns),
        labelled("Map", troubled.then(|| map(read)), columns),
        labelled("BLAKE3", read.blake3.clone(), columns),
        labelled("MD5", read.md5.clone(), columns),
        labelled("SHA-1", read.sha1.clone(), columns),
        labelled("SHA-256", read.sha256.clone(), columns),
        labelled("Limits", report.limits.iter().cloned(), columns),
        whereabouts(stored, columns),
    ];
    sections.concat()
}

/// Where the report is. A path that the terminal would break is given as a name and a folder.
fn whereabouts(stored: &StoredReport, columns: usize) -> Vec<String> {
    let Some(path) = &stored.path else {
        let unfiled = format!("run {}; no copy was written here", stored.report.id);
        return labelled("Report", [unfiled], columns);
    };
    let whole = labelled("Report", [path.display().to_string()], columns);
    match path.file_name() {
        Some(name) if whole.iter().any(|line| console::measure_text_width(line) > columns) => {
            let folder = format!("in {}", durable::folder_of(path).display());
            labelled("Report", [name.display().to_string(), folder], columns)
        }
        _ => whole,
    }
}

/// How each disk of a batch ended.
pub fn results<'a>(
    ended: impl IntoIterator<Item = (&'a str, &'a JobResult)>,
    columns: usize,
) -> Vec<String> {
    let row = |(name, result): (&str, &JobResult)| match result {
        Ok(stored) => {
            let report = &stored.report;
            let sampled = report.verification.sample.as_ref().map(|_| report.what_happened());
            let why = report.reasons.first().cloned().or(sampled).unwrap_or_default();
            vec![name.into(), report.disk.serial.clone(), report.verdict.to_string(), why]
        }
        Err(error) => vec![name.into(), "-".into(), ending(error).into(), error.cause().into()],
    };
    let rows: Vec<_> = ended.into_iter().map(row).collect();
    layout::fitted(&["DISK", "SERIAL", "RESULT", "WHY"], &rows, columns)
}

/// What stands for the verdict of a disk that has no report.
pub fn ending(error: &Error) -> &'static str {
    match error.kind() {
        _ if error.passes_over() => "passed over",
        ErrorKind::Failed => "failed",
        ErrorKind::Inconclusive => "inconclusive",
        ErrorKind::Refused | ErrorKind::Usage => "refused",
    }
}

fn method(erase: &Erase, disk: &Disk) -> String {
    format!("{}{}", erase.method, category(erase.category, disk))
}

fn category(category: Option<Category>, disk: &Disk) -> &'static str {
    match category {
        Some(Category::Clear) => "; category Clear",
        Some(Category::Purge) => "; category Purge",
        None if disk.keeps_old_blocks() => "; no category, since the old blocks are out of reach",
        None => "",
    }
}

fn passes(erase: &Erase) -> Option<String> {
    (!erase.passes.is_empty()).then(|| erase.passes.join(", "))
}

fn unwritable(erase: &Erase) -> Option<String> {
    let first = erase.unwritable.first()?.lba;
    let sectors = units::sectors(erase.unwritable.iter().map(|run| run.sectors).sum());
    Some(format!("{sectors} in ranges that took no write, the first at LBA {first}"))
}

fn findings(read: &Verification) -> Vec<String> {
    let line = |found: &Finding| {
        format!("LBA {}, {}: {}", found.lba, units::sectors(found.sectors), found.describe())
    };
    let more = read.findings.len().saturating_sub(SHOWN_FINDINGS);
    let rest = (more > 0).then(|| format!("The report lists {more} more."));
    read.findings.iter().take(SHOWN_FINDINGS).map(line).chain(rest).collect()
}

/// A report's map in `width` characters. Each shows the worst of the cells that it stands for.
pub fn map_in(map: &str, width: usize) -> String {
    let rank = |cell: &char| Verification::MAP_SYMBOLS.iter().position(|symbol| symbol == cell);
    let cells: Vec<char> = map.chars().collect();
    let worst = |index: usize| {
        let (start, end) = (index * cells.len() / width, (index + 1) * cells.len() / width);
        cells.get(start..end.max(start + 1))?.iter().copied().max_by_key(rank)
    };
    (0..width).filter_map(worst).collect()
}

fn map(read: &Verification) -> String {
    let line = map_in(&read.map, MAP_WIDTH);
    let meanings = [('X', "residue"), ('?', "unreadable"), ('-', "not read")];
    let legend = meanings
        .iter()
        .filter(|(symbol, _)| line.contains(*symbol))
        .map(|(symbol, meaning)| format!("  {symbol} {meaning}"));
    format!("[{line}]{}", legend.collect::<String>())
}
