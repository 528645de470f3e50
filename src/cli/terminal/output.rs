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
    // One write for each row would cost a long history more than making its rows does.
    for lines in aligned(rows).chunks(1024) {
        result(&lines.join("\n"));
    }
}

/// The lines of a [`table`].
pub fn aligned(rows: &[Vec<String>]) -> Vec<String> {
    let measured = |cell: &String| {
        let text = printable(cell);
        (if text.is_ascii() { text.len() } else { console::measure_text_width(&text) }, text)
    };
    let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(measured).collect()).collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        widths.iter_mut().zip(row).for_each(|(widest, (width, _))| *widest = *width.max(widest));
    }
    let join = |row: &Vec<(usize, String)>| {
        let mut line = String::new();
        for ((width, text), widest) in row.iter().zip(&widths) {
            line.push_str(text);
            line.extend(std::iter::repeat_n(' ', widest - width + 2));
        }
        line.truncate(line.trim_end().len());
        line
    };
    rows.iter().map(join).collect()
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
