//! All printing. Text from drives and users cannot steer the terminal, and a closed output never
//! stops a run.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use console::Style;
use indicatif::MultiProgress;

use crate::base::text::printable;
use crate::base::{Error, ErrorKind};
use crate::cli::exit::Exit;

/// The progress bars, which make way for whatever is printed.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

static LOST: AtomicBool = AtomicBool::new(false);

/// One line of results, on stdout.
pub fn line(text: impl AsRef<str>) {
    result(&printable(text.as_ref()));
}

/// A line of results that starts with a word in `style`.
pub fn headline(style: &Style, word: &str, rest: &str) {
    result(&format!("{}{}", style.apply_to(word), printable(rest)));
}

/// One line for the person watching, on stderr.
pub fn note(text: impl AsRef<str>) {
    remark(&printable(text.as_ref()));
}

/// `value` as one line of JSON, on stdout.
pub fn json(value: &impl serde::Serialize) {
    let Ok(text) = serde_json::to_string(value) else { return };
    // JSON allows DEL and the C1 controls unescaped, and terminals obey them.
    let escape =
        |c: char| if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    result(&text.chars().map(escape).collect::<String>());
}

/// Prints `error`, about `subject` if there are several, and gives its exit code.
pub fn error(subject: Option<&str>, error: &Error) -> Exit {
    let (label, assurance) = match error.kind() {
        ErrorKind::Refused => ("refused", " Nothing was changed."),
        _ => ("error", ""),
    };
    let label = Style::new().for_stderr().red().bold().apply_to(label);
    let subject = subject.map(|subject| format!("{subject}: ")).unwrap_or_default();
    remark(&format!("{label}: {}", printable(&format!("{subject}{}.{assurance}", error.cause()))));
    note(format!(" remedy: {}.", error.remedy()));
    error.kind().into()
}

/// Rows in aligned columns.
pub fn table(rows: &[Vec<String>]) {
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| console::measure_text_width(cell))
            .max()
    };
    for row in &rows {
        let pad = |(column, cell): (usize, &String)| {
            console::pad_str(cell, width(column).unwrap_or(0), console::Alignment::Left, None)
                .into_owned()
        };
        line(row.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end());
    }
}

/// The terminal has echoed `^C` past the end of a bar, which would leave that line behind.
pub fn after_control_c() {
    if !BARS.is_hidden() {
        let _ = console::Term::stderr().move_cursor_up(1);
    }
}

/// Whether results were lost, other than to a reader that chose to stop.
pub fn results_were_lost() -> bool {
    LOST.load(Relaxed)
}

fn result(text: &str) {
    let written = BARS.suspend(|| io::stdout().write_all(format!("{text}\n").as_bytes()));
    if let Err(error) = written
        && error.kind() != io::ErrorKind::BrokenPipe
        && !LOST.swap(true, Relaxed)
    {
        remark(&format!("warning: cannot write to standard output: {error}"));
    }
}

fn remark(text: &str) {
    let _ = Log.write_all(format!("{text}\n").as_bytes());
}

/// Where `tracing` writes.
pub struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let _ = BARS.suspend(|| io::stderr().write_all(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
