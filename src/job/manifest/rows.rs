//! Reads a manifest into rows, and names each one that cannot be trusted.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::Encoding;

use super::columns::{Column, Header};
use super::encoding::{Decoded, MAX_BYTES};
use super::remarks::Remarks;
use super::{cells, encoding, workbook};
use crate::base::units::{self, MIB};
use crate::base::{Error, Result, durable, text};
use crate::report::Certificate;
use crate::sanitize::Method;
use crate::store::{Format, MediumId};

const MAX_ROWS: usize = 100_000;
/// With comments and rows of empty cells. A spreadsheet has 1,048,576.
const MAX_LINES: usize = 2_000_000;
/// Above a row with every field at its limit. Each cell of a row costs memory, however empty.
const MAX_ROW_BYTES: u64 = MIB;
/// Longer than any path or URI.
const MAX_NAME_BYTES: usize = 8 << 10;
/// A last line of our own. A quote that is never closed swallows it, along with the user's rows.
const END: &str = "\0";

#[derive(Debug)]
pub struct Manifest {
    pub rows: Vec<Row>,
    /// What was guessed or left out, as sentences.
    pub warnings: Vec<String>,
}

/// What is said of one disk. It has a target, a serial or both.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    /// Where it starts in the file.
    pub line: u64,
    pub target: Option<OsString>,
    pub serial: Option<String>,
    pub format: Option<Format>,
    pub method: Option<Method>,
    pub password_file: Option<PathBuf>,
    pub psid_file: Option<PathBuf>,
    pub certificate: Certificate,
}

impl Manifest {
    pub fn read(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let manifest = durable::read_limited(path, MAX_BYTES)
            .map_err(|error| Error::usage(error.to_string(), "name a CSV, .xlsx or .ods file"))
            .and_then(|mut bytes| {
                bytes.shrink_to_fit();
                match workbook::is_one(&bytes) {
                    true => workbook::decode(&bytes),
                    false => encoding::decode(&bytes, encoding),
                }
            })
            .and_then(Self::of_text)
            .and_then(|manifest| manifest.located_in(durable::folder_of(path)));
        manifest.map_err(|error| {
            let cause = format!("cannot use the manifest {}: {}", path.display(), error.cause());
            Error::usage(cause, error.remedy())
        })
    }

    /// Leaves paths as they are written.
    #[cfg(any(test, fuzzing))]
    pub fn parse(bytes: &[u8], encoding: Option<&'static Encoding>) -> Result<Self> {
        Self::of_text(encoding::decode(bytes, encoding)?)
    }

    fn of_text(decoded: Decoded) -> Result<Self> {
        let header = Header::find(&decoded.text)?;
        let mut reading = Reading::below(&header, decoded.numbers);
        reading.read(decoded.text)?;
        reading.doubt_marked_rows();
        reading.problems.refuse()?;
        if reading.rows.is_empty() {
            return Err(Error::usage("it has no rows below its header", "add a row for each disk"));
        }
        let warnings = decoded.warning.into_iter().chain(reading.warnings()).collect();
        Ok(Self { rows: reading.rows, warnings })
    }

    /// Refuses rows that name only a target, which means another disk on each machine.
    pub fn check_serials(&self) -> Result<()> {
        let lacking = self.rows.iter().filter(|row| row.serial.is_none());
        let problem = |row: &Row| format!("line {} of the manifest has no serial", row.line);
        lacking.map(problem).collect::<Remarks>().refuse()
    }

    fn located_in(mut self, folder: &Path) -> Result<Self> {
        let mut problems = Remarks::default();
        for row in &mut self.rows {
            let mut locate = |path: PathBuf| {
                locate(&path, folder).unwrap_or_else(|problem| {
                    problems.push(format!("line {}: {problem}", row.line));
                    path
                })
            };
            row.target = row.target.take().map(|target| locate(target.into()).into());
            row.password_file = row.password_file.take().map(&mut locate);
            row.psid_file = row.psid_file.take().map(locate);
        }
        problems.refuse().map(|()| self)
    }
}

/// People write paths from the working folder or from the manifest's, and we do not guess.
fn locate(path: &Path, folder: &Path) -> Result<PathBuf, String> {
    let beside = folder.join(path);
    match (MediumId::at(path), MediumId::at(&beside)) {
        (None, Some(_)) => match path.try_exists() {
            Err(error) => Err(format!("cannot look for {}: {error}", path.display())),
            Ok(_) => Ok(beside),
        },
        (None, None) if beside.try_exists().is_err() => Ok(beside),
        (Some(here), Some(there)) if here != there => Err(format!(
            "{} is both in the working folder and beside the manifest, so write its whole path",
            path.display()
        )),
        _ => Ok(path.into()),
    }
}

