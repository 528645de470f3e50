//! Finds the header below any title, and with it the separator and what each column holds.

use std::collections::BTreeSet;
use std::io::Read;

use super::cells;
use super::remarks::shortened;
use crate::base::{Error, Result, text};
use crate::report::Certificate;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// The header is looked for in this many lines.
const MAX_TITLE_LINES: usize = 100;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// Longer than any heading that we know. Messages repeat this much of one.
const MAX_HEADING: usize = 80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Column {
    Target,
    Serial,
    Format,
    Method,
    PasswordFile,
    PsidFile,
    /// Passwords themselves, which do not belong in a spreadsheet.
    Password,
    /// A certificate field, by its name in the report.
    Field(String),
}

pub struct Header {
    pub separator: u8,
    /// Where it starts in the text.
    pub offset: usize,
    /// Each heading as it was typed, and what it means, if anything.
    pub columns: Vec<(String, Option<Column>)>,
    /// The number of columns up to the last one that means something.
    known_width: usize,
    /// The headings in lower case.
    spellings: BTreeSet<String>,
}

impl Column {
    fn named(heading: &str) -> Option<Self> {
        if heading.is_empty() || heading.trim().len() > MAX_HEADING {
            return None;
        }
        let name = text::plain_name(&with_spaces(heading));
        let field = match name.replace('_', "").as_str() {
            "target" | "device" | "path" => return Some(Self::Target),
            "serial" | "serialnumber" | "serialno" | "sn" => return Some(Self::Serial),
            "format" => return Some(Self::Format),
            "method" => return Some(Self::Method),
            "passwordfile" => return Some(Self::PasswordFile),
            "psidfile" => return Some(Self::PsidFile),
            "password" => return Some(Self::Password),
            "assettag" | "asset" | "tag" | "assetnumber" | "assetno" | "assetid" => "asset_tag",
            "casenumber" | "case" | "caseno" => "case_number",
            "organization" => "organisation",
            "site" => "location",
            "note" => "notes",
            _ => &name,
        };
        Certificate::default().set(field, "").is_ok().then(|| Self::Field(field.into()))
    }

    pub fn names_a_disk(&self) -> bool {
        matches!(self, Self::Target | Self::Serial)
    }
}

fn spelling(heading: &str) -> String {
    heading.trim().to_ascii_lowercase()
}

/// `MediaType` as `Media Type`.
fn with_spaces(heading: &str) -> String {
    let mut spaced = String::new();
    for c in heading.chars() {
        if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(c);
    }
    spaced
}

impl Header {
    /// Of the lines that have a column for the disk, the first with the most known headings.
    pub fn best_in(text: &str) -> Option<Self> {
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1));
        line_starts
            .take(MAX_TITLE_LINES)
            .filter(|&offset| !text[offset..].starts_with('\n'))
            .flat_map(|offset| SEPARATORS.map(|separator| Self::at(text, offset, separator)))
            .filter(|header| header.known().any(Column::names_a_disk))
            .min_by_key(|header| std::cmp::Reverse(header.known().count()))
    }

    pub fn find(text: &str) -> Result<Self> {
        let header = Self::best_in(text).ok_or_else(|| {
            Error::usage(
                "it has no header with a column named target or serial",
                "put a row such as \"serial,asset_tag\" above the disks",
            )
        })?;
        header.check()?;
        header.check_title(text).map(|()| header)
    }

    /// Whether a row below this header holds headings, and no disk.
    pub fn recurs_in(&self, cells: &[&str]) -> bool {
        let filled = || cells.iter().filter(|cell| !cell.is_empty());
        let is_own = |cell: &str| self.spellings.contains(&spelling(cell));
        let headings =
            filled().filter(|cell| is_own(cell) || Column::named(cell).is_some()).count();
        let heads_disks = |cell: &str| Column::named(cell).is_some_and(|it| it.names_a_disk());
        let in_place_of_disk = std::iter::zip(cells, &self.columns).any(|(cell, (_, column))| {
            column.as_ref().is_some_and(Column::names_a_disk) && heads_disks(cell)
        });
        in_place_of_disk
            || headings >= 2
                && (headings == filled().count() || filled().any(|cell| heads_disks(cell)))
    }

    /// Whether these headings give every column the meaning that it has here.
    pub fn means_the_same(&self, headings: &[&str]) -> bool {
        let agrees = |(index, it): (usize, &&str)| Column::named(it).as_ref() == self.column(index);
        headings.iter().enumerate().all(agrees) && headings.len() >= self.known_width
    }

    pub fn column(&self, index: usize) -> Option<&Column> {
        self.columns.get(index)?.1.as_ref()
    }

    /// The header and the rows below it.
    pub fn reader<R: Read>(&self, text: R) -> csv::Reader<R> {
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(self.separator).has_headers(false).flexible(true).from_reader(text)
    }

    /// How a message names a column.
    pub fn title(&self, index: usize) -> String {
        match self.columns.get(index).filter(|(heading, _)| !heading.is_empty()) {
            Some((heading, _)) => format!("\"{heading}\""),
            None => format!("column {}, which has no heading", index + 1),
        }
    }

    fn at(text: &str, offset: usize, separator: u8) -> Self {
        let mut header = Self {
            separator,
            offset,
            columns: Vec::new(),
            known_width: 0,
            spellings: BTreeSet::new(),
        };
        let rest = &text.as_bytes()[offset..];
        let first = header.reader(&rest[..rest.len().min(MAX_HEADER_BYTES)]).into_records().next();
        let cells = first.and_then(|record| record.ok()).unwrap_or_default();
        header.columns =
            cells.iter().map(|it| (shortened(it.trim(), MAX_HEADING), Column::named(it))).collect();
        let last_known = header.columns.iter().rposition(|(_, column)| column.is_some());
        header.known_width = last_known.map_or(0, |index| index + 1);
        header.spellings = cells.iter().map(spelling).collect();
        header
    }

    fn known(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter_map(|(_, column)| column.as_ref())
    }

    /// A list with fewer columns, above this one, must not pass for a title.
    fn check_title(&self, text: &str) -> Result<()> {
        let mut offset = 0;
        for (line, number) in text[..self.offset].split_inclusive('\n').zip(1..) {
            let above = Self::at(line, 0, self.separator);
            let filled = above.columns.iter().filter(|(heading, _)| !heading.is_empty()).count();
            offset += line.len();
            if above.known().any(Column::names_a_disk)
                && above.known().count() >= 2
                && 2 * above.known().count() > filled
                && cells::after_comment_mark(line).is_none()
                && text[offset..self.offset].contains(char::is_alphanumeric)
            {
                return Err(Error::usage(
                    format!("line {number} is a header, and one with other columns follows"),
                    "put all the rows under one header",
                ));
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        for (index, (heading, column)) in self.columns.iter().enumerate() {
            let Some(column) = column else { continue };
            let mut earlier = self.columns[..index].iter();
            if let Some((first, _)) = earlier.find(|(_, other)| other.as_ref() == Some(column)) {
                return Err(Error::usage(
                    format!("the columns \"{first}\" and \"{heading}\" mean the same"),
                    "remove or rename one",
                ));
            }
        }
        Ok(())
    }
}
