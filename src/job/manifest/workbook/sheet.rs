//! Writes the cells of one sheet as CSV.

use calamine::Data;

use crate::base::{Error, Result, text};
use crate::job::manifest::encoding::{self, Decoded, MAX_BYTES};

/// A spreadsheet keeps 15 digits of a number.
const FIRST_ROUNDED: f64 = 1e15;

#[derive(Default)]
pub struct Sheet {
    csv: String,
    numbers: Vec<(u64, usize)>,
    /// The row and the column of the last cell, from 0.
    last: Option<(u32, u32)>,
    /// The line breaks within the cells of the rows above, and within those of all rows.
    breaks_above: u64,
    breaks: u64,
}

impl Sheet {
    /// Takes cells row by row, each with its number format.
    pub fn put(&mut self, (row, column): (u32, u32), value: &Data, format: &str) -> Result<()> {
        let cell = text::with_plain_line_ends(&shown(value, format));
        if cell.is_empty() {
            return Ok(());
        } else if self.last >= Some((row, column)) {
            return Err(Error::usage("its cells are out of order", encoding::SAVE_AS_CSV));
        }
        let (last_row, mut last_column) = self.last.replace((row, column)).unwrap_or_default();
        if row > last_row {
            (self.breaks_above, last_column) = (self.breaks, 0);
        }
        let (down, across) = ((row - last_row) as usize, (column - last_column) as usize);
        if (self.csv.len() + down + across + cell.len()) as u64 > MAX_BYTES {
            return Err(encoding::too_much_text());
        }
        self.csv.extend(std::iter::repeat_n('\n', down).chain(std::iter::repeat_n(',', across)));
        match cell.contains([',', '"', '\n']) {
            true => self.csv.push_str(&format!("\"{}\"", cell.replace('"', "\"\""))),
            false => self.csv.push_str(&cell),
        }
        self.breaks += cell.matches('\n').count() as u64;
        if !matches!(value, Data::String(_) | Data::Error(_)) {
            self.numbers.push((u64::from(row) + 1 + self.breaks_above, column as usize));
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Decoded> {
        if self.csv.contains('\0') {
            return Err(Error::usage("a cell holds a zero byte", "correct it"));
        }
        Ok(Decoded { text: self.csv, warning: None, numbers: Some(self.numbers) })
    }
}

fn shown(value: &Data, format: &str) -> String {
    match value {
        // In this form it is refused, as in CSV.
        Data::Float(number) if number.abs() >= FIRST_ROUNDED => {
            format!("{number:.5E}").replace('E', "E+")
        }
        // A format such as 00000 is how people keep the leading zeros of a tag.
        Data::Float(number) if number.fract() == 0.0 && format.bytes().all(|it| it == b'0') => {
            format!("{number:00$}", format.len().min(u8::MAX.into()))
        }
        Data::Bool(truth) => truth.to_string().to_uppercase(),
        Data::DateTime(time) if time.is_datetime() => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            let iso = format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}");
            iso.trim_end_matches("T00:00:00").into()
        }
        other => other.to_string(),
    }
}