struct Reading<'a> {
    header: &'a Header,
    /// See [`Decoded::numbers`].
    numbers: Option<Vec<(u64, usize)>>,
    rows: Vec<Row>,
    problems: Remarks,
    /// The columns that hold something and mean nothing to us.
    ignored: BTreeSet<usize>,
    /// The comments that have several cells, as a row has.
    comments: Remarks,
    /// The lines that start like `#2`, which is a comment or a tag.
    marked_rows: Vec<u64>,
    /// The cells that have several lines, and separators enough for a row.
    long_cells: Remarks,
}

impl<'a> Reading<'a> {
    fn below(header: &'a Header, numbers: Option<Vec<(u64, usize)>>) -> Self {
        Self {
            header,
            numbers,
            rows: Vec::new(),
            problems: Remarks::default(),
            ignored: BTreeSet::new(),
            comments: Remarks::default(),
            marked_rows: Vec::new(),
            long_cells: Remarks::default(),
        }
    }

    fn read(&mut self, text: String) -> Result<()> {
        let (title, table) = text.split_at(self.header.offset);
        let title_lines = title.matches('\n').count() as u64;
        // DOS programs end a file with Ctrl-Z.
        let table = cells::tighten_quotes(table.trim_end_matches('\x1A'), self.header.separator);
        drop(text);
        let source = table.as_bytes().chain(&b"\n"[..]).chain(END.as_bytes());
        let mut reader = self.header.reader(source.take(0));
        let (mut record, mut line) = (csv::StringRecord::new(), title_lines + 1);
        let too_many = |count: usize, what: &str| {
            let cause = format!("it has more than {} {what}", units::count(count as u64));
            Err(Error::usage(cause, "split it"))
        };
        for number in 0..MAX_LINES {
            reader.get_mut().set_limit(MAX_ROW_BYTES);
            // The reader's position is that of any empty lines before the record.
            let at = reader.position().clone();
            let rest = table.as_bytes().get(at.byte() as usize..).unwrap_or_default();
            let gap = rest.iter().take_while(|&&byte| byte == b'\n').count() as u64;
            let read = reader.read_record(&mut record);
            if reader.get_ref().limit() == 0 {
                let (line, limit) = (title_lines + at.line() + gap, units::bytes(MAX_ROW_BYTES));
                let cause =
                    format!("line {line} is over {limit} long, or its quote is never closed");
                return Err(Error::usage(cause, "correct it"));
            }
            if !read.map_err(|error| Error::usage(error.to_string(), "correct it"))? {
                let cause = format!("a quote on line {line} is never closed");
                return Err(Error::usage(cause, "close or remove it"));
            }
            if number == 0 {
                continue;
            }
            if record.iter().eq([END]) {
                return Ok(());
            }
            line = title_lines + at.line() + gap;
            self.add(line, &record);
            if self.rows.len() + self.problems.count > MAX_ROWS {
                return too_many(MAX_ROWS, "rows");
            }
        }
        too_many(MAX_LINES, "lines")
    }

    fn add(&mut self, line: u64, record: &csv::StringRecord) {
        let cells: Vec<_> = record.iter().map(cells::clean).collect();
        let row =
            self.check_quotes(line, record).and_then(|()| match self.is_row(line, &cells)? {
                true => self.row(line, &cells).map(Some),
                false => Ok(None),
            });
        match row {
            Ok(row) => self.rows.extend(row.map(|row| Row { line, ..row })),
            Err(problem) => self.problems.push(format!("line {line}: {problem}")),
        }
    }

    /// Two stray quotes make one cell of all that lies between them.
    fn check_quotes(&mut self, line: u64, record: &csv::StringRecord) -> Result<(), String> {
        let separator = char::from(self.header.separator);
        for (index, cell) in record.iter().enumerate() {
            if cells::lies_between_ditto_marks(cell, separator) {
                return Err(format!(
                    "a lone quote under {} swallows the cells after it, so write out what a \
                     ditto mark stands for",
                    self.header.title(index)
                ));
            }
            if cell.contains('\n') && cell.matches(separator).count() >= index.max(1) {
                self.long_cells.push(format!("line {line} under {}", self.header.title(index)));
            }
        }
        Ok(())
    }

    /// Whether the line is meant as a disk's, and is no gap, repeated header or comment.
    fn is_row(&mut self, line: u64, cells: &[&str]) -> Result<bool, String> {
        let Some(first) = cells.iter().position(|cell| !cell.is_empty()) else { return Ok(false) };
        let is_alone = cells[first + 1..].iter().all(|cell| cell.is_empty());
        // A sheet may have empty columns on its left.
        let starts_line = self.header.columns.iter().take(first).all(|(it, _)| it.is_empty());
        let marked = cells::after_comment_mark(cells[first]).filter(|_| starts_line || is_alone);
        // Lists that were joined repeat their header.
        if !(marked.is_some() && is_alone) && self.header.recurs_in(cells) {
            return match self.header.means_the_same(cells) {
                true => Ok(false),
                false => Err("it is a second header with other columns, so put all the rows \
                              under one header"
                    .into()),
            };
        }
        let Some(rest) = marked else { return Ok(true) };
        let names_disk = self.header.column(first).is_some_and(Column::names_a_disk);
        if names_disk && cells[first].starts_with("//") && !rest.starts_with(' ') {
            // A path may start so.
            return Ok(true);
        }
        let stands_apart = rest.is_empty() || rest.starts_with(char::is_whitespace);
        if !(names_disk || is_alone || stands_apart || cells[first].starts_with("##")) {
            self.marked_rows.push(line);
            return Ok(true);
        }
        if !is_alone {
            self.comments.push(format!("line {line}"));
        }
        Ok(false)
    }

