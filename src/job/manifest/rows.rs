//! Reads a manifest into rows, and names each one that cannot be trusted.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use encoding_rs::Encoding;

use super::columns::{Column, Header};
use super::{cells, encoding};
use crate::base::units::{self, MIB};
use crate::base::{Error, Result, durable, text};
use crate::report::Certificate;
use crate::sanitize::Method;
use crate::store::{Format, MediumId};

const MAX_ROWS: usize = 100_000;
const MAX_BYTES: u64 = 64 * MIB;
/// A message names this many problems, and counts the rest.
const MAX_NAMED: usize = 10;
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
    pub certificate: Certificate,
}

impl Manifest {
    pub fn read(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let manifest = durable::read_limited(path, MAX_BYTES)
            .map_err(|error| Error::usage(error.to_string(), "name a CSV file"))
            .and_then(|bytes| Self::parse(&bytes, encoding))
            .and_then(|manifest| manifest.located_in(durable::folder_of(path)));
        manifest.map_err(|error| {
            let cause = format!("cannot use the manifest {}: {}", path.display(), error.cause());
            Error::usage(cause, error.remedy())
        })
    }

    /// Leaves paths as they are written.
    pub fn parse(bytes: &[u8], encoding: Option<&'static Encoding>) -> Result<Self> {
        let decoded = encoding::decode(bytes, encoding)?;
        let header = Header::find(&decoded.text)?;
        let mut reading = Reading::below(&header);
        reading.read(&decoded.text)?;
        let Reading { rows, problems, ignored, .. } = reading;
        refuse(&problems)?;
        if rows.is_empty() {
            return Err(Error::usage("it has no rows below its header", "add a row for each disk"));
        }
        let ignored: Vec<_> = ignored.into_iter().map(|column| header.title(column)).collect();
        let ignored = (!ignored.is_empty()).then(|| {
            format!("These columns of the manifest are not used: {}.", ignored.join(", "))
        });
        Ok(Self { rows, warnings: decoded.warning.into_iter().chain(ignored).collect() })
    }

    fn located_in(mut self, folder: &Path) -> Result<Self> {
        let mut problems = Vec::new();
        for row in &mut self.rows {
            let mut locate = |path: PathBuf| {
                locate(&path, folder).unwrap_or_else(|problem| {
                    problems.push(format!("line {}: {problem}", row.line));
                    path
                })
            };
            row.target = row.target.take().map(|target| locate(target.into()).into());
            row.password_file = row.password_file.take().map(locate);
        }
        refuse(&problems).map(|()| self)
    }
}

/// People write paths from the working folder or from the manifest's, and we do not guess.
fn locate(path: &Path, folder: &Path) -> Result<PathBuf, String> {
    let beside = folder.join(path);
    match (MediumId::at(path), MediumId::at(&beside)) {
        (None, Some(_)) => Ok(beside),
        (Some(here), Some(there)) if here != there => Err(format!(
            "{} is both in the working folder and beside the manifest, so write its whole path",
            path.display()
        )),
        _ => Ok(path.into()),
    }
}

fn refuse(problems: &[String]) -> Result<()> {
    match problems {
        [] => Ok(()),
        _ => Err(Error::usage(listed(problems), "correct it and save it again")),
    }
}

/// The first few of `problems`, and how many more there are.
pub(super) fn listed(problems: &[String]) -> String {
    let named = problems[..problems.len().min(MAX_NAMED)].join("; ");
    match problems.len().saturating_sub(MAX_NAMED) {
        0 => named,
        more => format!("{named}; and {} more", units::count(more as u64)),
    }
}

struct Reading<'a> {
    header: &'a Header,
    rows: Vec<Row>,
    problems: Vec<String>,
    /// The columns that hold something and mean nothing to us.
    ignored: BTreeSet<usize>,
}

impl<'a> Reading<'a> {
    fn below(header: &'a Header) -> Self {
        Self { header, rows: Vec::new(), problems: Vec::new(), ignored: BTreeSet::new() }
    }

    fn read(&mut self, text: &str) -> Result<()> {
        let (title, table) = text.split_at(self.header.offset);
        // DOS programs end a file with Ctrl-Z.
        let table = cells::tighten_quotes(table.trim_end_matches('\x1A'), self.header.separator);
        let table = format!("{table}\n{END}");
        let title_lines = title.matches('\n').count() as u64;
        let mut line = title_lines + 1;
        for record in self.header.reader(table.as_bytes()).into_records().skip(1) {
            let record = record.map_err(|error| Error::usage(error.to_string(), "correct it"))?;
            if record.iter().eq([END]) {
                return Ok(());
            }
            // The reader's position is that of any empty lines before the record.
            line = record.position().map_or(line, |at| {
                let rest = table.as_bytes().iter().skip(at.byte() as usize);
                title_lines + at.line() + rest.take_while(|&&byte| byte == b'\n').count() as u64
            });
            self.add(line, &record.iter().map(cells::clean).collect::<Vec<_>>());
            if self.rows.len() + self.problems.len() > MAX_ROWS {
                let cause = format!("it has more than {} rows", units::count(MAX_ROWS as u64));
                return Err(Error::usage(cause, "split it"));
            }
        }
        Err(Error::usage(format!("a quote on line {line} is never closed"), "close or remove it"))
    }

    fn add(&mut self, line: u64, cells: &[&str]) {
        let filled = cells.iter().filter(|cell| !cell.is_empty()).count();
        let is_comment = filled == 1 && cells[0].starts_with("# ");
        let headings = self.header.columns.iter().map(|(heading, _)| heading.as_str());
        // Lists that were joined repeat their header.
        if filled == 0 || is_comment || headings.eq(cells.iter().copied()) {
            return;
        }
        match self.row(cells) {
            Ok(row) => self.rows.push(Row { line, ..row }),
            Err(problem) => self.problems.push(format!("line {line}: {problem}")),
        }
    }

    fn row(&mut self, cells: &[&str]) -> Result<Row, String> {
        let mut row = Row::default();
        for (index, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            match self.header.columns.get(index) {
                Some((heading, Some(column))) => {
                    row.set(column, cell).map_err(|problem| format!("{heading} {problem}"))?;
                }
                Some((_, None)) => _ = self.ignored.insert(index),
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
            _ if cells::is_formula_error(cell) => {
                return Err(format!("is {cell}, which is an error of the spreadsheet's"));
            }
            _ if cells::is_rounded_number(cell) => {
                return Err(format!(
                    "is {cell}, a number whose digits the spreadsheet has dropped, so format the \
                     column as text and enter it again"
                ));
            }
            Column::Target => self.target = Some(cell.into()),
            Column::Serial => self.serial = Some(cell.into()),
            Column::Format => self.format = Some(text::choice(cell)?),
            Column::Method => self.method = Some(text::choice(cell)?),
            Column::PasswordFile => self.password_file = Some(cell.into()),
            Column::Field(name) => {
                self.certificate.set(name, cell).map_err(|error| error.cause().to_owned())?;
            }
        }
        Ok(())
    }
}
