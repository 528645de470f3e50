//! The signed reports inside a PDF: what they are called, and how they are found again.

use std::io;

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use crate::base::units::MIB;
use crate::base::{Error, Result};
use crate::report::{Report, Signed};

/// The most reports in one certificate.
pub const MAX_REPORTS: usize = 1000;
/// Bounds what a hostile PDF can make us unpack.
const MAX_UNPACKED_BYTES: usize = 256 * MIB as usize;

/// The name of the report with this number among `count`. The names sort in the order of the
/// numbers, which is the order that a PDF keeps them in.
pub(super) fn report_name(number: usize, count: usize) -> String {
    match count {
        1 => "report.json".into(),
        _ => format!("report-{number:0digits$}.json", digits = count.to_string().len()),
    }
}

/// One report's files, as they were attached.
pub struct Attached {
    pub(super) report: Vec<u8>,
    pub(super) signature: Option<Vec<u8>>,
    pub(super) token: Option<Vec<u8>>,
}

impl Attached {
    /// The cause of an error reads on from the name of the report.
    pub fn verified(self) -> Result<Signed> {
        let unsigned = || Error::failed("has no signature attached", "get the original");
        let signature = String::from_utf8_lossy(&self.signature.ok_or_else(unsigned)?).into_owned();
        let mut signed = Signed::verified(self.report, signature)?;
        signed.token = self.token;
        Ok(signed)
    }
}

/// Every attached report, with the signature and the token that follow it.
///
/// This reads no cross-reference table. A stream always stands at the top level of a file, so it
/// is found even after another program has saved the PDF in its own way.
pub fn extract(pdf: &[u8]) -> io::Result<Vec<Attached>> {
    const DER_SEQUENCE: u8 = 0x30;
    let (mut found, mut unpacked) = (Vec::<Attached>::new(), 0);
    for (dictionary, data) in streams(pdf) {
        if find(dictionary, b"/EmbeddedFile").is_none() {
            continue;
        }
        let limit = Signed::MAX_BYTES as usize;
        let file = match find(dictionary, b"/FlateDecode") {
            Some(_) => decompress_to_vec_zlib_with_limit(data, limit).ok(),
            None => (data.len() <= limit).then(|| data.to_vec()),
        };
        let file = file.ok_or_else(|| io::Error::other("an attachment is damaged or too large"))?;
        unpacked += file.len();
        match found.last_mut() {
            _ if find(&file, Report::SCHEMA.as_bytes()).is_some() => {
                found.push(Attached { report: file, signature: None, token: None });
            }
            Some(last) if file.starts_with(b"-----BEGIN SSH") => last.signature = Some(file),
            Some(last) if file.first() == Some(&DER_SEQUENCE) => last.token = Some(file),
            _ => {}
        }
        if found.len() > MAX_REPORTS || unpacked > MAX_UNPACKED_BYTES {
            return Err(io::Error::other("it has more attached than a certificate can have"));
        }
    }
    if found.is_empty() { Err(io::Error::other("it has no report attached")) } else { Ok(found) }
}

/// The dictionary and the data of each stream (ISO 32000-1, section 7.3.8).
fn streams(mut pdf: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let (before, rest) = pdf.split_at(find_keyword(pdf)?);
        let object = before.windows(4).rposition(|word| word == b" obj").unwrap_or(0);
        let dictionary = &before[object..];
        let rest = &rest[b"stream".len()..];
        let rest = rest.strip_prefix(b"\r").unwrap_or(rest).strip_prefix(b"\n").unwrap_or(rest);
        let (data, after) = rest.split_at(data_length(dictionary, rest)?);
        pdf = &after[find(after, b"endstream")? + b"endstream".len()..];
        Some((dictionary, data))
    })
}

/// Where the next `stream` follows a dictionary.
fn find_keyword(pdf: &[u8]) -> Option<usize> {
    (0..pdf.len())
        .find(|&at| pdf[at..].starts_with(b"stream") && pdf[..at].trim_ascii_end().ends_with(b">>"))
}

fn data_length(dictionary: &[u8], rest: &[u8]) -> Option<usize> {
    let ends_there = |&length: &usize| {
        let ends: [&[u8]; 3] = [b"endstream", b"\nendstream", b"\r\nendstream"];
        rest.get(length..).is_some_and(|after| ends.iter().any(|end| after.starts_with(end)))
    };
    stated_length(dictionary).filter(ends_there).or_else(|| {
        // The length is in another object. A report and a signature each end in one newline.
        let end = find(rest, b"\nendstream")?;
        Some(if rest[..end].ends_with(b"\n") { end } else { end + 1 })
    })
}

fn stated_length(dictionary: &[u8]) -> Option<usize> {
    let value = dictionary[find(dictionary, b"/Length")? + b"/Length".len()..].trim_ascii_start();
    let digits = value.iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&value[..digits]).ok()?.parse().ok()
}

fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window == wanted)
}