    /// `#2` is a tag if every row starts so. Among other rows, it may be one that was taken out.
    fn doubt_marked_rows(&mut self) {
        let is_plain = |row: &Row| self.marked_rows.binary_search(&row.line).is_err();
        if self.rows.iter().any(is_plain) || self.comments.count > 0 {
            for line in &self.marked_rows {
                self.problems.push(format!(
                    "line {line}: it may be a comment or a row, so start it with \"# \" to leave \
                     it out, or put another column first to keep it"
                ));
            }
        }
    }

    fn warnings(&self) -> Vec<String> {
        let ignored: Vec<_> = self.ignored.iter().map(|&it| self.header.title(it)).collect();
        let marked: Remarks = self.marked_rows.iter().map(|line| format!("line {line}")).collect();
        let remarks = [
            ("These columns of the manifest are not used", ignored.join(", ")),
            ("These lines of the manifest are left out as comments", self.comments.to_string()),
            (
                "These lines of the manifest count as rows, since only \"# \" starts a comment",
                marked.to_string(),
            ),
            (
                "These cells of the manifest hold what looks like another row, so check their quotes",
                self.long_cells.to_string(),
            ),
        ];
        let remarks = remarks.into_iter().filter(|(_, list)| !list.is_empty());
        remarks.map(|(remark, list)| format!("{remark}: {list}.")).collect()
    }

    fn row(&mut self, line: u64, cells: &[&str]) -> Result<Row, String> {
        let mut row = Row::default();
        for (index, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            let is_number = |all: &Vec<_>| all.binary_search(&(line, index)).is_ok();
            match self.header.columns.get(index) {
                // It may have been 00712 or 7E12, and another disk may have the serial that is left.
                Some((heading, Some(Column::Serial))) if self.numbers.iter().any(is_number) => {
                    return Err(format!(
                        "{heading} is {cell}, which the spreadsheet holds as a number or a date and \
                         may have changed, so format the column as text and enter it again"
                    ));
                }
                Some((heading, Some(column))) => {
                    row.set(column, cell).map_err(|problem| format!("{heading} {problem}"))?;
                }
                Some((_, None)) => _ = self.ignored.insert(index),
                // A workbook's cells cannot have slipped.
                None if self.numbers.is_some() => _ = self.ignored.insert(index),
                None => {
                    let separator = char::from(self.header.separator);
                    return Err(format!(
                        "it has more cells than the header, so put quotes around any text that \
                         holds {separator:?}"
                    ));
                }
            }
        }
        if row.target.is_none() && row.serial.is_none() {
            return Err("it has neither a target nor a serial".into());
        }
        Ok(row)
    }
}

impl Row {
    /// How a message names its disk.
    pub fn label(&self) -> String {
        let target = self.target.as_ref().map(|target| target.to_string_lossy().into_owned());
        target.or(self.serial.clone()).unwrap_or_default()
    }

    /// An error follows the column's heading in a sentence.
    fn set(&mut self, column: &Column, cell: &str) -> Result<(), String> {
        match column {
            Column::Password => {
                return Err("is not taken from a manifest, so put it in a file and name that in \
                            a column password_file"
                    .into());
            }
            _ if cell == cells::UNCALCULATED => {
                return Err("is a formula that was saved without its result".into());
            }
            _ if cells::is_formula_error(cell) => {
                return Err(format!("is {cell}, which is an error of the spreadsheet's"));
            }
            _ if cells::is_rounded_number(cell) => {
                return Err(format!(
                    "is {cell}, a number whose digits the spreadsheet has dropped, so format the \
                     column as text and enter it again"
                ));
            }
            Column::Target | Column::Serial | Column::PasswordFile | Column::PsidFile
                if cell.len() > MAX_NAME_BYTES =>
            {
                return Err(format!("is over {} long", units::bytes(MAX_NAME_BYTES as u64)));
            }
            Column::Target => self.target = Some(cell.into()),
            Column::Serial => self.serial = Some(cell.into()),
            Column::Format => self.format = Some(text::choice(cell)?),
            Column::Method => self.method = Some(text::choice(cell)?),
            Column::PasswordFile => self.password_file = Some(cell.into()),
            Column::PsidFile => self.psid_file = Some(cell.into()),
            Column::Field(name) => {
                self.certificate.set(name, cell).map_err(|error| error.cause().to_owned())?;
            }
        }
        Ok(())
    }
}
