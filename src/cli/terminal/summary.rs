//! Plans and verdicts in words.

use console::Style;

use crate::base::text::printable;
use crate::base::units;
use crate::cli::terminal::output;
use crate::drive::Disk;
use crate::job::{Proposal, StoredReport};
use crate::report::Verdict;
use crate::sanitize::{Category, Erase, Method, Performer};
use crate::verify::Verification;

/// Each character of the printed map stands for this many cells of the report's.
const CELLS_PER_CHARACTER: usize = 4;

pub fn identity(disk: &Disk) -> String {
    let size = units::bytes(disk.visible_sectors.saturating_mul(disk.sector_size.into()));
    format!("{}, serial {}, {size}", disk.model, disk.serial)
}

pub fn plan(name: &str, proposal: &Proposal) -> Vec<String> {
    let mut lines = vec![
        format!("Plan for {name}"),
        format!("  Disk       {} ({})", proposal.disk.location, identity(&proposal.disk)),
        format!("  Method     {}", method(proposal.method, proposal.performed_by)),
    ];
    let steps = proposal.steps.iter().zip(1..).map(|(step, number)| format!("{number}. {step}"));
    lines.extend(labelled("Steps", steps));
    lines.extend(labelled("Limits", proposal.limits.iter().cloned()));
    lines
}

pub fn print_verdict(name: &str, stored: &StoredReport) {
    let style = match stored.report.verdict {
        Verdict::Passed => Style::new().green(),
        Verdict::Failed => Style::new().red(),
        Verdict::Inconclusive => Style::new().yellow(),
    };
    let mut lines = verdict_lines(name, stored).into_iter();
    let first = lines.next().unwrap_or_default();
    let (word, rest) = first.split_at(first.find(':').unwrap_or(0));
    output::headline(&style.bold(), word, rest);
    lines.for_each(output::line);
}

pub fn verdict_lines(name: &str, stored: &StoredReport) -> Vec<String> {
    let (report, read) = (&stored.report, &stored.report.verification);
    let unfiled = || format!("run {}; no copy was written here", report.id);
    let troubled = read.residue_sectors > 0 || read.unreadable_sectors > 0;
    let sections = [
        vec![format!("{}: {name} ({})", report.verdict, identity(&report.disk))],
        labelled("Why", report.reasons.iter().cloned()),
        labelled("Erase", report.erase.as_ref().map(erase)),
        labelled("Shown", [read.statement.clone()]),
        labelled("Map", troubled.then(|| map(read))),
        labelled("BLAKE3", read.blake3.clone()),
        labelled("Limits", report.limits.iter().cloned()),
        labelled(
            "Report",
            [stored.path.as_ref().map_or_else(unfiled, |path| path.display().to_string())],
        ),
    ];
    sections.concat()
}

/// Lines beside a label, wrapped between words if they go to a terminal.
fn labelled(label: &str, texts: impl IntoIterator<Item = String>) -> Vec<String> {
    const INDENT: usize = 13;
    let columns =
        console::Term::stdout().size_checked().map_or(usize::MAX, |(_, columns)| columns.into());
    let how = textwrap::Options::new(columns.saturating_sub(INDENT).max(40))
        .break_words(false)
        .word_splitter(textwrap::WordSplitter::NoHyphenation);
    let wrap = |text: String| {
        textwrap::wrap(&printable(&text), &how).into_iter().map(String::from).collect::<Vec<_>>()
    };
    let labels = std::iter::once(label).chain(std::iter::repeat(""));
    texts
        .into_iter()
        .flat_map(wrap)
        .zip(labels)
        .map(|(line, label)| format!("  {label:<10} {line}"))
        .collect()
}

fn method(method: Method, performer: Performer) -> String {
    let by = match performer {
        Performer::Firmware => "the drive's firmware",
        Performer::Host => "the host",
    };
    format!("{method}, by {by}")
}

fn erase(erase: &Erase) -> String {
    let category = match erase.category {
        Some(Category::Clear) => "; category Clear",
        Some(Category::Purge) => "; category Purge",
        None => "",
    };
    let (planted, survived) = (erase.witnesses.planted, erase.witnesses.survived);
    format!(
        "{}; {planted} witnesses planted, {survived} survived{category}",
        method(erase.method, erase.performed_by)
    )
}

fn map(read: &Verification) -> String {
    let rank = |cell: &char| Verification::MAP_SYMBOLS.iter().position(|symbol| symbol == cell);
    let cells: Vec<char> = read.map.chars().collect();
    let line: String = cells
        .chunks(CELLS_PER_CHARACTER)
        .filter_map(|group| group.iter().copied().max_by_key(rank))
        .collect();
    let meanings = [('X', "residue"), ('?', "unreadable"), ('-', "not read")];
    let legend = meanings
        .iter()
        .filter(|(symbol, _)| line.contains(*symbol))
        .map(|(symbol, meaning)| format!("  {symbol} {meaning}"));
    format!("[{line}]{}", legend.collect::<String>())
}
