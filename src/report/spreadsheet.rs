//! Tables as CSV, in which people's text stays text.

use std::io;

use crate::base::text::printable;

/// Who will read the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Plain,
    /// With a byte-order mark and CRLF, and with text that looks like a number kept as text.
    Excel,
}

pub enum Cell<'a> {
    /// What a person or a drive chose, or a digest. It must stay text.
    Text(Option<&'a str>),
    /// A number, a time or one of our own words.
    Value(Option<String>),
    Sentences(&'a [String]),
}

/// A heading, and how to fill the cells below it.
pub type Column<T> = (&'static str, for<'a> fn(&'a T) -> Cell<'a>);

pub fn text(text: &str) -> Cell<'_> {
    Cell::Text(Some(text))
}

pub fn value(value: impl ToString) -> Cell<'static> {
    Cell::Value(Some(value.to_string()))
}

/// The name that the JSON gives it.
pub fn word(word: Option<impl serde::Serialize>) -> Cell<'static> {
    Cell::Value(serde_json::to_value(word).ok().and_then(|word| word.as_str().map(String::from)))
}

/// Writes a header and a row for each item.
pub fn write<T>(
    columns: &[Column<T>],
    items: &[T],
    dialect: Dialect,
    mut output: impl io::Write,
) -> io::Result<()> {
    let mut builder = csv::WriterBuilder::new();
    if dialect == Dialect::Excel {
        // Without this mark, Excel reads UTF-8 as the computer's legacy code page.
        output.write_all("\u{FEFF}".as_bytes())?;
        builder.terminator(csv::Terminator::CRLF);
    }
    let mut table = builder.buffer_capacity(1 << 16).from_writer(output);
    table.write_record(columns.iter().map(|(name, _)| name))?;
    for item in items {
        table.write_record(columns.iter().map(|(_, cell)| match cell(item) {
            Cell::Text(None) | Cell::Value(None) => String::new(),
            Cell::Text(Some(text)) if dialect == Dialect::Excel && excel_would_convert(text) => {
                format!("=\"{text}\"")
            }
            Cell::Text(Some(text)) => inert(text),
            Cell::Sentences(sentences) => inert(&sentences.join(" ")),
            Cell::Value(Some(value)) => value,
        }))?;
    }
    table.flush()
}

/// Whether Excel would make a number or a date of `text`, as it does of `007`, `12E34` and
/// `2026-11`. Such text has no quote, so between quotes it can only be a constant.
fn excel_would_convert(text: &str) -> bool {
    const LONGEST_CONSTANT: usize = 255;
    text.len() <= LONGEST_CONSTANT
        && text.starts_with(|c: char| c.is_ascii_digit())
        && text.bytes().all(|byte| byte.is_ascii_digit() || b" .,:/-+%eE".contains(&byte))
}

/// `text` such that a spreadsheet takes none of it for a formula, even one that splits cells at
/// semicolons.
fn inert(text: &str) -> String {
    let mut guarded = String::with_capacity(text.len());
    for part in printable(text).split_inclusive(';') {
        if part.trim_start().trim_start_matches('"').starts_with(['=', '+', '-', '@']) {
            guarded.push('\'');
        }
        guarded.push_str(part);
    }
    guarded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula() {
        let cells = ["=1", "+1", " -1", "@a", "\t=1", "a;=1", "a-1"].map(inert);
        assert_eq!(cells, ["'=1", "'+1", "' -1", "'@a", "\\x09=1", "a;'=1", "a-1"]);
    }

    #[test]
    fn only_harmless_text_becomes_a_constant_for_excel() {
        assert!(["007", "123456789012", "12E34", "2026-11"].into_iter().all(excel_would_convert));
        assert!(!["", "A-1", "1\"&A1&\"", "-1", "1;=2"].into_iter().any(excel_would_convert));
    }
}
