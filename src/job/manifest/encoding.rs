//! From the bytes that a spreadsheet saved to text.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};

use crate::base::units::{self, MIB};
use crate::base::{Error, Result, text};

/// Of the file, and of its text in UTF-8.
pub const MAX_BYTES: u64 = 64 * MIB;
pub const SAVE_AS_CSV: &str = "save it from the spreadsheet as \"CSV UTF-8\"";
/// How an .xls starts, and an .xlsx that has a password.
const COMPOUND_FILE: &[u8] = b"\xD0\xCF\x11\xE0";
const SAMPLE_CHARACTERS: usize = 40;
/// A code page is guessed from this much, around the first letter that is not ASCII.
const GUESSED_FROM: usize = 1 << 20;

#[derive(Default, Serialize, Deserialize)]
pub struct Decoded {
    /// Its lines end in `\n`.
    pub text: String,
    /// Says which encoding was guessed, or which sheets were left out.
    pub warning: Option<String>,
    /// Only for a workbook: the cells that it holds as numbers, by line and column, ascending.
    pub numbers: Option<Vec<(u64, usize)>>,
}

/// Unicode is recognised. Anything else is in the code page that is `named`, or else guessed.
pub fn decode(bytes: &[u8], named: Option<&'static Encoding>) -> Result<Decoded> {
    if bytes.starts_with(COMPOUND_FILE) {
        let cause = "it is a workbook in the old .xls format, or has a password";
        return Err(Error::usage(cause, "save it as .xlsx, .ods or CSV, without a password"));
    }
    let plain = |text| Decoded { text, ..Decoded::default() };
    let is_marked = Encoding::for_bom(bytes).is_some();
    if let Some(encoding) = named.filter(|_| !is_marked) {
        return from_code_page(bytes, encoding).map(plain);
    }
    match text::decode(bytes) {
        Ok(mut text) => bounded(std::mem::take(&mut *text)).map(plain),
        Err(_) if let Some(line) = damaged_line(bytes) => Err(Error::usage(
            format!("it seems to be UTF-8, but line {line} holds a byte that is no character"),
            "correct that line, or name the file's code page with --manifest-encoding",
        )),
        Err(_) if is_marked || bytes.contains(&0) => {
            Err(Error::usage("it is not text in UTF-8, UTF-16 or a code page", SAVE_AS_CSV))
        }
        Err(_) => guess(bytes),
    }
}

/// The first bad line of a file that is mostly UTF-8. A code page would garble its good letters.
fn damaged_line(bytes: &[u8]) -> Option<usize> {
    let (mut good, mut bad) = (0, bytes.iter().filter(|&&byte| byte == 0).count());
    for chunk in bytes.utf8_chunks() {
        good += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        bad += usize::from(!chunk.invalid().is_empty());
    }
    let is_bad = |line: &[u8]| line.contains(&0) || str::from_utf8(line).is_err();
    let line = bytes.split(|&byte| byte == b'\n').position(is_bad)?;
    (good > bad).then_some(line + 1)
}

fn guess(bytes: &[u8]) -> Result<Decoded> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let start = Encoding::ascii_valid_up_to(bytes).saturating_sub(GUESSED_FROM / 2);
    let end = bytes.len().min(start + GUESSED_FROM);
    detector.feed(&bytes[start..end], end == bytes.len());
    let encoding = detector.guess(None, Utf8Detection::Deny);
    let text = from_code_page(bytes, encoding)?;
    let mut cells = text.split(['\n', '\t', ',', ';', '|']);
    let sample = cells.find(|cell| !cell.is_ascii()).unwrap_or_default();
    let sample: String = sample.chars().take(SAMPLE_CHARACTERS).collect();
    let warning = format!(
        "The manifest does not state its encoding. It was read as {}, which gives \"{sample}\". \
         If that is wrong, give --manifest-encoding, or {SAVE_AS_CSV}.",
        encoding.name()
    );
    Ok(Decoded { text, warning: Some(warning), numbers: None })
}

fn from_code_page(bytes: &[u8], encoding: &'static Encoding) -> Result<String> {
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
    let text = text.filter(|text| !text.contains('\0')).ok_or_else(|| {
        Error::usage(format!("it is not text in {}", encoding.name()), SAVE_AS_CSV)
    })?;
    Ok(text::with_plain_line_ends(&bounded(text.into_owned())?))
}

fn bounded(mut text: String) -> Result<String> {
    if text.len() as u64 > MAX_BYTES {
        return Err(too_much_text());
    }
    text.shrink_to_fit();
    Ok(text)
}

pub fn too_much_text() -> Error {
    Error::usage(format!("its text is over the limit of {}", units::bytes(MAX_BYTES)), "split it")
}
