//! An image that is one file in a format that only QEMU reads.
//!
//! While it is erased, its first sector holds a note in place of a header. That is all that a
//! second erase needs to finish the work.

use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::backing::Backing;
use super::container::UNFINISHED_MAGIC;
use super::flaw::{AS_RAW_FILES, Flaw};
use super::format::Format;
use super::headers::{self, Kept, truncation, vhd, vhdx};
use super::padded::bytes_at;
use super::qemu::{Info, Stop};
use super::shape::{Shape, Variant};
use crate::store::Blocks;
use crate::store::raw::Raw;
use crate::sys::child::memory_file;

pub const NOTE_BYTES: u64 = 512;
const NOTE_VERSION: u32 = 1;

pub struct SingleFile {
    pub shape: Shape,
    pub kept: Kept,
    pub parent: Option<Backing>,
    /// An erase was interrupted, so there is no guest's view.
    pub is_unfinished: bool,
    /// A fixed VHD whose guest wrote a VHD's header, by which QEMU alone would see another disk.
    pub is_disguised: bool,
}

#[derive(Serialize, Deserialize)]
struct Note {
    version: u32,
    #[serde(flatten)]
    shape: Shape,
    #[serde(default)]
    kept: Kept,
}

impl SingleFile {
    pub fn read(file: &Raw, format: Format, stop: &Stop) -> Result<Self, Flaw> {
        let head = bytes_at(file, 0, NOTE_BYTES)?;
        // The first sector of a fixed VHD is the guest's, so nothing in it is believed.
        let is_fixed = format == Format::Vhd && vhd::is_fixed(&vhd::footer(file)?);
        if let Some(note) = head.strip_prefix(UNFINISHED_MAGIC).filter(|_| !is_fixed) {
            let Note { shape, kept, .. } = read_note(note, format)?;
            return Ok(Self {
                shape,
                kept,
                parent: None,
                is_unfinished: true,
                is_disguised: false,
            });
        }
        let headers::Header { kept, variant, parent, size } = headers::read(file, format)?;
        let (size, parent) = match size {
            Some(size) => (size, parent),
            None => {
                let info = ask_qemu(file, format, is_fixed, stop);
                let info = info.map_err(|error| why_unopened(file, format, &error))?;
                (kept.whole_size(info.virtual_size), parent.or(info.backing(format)))
            }
        };
        let is_disguised = is_fixed && head.starts_with(vhd::COOKIE);
        let shape = Shape { format, variant, size };
        Ok(Self { shape, kept, parent, is_unfinished: false, is_disguised })
    }

    /// The first sector for the time of an erase.
    pub fn note(&self) -> io::Result<Vec<u8>> {
        let note = Note { version: NOTE_VERSION, shape: self.shape, kept: self.kept.clone() };
        let mut sector = [UNFINISHED_MAGIC, &serde_json::to_vec(&note)?, b"\n"].concat();
        if sector.len() as u64 > NOTE_BYTES {
            return Err(io::Error::other("its settings do not fit in one sector"));
        }
        sector.resize(NOTE_BYTES as usize, 0);
        Ok(sector)
    }
}

fn ask_qemu(file: &Raw, format: Format, is_fixed_vhd: bool, stop: &Stop) -> io::Result<Info> {
    if !is_fixed_vhd {
        return Info::of(file.file(), format, stop);
    }
    let footer_alone = memory_file(&[])?;
    footer_alone
        .write_all_at(&vhd::footer(file)?, file.size().saturating_sub(vhd::FOOTER_BYTES))?;
    Info::of(&footer_alone, format, stop)
}

fn why_unopened(file: &Raw, format: Format, error: &io::Error) -> Flaw {
    if format == Format::Vhdx && vhdx::has_open_log(file) {
        return Flaw::new(
            "was not closed cleanly, and has a log that is yet to be replayed",
            "replay it with `qemu-img check -r all`, on a copy if it is evidence; to destroy the \
             file, pass --format raw",
        );
    }
    if truncation::is_cause_of_refusal(file, format) {
        return truncation::cut_short();
    }
    Flaw::new(
        format!("has a {format} header, but is damaged and cannot be opened as {format}: {error}"),
        "copy it again, or mend a copy with the program that made it; to destroy it, erase each of \
         its files with --format raw",
    )
}

fn read_note(text: &[u8], format: Format) -> Result<Note, Flaw> {
    let line = text.split(|byte| *byte == b'\n').next().unwrap_or_default();
    match serde_json::from_slice(line).ok().filter(|note: &Note| note.version == NOTE_VERSION) {
        Some(note) if note.shape.format == format && note.shape.variant != Variant::VmdkExtent => {
            Ok(note)
        }
        Some(note) => Err(Flaw::new(
            format!("is a half-erased {} image", note.shape.format),
            "erase it again with that --format",
        )),
        None => {
            Err(Flaw::new("is half erased, and this version cannot read its note", AS_RAW_FILES))
        }
    }
}
