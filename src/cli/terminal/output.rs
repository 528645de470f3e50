//! All printing. Text from drives and users cannot steer the terminal, and a closed output never
//! stops a run.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::Sender;

use console::{Style, Term};
use indicatif::MultiProgress;
use parking_lot::Mutex;

use super::layout;
use crate::base::text::printable;
use crate::base::{Error, ErrorKind};
use crate::cli::exit::Exit;

/// The progress bars, which make way for whatever is printed.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

static LOST: AtomicBool = AtomicBool::new(false);
static DIVERTED: Mutex<Option<Sender<String>>> = Mutex::new(None);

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
    remark(&layout::hanging("", text.as_ref(), layout::columns(&Term::stderr())).join("\n"));
}

/// What the user should know, on stderr.
pub fn warning(text: impl AsRef<str>) {
    labelled_remark("warning", Style::new().yellow(), text.as_ref());
}

/// `value` as one line of JSON, on stdout.
pub fn json(value: &impl serde::Serialize) {
    let Ok(text) = serde_json::to_string(value) else { return };
    // JSON allows DEL and the C1 controls unescaped, and terminals obey them. In UTF-8 the
    // latter all start with C2h.
    if !text.as_bytes().contains(&0x7F) && !text.as_bytes().contains(&0xC2) {
        return result(&text);
    }
    let escape =
        |c: char| if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    result(&text.chars().map(escape).collect::<String>());
}

/// Prints `error`, about `subject` if there are several, and gives its exit code.
pub fn error(subject: Option<&str>, error: &Error) -> Exit {
    let (label, assurance) = match error.kind() {
        ErrorKind::Refused if subject.is_some() => ("refused", " It was not changed."),
        ErrorKind::Refused => ("refused", " Nothing was changed."),
        _ => ("error", ""),
    };
    let subject = subject.map(|subject| format!("{subject}: ")).unwrap_or_default();
    let cause = format!("{subject}{}.{assurance}", error.cause());
    labelled_remark(label, Style::new().red(), &cause);
    labelled_remark(" remedy", Style::new(), &format!("{}.", error.remedy()));
    error.kind().into()
}

fn labelled_remark(label: &str, style: Style, text: &str) {
    if DIVERTED.lock().is_some() {
        // Whoever takes it does the layout.
        return remark(&format!("{label}: {}", printable(text)));
    }
    let lines = layout::hanging(&format!("{label}: "), text, layout::columns(&Term::stderr()));
    let styled = style.for_stderr().bold().apply_to(label).to_string();
    remark(&lines.join("\n").replacen(label, &styled, 1));
}

/// Rows in aligned columns.
pub fn table(rows: &[Vec<String>]) {
    // One write for each row would cost a long history more than making its rows does.
    for lines in layout::aligned(rows).chunks(1024) {
        result(&lines.join("\n"));
    }
}

/// Hands all that would go to stderr to `sink` instead, or ends that. No job then waits for a
/// terminal that has stalled, or writes over a full-screen view.
pub fn divert(sink: Option<Sender<String>>) {
    *DIVERTED.lock() = sink;
}

/// The terminal has echoed `^C` past the end of a bar, which would leave that line behind.
pub fn after_control_c() {
    if !BARS.is_hidden() {
        let _ = Term::stderr().move_cursor_up(1);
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

/// Where `tracing` writes for a person. Each write is one event, and becomes a warning.
pub struct Warnings;

impl Write for Warnings {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        warning(String::from_utf8_lossy(bytes).trim());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Where `tracing` writes a log.
pub struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sink = DIVERTED.lock().clone();
        match sink {
            Some(sink) => _ = sink.send(String::from_utf8_lossy(bytes).into_owned()),
            None => _ = BARS.suspend(|| io::stderr().write_all(bytes)),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
