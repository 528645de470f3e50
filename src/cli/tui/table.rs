//! The list of disks: one table for those that wait, and one for those with a job.

use console::measure_text_width;
use ratatui::style::Color;

use super::disk_row::{DiskRow, RowId};
use crate::base::{Obstacle, units};
use crate::cli::terminal::pace::Pace;
use crate::cli::terminal::{layout, summary};
use crate::drive::{Disk, HealthStatus, inventory};
use crate::job::{JobHandle, Step};
use crate::report::Verdict;

/// The cursor and the box before each row.
const MARGIN: usize = 5;
const MAP_COLUMNS: std::ops::RangeInclusive<usize> = 12..=52;
/// From this width on there is room for the model.
const WIDE: usize = 120;

pub struct TextRow {
    /// `None` for a heading or a gap.
    pub id: Option<RowId>,
    pub text: String,
    pub colour: Option<Color>,
}

/// A column's heading, and the width to which it may be cut.
type Column = (&'static str, usize);

const WAITING: [Column; 8] = [
    ("DISK", 7),
    ("SERIAL", 8),
    ("TAG", 8),
    ("SIZE", 10),
    ("HEALTH", 7),
    ("HIDDEN", 10),
    ("STATE", 18),
    ("MODEL", 8),
];
const WORKING: [Column; 6] =
    [("DISK", 7), ("SERIAL", 8), ("TAG", 8), ("STEP", 16), ("RATE    ", 10), ("LEFT  ", 11)];

/// Each table starts with its heading.
pub fn rows(rows: &[&DiskRow], cursor: Option<RowId>, width: usize) -> Vec<Vec<TextRow>> {
    let (working, waiting): (Vec<&DiskRow>, Vec<&DiskRow>) =
        rows.iter().partition(|it| it.job.is_some());
    let room = width.saturating_sub(MARGIN);

    let columns = &WAITING[..WAITING.len() - usize::from(width < WIDE)];
    let above = lines(columns, waiting.iter().map(|row| waiting_cells(row)).collect(), room);

    let cells = working.iter().map(|row| working_cells(row)).collect();
    let mut below = lines(&WORKING, cells, room.saturating_sub(MAP_COLUMNS.start() + 1));
    let used = below.first().map_or(0, |heading| heading.len() + 1);
    let map_columns = room.saturating_sub(used).clamp(*MAP_COLUMNS.start(), *MAP_COLUMNS.end());
    let maps = working.iter().flat_map(|row| &row.job).map(|job| map(job, map_columns - 2));
    for (line, map) in below.iter_mut().zip(["MAP".into()].into_iter().chain(maps)) {
        *line = format!("{line} {map}");
    }

    let table = |(rows, lines): (Vec<&DiskRow>, Vec<String>)| {
        let rows = [None].into_iter().chain(rows.into_iter().map(Some));
        rows.zip(lines).map(|(row, line)| text_row(row, &line, cursor)).collect()
    };
    [(waiting, above), (working, below)]
        .into_iter()
        .filter(|it| !it.0.is_empty())
        .map(table)
        .collect()
}

fn text_row(row: Option<&DiskRow>, cells: &str, cursor: Option<RowId>) -> TextRow {
    let pointer = if row.is_some_and(|row| Some(row.id) == cursor) { '>' } else { ' ' };
    let mark = match row {
        Some(row) if row.selected => "[x]",
        Some(row) if row.can_be_selected() => "[ ]",
        _ => "   ",
    };
    let text = format!("{pointer}{mark} {cells}");
    TextRow { id: row.map(|row| row.id), text, colour: row.and_then(colour) }
}

fn colour(row: &DiskRow) -> Option<Color> {
    match row.result() {
        Some(Ok(stored)) => Some(match stored.report.verdict {
            Verdict::Passed => Color::Green,
            Verdict::Failed => Color::Red,
            Verdict::Inconclusive => Color::Yellow,
        }),
        Some(Err(_)) => Some(Color::Yellow),
        None if row.is_running() => Some(Color::Cyan),
        None => (row.refusal().is_some() || row.needs_password()).then_some(Color::Yellow),
    }
}

/// The heading and the rows. Whichever column is furthest above its least width gives way first.
fn lines(columns: &[Column], rows: Vec<Vec<String>>, room: usize) -> Vec<String> {
    let heading = columns.iter().map(|(title, _)| (*title).to_owned()).collect();
    let rows: Vec<Vec<String>> = [heading].into_iter().chain(rows).collect();
    let needed = |cell: &str| measure_text_width(&layout::shortened(cell, room));
    let widest = |index: usize| rows.iter().map(|row| needed(&row[index])).max().unwrap_or(0);
    let mut widths: Vec<_> = (0..columns.len()).map(widest).collect();
    while widths.iter().sum::<usize>() + widths.len() - 1 > room {
        let spare = |index: &usize| widths[*index].saturating_sub(columns[*index].1);
        let Some(index) = (0..widths.len()).max_by_key(spare).filter(|it| spare(it) > 0) else {
            break;
        };
        widths[index] -= 1;
    }
    let is_roomy = widths.iter().sum::<usize>() + 2 * (widths.len() - 1) <= room;
    let gap = if is_roomy { "  " } else { " " };
    let cell = |(text, &width): (&String, &usize)| {
        let text = layout::shortened(text, width);
        console::pad_str(&text, width, console::Alignment::Left, None).into_owned()
    };
    rows.iter().map(|row| row.iter().zip(&widths).map(cell).collect::<Vec<_>>().join(gap)).collect()
}

fn identity(row: &DiskRow) -> Vec<String> {
    let name = row.name();
    let cells = [name.strip_prefix("/dev/").or(Some(&name)), row.serial.as_deref(), row.tag()];
    cells.map(|cell| cell.unwrap_or("-").into()).into()
}

fn waiting_cells(row: &DiskRow) -> Vec<String> {
    let disk = row.disk.as_ref();
    let health = disk.and_then(|disk| disk.health.as_ref()).and_then(|health| {
        let counts = [health.reallocated_sectors, health.pending_sectors, health.media_errors];
        match health.status {
            Some(HealthStatus::Failing) => Some("FAILING"),
            _ if counts.into_iter().flatten().any(|count| count > 0) => Some("defects"),
            status => status.map(|_| "ok"),
        }
    });
    let hidden = disk.map(hidden);
    let model = disk.map(|disk| disk.model.clone());
    let cells = [disk.map(summary::size), health.map(Into::into), hidden, Some(state(row)), model];
    [identity(row), cells.map(|cell| cell.unwrap_or("-".into())).into()].concat()
}

/// The capacity that a drive hides from the host.
pub fn hidden(disk: &Disk) -> String {
    match inventory::hidden_bytes(disk) {
        None => "unknown".into(),
        Some(0) => "none".into(),
        Some(bytes) => units::bytes(bytes),
    }
}

/// The method that a disk would get, or in a word or two why it cannot be erased.
fn state(row: &DiskRow) -> String {
    let words = match &row.plan {
        None => "asking",
        Some(Ok(plan)) if plan.needs_password => "needs password",
        Some(Ok(plan)) => {
            let earlier = row.left_open.as_ref().map(|(word, _)| format!("{word}; "));
            return format!("{}{}", earlier.unwrap_or_default(), plan.method);
        }
        Some(Err(error)) => match error.obstacle() {
            Some(Obstacle::InUse) => "in use",
            Some(Obstacle::Busy) => "busy",
            Some(Obstacle::Frozen) => "frozen",
            Some(Obstacle::Locked) => "locked",
            Some(Obstacle::Unsupported) => "lacks method",
            Some(Obstacle::Bridge) => "behind bridge",
            Some(Obstacle::Siblings) => "has siblings",
            Some(Obstacle::NoRoom) => "no room",
            Some(Obstacle::ErasedBefore) => "erased before",
            _ => "refused",
        },
    };
    words.into()
}

fn working_cells(row: &DiskRow) -> Vec<String> {
    let progress = row.job.as_ref().map(|job| job.progress()).unwrap_or_default();
    let pace = if row.is_running() { Pace::of(&progress) } else { Pace::default() };
    let step = match row.result() {
        Some(Ok(stored)) => {
            let is_sample = row.has_passed() && stored.report.verification.sample.is_some();
            let verdict = stored.report.verdict.to_string().to_uppercase();
            format!("{verdict}{}", if is_sample { " (sample)" } else { "" })
        }
        Some(Err(error)) => summary::ending(error).to_uppercase(),
        None => {
            let percent = pace.share.map(|share| format!(" {:.0}%", (100.0 * share).floor()));
            format!("{}{}", step(progress.steps.last().copied()), percent.unwrap_or_default())
        }
    };
    let rate = pace.bytes_per_second.map(|rate| {
        let unit_letter = units::bytes(rate).replace("iB", "").replace(' ', "");
        format!("{unit_letter}/s")
    });
    let left = pace.seconds_left.map(units::duration).or(row.gone.then(|| "gone".into()));
    // A fixed width keeps the columns still while the steps change.
    let cells = [format!("{step:<12}"), rate.unwrap_or_default(), left.unwrap_or_default()];
    [identity(row), cells.into()].concat()
}

fn step(step: Option<Step>) -> &'static str {
    match step {
        None => "starting",
        Some(Step::Revert | Step::Open | Step::Authenticate) => "opening",
        Some(Step::Fingerprint) => "noting",
        Some(Step::Plant) => "planting",
        Some(Step::Erase) => "erasing",
        Some(Step::Overwrite | Step::Passes) => "writing",
        Some(Step::Verify) => "reading",
        Some(Step::Finish) => "signing",
    }
}

/// The disk from its first sector to its last: how far the erase is, then what was read back.
fn map(job: &JobHandle, cells: usize) -> String {
    let progress = job.progress();
    let read = match job.result() {
        Some(Ok(stored)) => Some(&stored.report.verification.map),
        _ => progress.map.as_ref(),
    };
    let is_erasing =
        matches!(progress.steps.last(), Some(Step::Erase | Step::Overwrite | Step::Passes));
    let share = Pace::of(&progress).share.filter(|_| is_erasing).unwrap_or(0.0);
    let erased = || "=".repeat((share * cells as f64) as usize);
    let drawn = read.map_or_else(erased, |map| summary::map_in(map, cells).replace('.', "#"));
    format!("[{drawn:-<cells$}]")
}
