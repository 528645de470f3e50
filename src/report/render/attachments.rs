//! The signed documents inside a PDF: what they are called, and how they are found again.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use super::Logo;
use crate::base::units::MIB;
use crate::base::{Error, Result};
use crate::report::{Document, Note, Report, SignedFile};

/// The most reports in one certificate. An account is bounded by its size alone.
pub const MAX_REPORTS: usize = 1000;
/// Bounds what a hostile PDF can make us unpack.
pub(super) const MAX_UNPACKED_BYTES: usize = 512 * MIB as usize;

/// The name of the file with this number among `count` of its `kind`. The names sort in the order
/// of the numbers, which is the order that a PDF keeps them in.
#[cfg(feature = "render")]
pub(super) fn numbered(kind: &str, number: usize, count: usize) -> String {
    match count {
        1 => kind.into(),
        _ => format!("{kind}-{number:0digits$}", digits = count.to_string().len()),
    }
}

/// The bytes of a file to attach. Thousands of them wait in a temporary file.
#[derive(Clone)]
pub enum Contents {
    Held(Vec<u8>),
    Spooled { file: Arc<File>, offset: u64, length: usize },
}

impl Contents {
    pub(super) fn length(&self) -> usize {
        match self {
            Self::Held(bytes) => bytes.len(),
            Self::Spooled { length, .. } => *length,
        }
    }

    pub(super) fn load(&self) -> io::Result<Vec<u8>> {
        match self {
            Self::Held(bytes) => Ok(bytes.clone()),
            Self::Spooled { file, offset, length } => {
                let mut bytes = vec![0; *length];
                file.read_exact_at(&mut bytes, *offset).map(|()| bytes)
            }
        }
    }
}

/// A signed document's files, to attach.
#[derive(Clone)]
pub struct Evidence {
    pub document: Contents,
    pub signature: Contents,
    pub token: Option<Contents>,
}

impl Evidence {
    pub fn held(file: &SignedFile, token: Option<&[u8]>) -> Self {
        let held = |bytes: &[u8]| Contents::Held(bytes.into());
        let signature = held(file.signature().as_bytes());
        Self { document: held(file.bytes()), signature, token: token.map(held) }
    }

    /// Each file, under `name` or with its own ending added.
    pub(super) fn named(self, name: &str) -> impl Iterator<Item = (String, Contents)> + use<> {
        let token = self.token.map(|token| (format!("{name}.tsr"), token));
        [(name.into(), self.document), (format!("{name}.sig"), self.signature)]
            .into_iter()
            .chain(token)
    }
}

/// A signed document's files, as they were attached.
pub struct Attached {
    pub document: Vec<u8>,
    signature: Option<Vec<u8>>,
    pub token: Option<Vec<u8>>,
}

impl Attached {
    /// The cause of an error reads on from the name of the document.
    pub fn verified(self) -> Result<SignedFile> {
        let unsigned = || Error::failed("has no signature attached", "get the original");
        let signature = self.signature.ok_or_else(unsigned)?;
        SignedFile::verified(self.document, &String::from_utf8_lossy(&signature))
    }
}

#[derive(Default)]
pub struct Attachments {
    pub signed: Vec<Attached>,
    pub notes: Vec<Note>,
    pub logo: Option<Vec<u8>>,
}

/// Every attached document, with the signature and the token that follow it.
///
/// This reads no cross-reference table. A stream always stands at the top level of a file, so it
/// is found even after another program has saved the PDF in its own way.
pub fn extract(pdf: &[u8]) -> io::Result<Attachments> {
    const DER_SEQUENCE: u8 = 0x30;
    let (mut found, mut unpacked, mut most) = (Attachments::default(), 0, MAX_REPORTS);
    for (dictionary, data) in streams(pdf) {
        if find(dictionary, b"/EmbeddedFile").is_none() {
            continue;
        }
        let file = unpack(dictionary, data)
            .ok_or_else(|| io::Error::other("an attachment is damaged or too large"))?;
        unpacked += file.len();
        let (document, holds) = (Document::of(&file), |text: &str| find(&file, text.as_bytes()));
        if document == Document::Account {
            most = pdf.len();
        }
        match found.signed.last_mut() {
            _ if Logo::is_picture(&file) => found.logo = Some(file),
            _ if Note::is_start_of(&file) => found.notes.push(Note::parse(&file)?),
            _ if document != Document::Report || holds(Report::SCHEMA).is_some() => {
                found.signed.push(Attached { document: file, signature: None, token: None });
            }
            Some(last) if file.starts_with(b"-----BEGIN SSH") => last.signature = Some(file),
            Some(last) if file.first() == Some(&DER_SEQUENCE) => last.token = Some(file),
            _ => {}
        }
        if found.signed.len().max(found.notes.len()) > most || unpacked > MAX_UNPACKED_BYTES {
            return Err(io::Error::other("it has more attached than a certificate can have"));
        }
    }
    match found.signed.is_empty() {
        true => Err(io::Error::other("it has no report attached")),
        false => Ok(found),
    }
}

fn unpack(dictionary: &[u8], data: &[u8]) -> Option<Vec<u8>> {
    let up_to = |document: Document| {
        let limit = document.max_bytes() as usize;
        match find(dictionary, b"/FlateDecode") {
            Some(_) => decompress_to_vec_zlib_with_limit(data, limit).map_err(|it| it.output),
            None if data.len() <= limit => Ok(data.to_vec()),
            None => Err(data.to_vec()),
        }
    };
    match up_to(Document::Report) {
        Err(start) if Document::of(&start) == Document::Account => up_to(Document::Account).ok(),
        other => other.ok(),
    }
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
