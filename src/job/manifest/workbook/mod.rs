//! Turns an .xlsx or .ods file into the CSV that its spreadsheet would save.
//!
//! A few kilobytes of either can unpack to gigabytes, or make the parser panic. So that runs in a
//! child process of this program, with limits on its memory and its time.

mod sheet;

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::io::{self, BufReader, Cursor, Seek};
use std::time::Duration;

use calamine::{CellType, Data, DataRef, Ods, Range, Reader, SheetType, SheetVisible, Xlsx};
use rustix::process::Resource;

use self::sheet::Sheet;
use super::cells::UNCALCULATED;
use super::columns::Header;
use super::encoding::{Decoded, SAVE_AS_CSV};
use super::remarks::Remarks;
use crate::base::units::{self, MIB};
use crate::base::{Error, Result};
use crate::sys::child::{Program, memory_file};

/// The hidden command that calls [`convert`].
pub const COMMAND: &str = "convert-workbook";
const MAX_MEMORY: u64 = 512 * MIB;
const PATIENCE: Duration = Duration::from_secs(60);

/// Both are ZIP archives, whatever the file's name says.
pub fn is_one(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

pub fn decode(bytes: &[u8]) -> Result<Decoded> {
    let in_child = || {
        let (mut input, mut output) = (memory_file(bytes)?, memory_file(&[])?);
        input.rewind()?;
        let program = Program::new("/proc/self/exe").args([COMMAND]);
        let program = program.limit(Resource::Data, MAX_MEMORY).input(input);
        let ended = program.output(output.try_clone()?).start()?.wait(PATIENCE, &|| true)?;
        if !ended.status.success() {
            let limit = units::bytes(MAX_MEMORY);
            return Err(io::Error::other(format!("it is damaged, or unpacks to over {limit}")));
        }
        output.rewind()?;
        Ok(serde_json::from_reader(BufReader::new(output))?)
    };
    in_child().map_err(unreadable)?
}

/// The child's work.
pub fn convert(bytes: &[u8]) -> Result<Decoded> {
    match Xlsx::new(Cursor::new(bytes)) {
        Ok(mut book) if !book.sheets_metadata().is_empty() => {
            choose(book.sheets_metadata().to_vec(), |name| xlsx_sheet(&mut book, name))
        }
        as_xlsx => {
            // An archive names its files in plain text, and only an .ods has this one.
            let is_ods = bytes.windows(11).any(|it| it == b"content.xml");
            let mut book = Ods::new(Cursor::new(bytes)).map_err(|as_ods| match as_xlsx {
                _ if is_ods => unreadable(as_ods),
                Err(error) => unreadable(error),
                Ok(_) => unreadable("it has no sheets"),
            })?;
            choose(book.sheets_metadata().to_vec(), |name| ods_sheet(&mut book, name))
        }
    }
}

/// The one visible sheet that lists disks. Of two, either could be the list of those to keep.
fn choose(
    sheets: Vec<calamine::Sheet>,
    mut read: impl FnMut(&str) -> Result<Decoded>,
) -> Result<Decoded> {
    let (mut chosen, mut left_out) = (None, Remarks::default());
    for calamine::Sheet { name, typ, visible } in sheets {
        if typ != SheetType::WorkSheet {
            continue;
        } else if visible != SheetVisible::Visible {
            left_out.push(format!("{name:?}, which is hidden"));
            continue;
        }
        let sheet = read(&name)?;
        match (Header::best_in(&sheet.text), &chosen) {
            (None, _) if sheet.text.is_empty() => {}
            (None, _) => left_out.push(format!("{name:?}")),
            (Some(_), None) => chosen = Some((name, sheet)),
            (Some(_), Some((first, _))) => {
                return Err(Error::usage(
                    format!("the sheets {first:?} and {name:?} both list disks"),
                    "put all the rows on one sheet, or hide the sheets that are not meant",
                ));
            }
        }
    }
    let warning = (left_out.count > 0)
        .then(|| format!("These sheets of the manifest are not used: {left_out}."));
    Ok(Decoded { warning, ..chosen.map(|(_, sheet)| sheet).unwrap_or_default() })
}

fn xlsx_sheet(book: &mut Xlsx<Cursor<&[u8]>>, name: &str) -> Result<Decoded> {
    let uncalculated = uncalculated_in(book, name)?;
    let mut cells = book.worksheet_cells_reader(name).map_err(unreadable)?;
    let mut sheet = Sheet::default();
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(unreadable)? {
        let format = cells.styles().get(style).and_then(|it| it.number_format.as_ref());
        let format = format.map_or("", |it| &it.format_code);
        let value = match uncalculated.contains(&cell.get_position()) {
            true => Data::String(UNCALCULATED.into()),
            false => Data::from(cell.get_value().clone()),
        };
        sheet.put(cell.get_position(), &value, format)?;
    }
    sheet.finish()
}

/// The formulas that a program has saved without their results. They would read as empty cells.
fn uncalculated_in(book: &mut Xlsx<Cursor<&[u8]>>, name: &str) -> Result<HashSet<(u32, u32)>> {
    let mut cells = book.worksheet_cells_reader(name).map_err(unreadable)?;
    let mut places = HashSet::new();
    while let Some(cell) = cells.next_cell_with_formula().map_err(unreadable)? {
        places.extend((cell.formula.is_some() && cell.value == DataRef::Empty).then_some(cell.pos));
    }
    Ok(places)
}

fn ods_sheet(book: &mut Ods<Cursor<&[u8]>>, name: &str) -> Result<Decoded> {
    let values = book.worksheet_range(name).map_err(unreadable)?;
    let formulas = book.worksheet_formula(name).map_err(unreadable)?;
    let (uncalculated, mut sheet) = (Data::String(UNCALCULATED.into()), Sheet::default());
    let cells = placed(&formulas).map(|(place, _)| (place, &uncalculated)).chain(placed(&values));
    // A value takes the place of its formula.
    for (place, value) in BTreeMap::from_iter(cells) {
        sheet.put(place, value, "")?;
    }
    sheet.finish()
}

fn placed<T: CellType>(cells: &Range<T>) -> impl Iterator<Item = ((u32, u32), &T)> {
    let (top, left) = cells.start().unwrap_or_default();
    cells.used_cells().map(move |(row, column, it)| ((top + row as u32, left + column as u32), it))
}

fn unreadable(why: impl Display) -> Error {
    Error::usage(format!("it is no .xlsx or .ods workbook that can be read: {why}"), SAVE_AS_CSV)
}
