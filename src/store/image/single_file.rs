//! An image that is one file in a format that only QEMU reads.
//!
//! While it is erased, its first sector holds a note of its shape in place of a header. That is
//! all that a second erase needs to finish the work.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::container::UNFINISHED_MAGIC;
use super::format::Format;
use super::padded::bytes_at;
use super::qemu::{Info, Shape, Stop, Variant};
use crate::store::Blocks;
use crate::store::raw::Raw;
use crate::sys::child::memory_file;

pub const NOTE_BYTES: u64 = 512;
const NOTE_VERSION: u32 = 1;

// QEMU reports no VHD's type, and reads a differencing disk as if its parent were blank.
const VHD_COOKIE: &[u8] = b"conectix";
const VHD_TYPE_AT: usize = 60;
const VHD_FIXED: [u8; 4] = [0, 0, 0, 2];
const VHD_DIFFERENCING: [u8; 4] = [0, 0, 0, 4];
const VHD_PARENT_NAME_AT: u64 = 512 + 64;

pub struct SingleFile {
    pub shape: Shape,
    /// The unit in which it grows.
    pub block_bytes: Option<u64>,
    pub backing_name: Option<PathBuf>,
    pub backing_format: Option<String>,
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
}

impl SingleFile {
    pub fn read(file: &Raw, format: Format, stop: &Stop) -> io::Result<Self> {
        let head = bytes_at(file, 0, NOTE_BYTES)?;
        let tail = bytes_at(file, file.size().saturating_sub(512), 512)?;
        let is_vhd = |footer: &[u8], kind: [u8; 4]| {
            format == Format::Vhd
                && footer.starts_with(VHD_COOKIE)
                && footer[VHD_TYPE_AT..].starts_with(&kind)
        };
        // The first sector of a fixed VHD is the guest's, so nothing in it is believed.
        let is_fixed = is_vhd(&tail, VHD_FIXED);
        if let Some(note) = head.strip_prefix(UNFINISHED_MAGIC).filter(|_| !is_fixed) {
            let shape = read_note(note, format)?;
            return Ok(Self {
                shape,
                block_bytes: None,
                backing_name: None,
                backing_format: None,
                is_unfinished: true,
                is_disguised: false,
            });
        }
        let info = if is_fixed {
            let footer_alone = memory_file(&[])?;
            footer_alone.write_all_at(&tail, file.size().saturating_sub(512))?;
            Info::of(&footer_alone, format, stop)?
        } else {
            Info::of(file.file(), format, stop)?
        };
        let variant = match format {
            Format::Vhd if is_fixed => Variant::FixedVhd,
            Format::Vmdk if info.is_stream_optimised() => Variant::StreamOptimisedVmdk,
            _ => Variant::Growing,
        };
        let has_parent = !is_fixed && is_vhd(&head, VHD_DIFFERENCING);
        let vhd_parent = has_parent.then(|| vhd_parent(file)).transpose()?;
        Ok(Self {
            shape: Shape { format, variant, size: info.virtual_size },
            block_bytes: info.cluster_size,
            backing_name: info.backing_filename.or(vhd_parent),
            backing_format: info.backing_filename_format,
            is_unfinished: false,
            is_disguised: is_fixed && head.starts_with(VHD_COOKIE),
        })
    }

    /// The first sector for the time of an erase.
    pub fn note(&self) -> io::Result<Vec<u8>> {
        let note = serde_json::to_vec(&Note { version: NOTE_VERSION, shape: self.shape })?;
        let mut sector = [UNFINISHED_MAGIC, &note, b"\n"].concat();
        sector.resize(NOTE_BYTES as usize, 0);
        Ok(sector)
    }
}

fn read_note(text: &[u8], format: Format) -> io::Result<Shape> {
    let line = text.split(|byte| *byte == b'\n').next().unwrap_or_default();
    let note = serde_json::from_slice(line).ok().filter(|note: &Note| note.version == NOTE_VERSION);
    match note.map(|note| note.shape) {
        Some(shape) if shape.format == format && shape.variant != Variant::VmdkExtent => Ok(shape),
        Some(shape) => Err(io::Error::other(format!("it is a half-erased {} image", shape.format))),
        None => Err(io::Error::other("it is half erased, and this version cannot read its note")),
    }
}

fn vhd_parent(file: &dyn Blocks) -> io::Result<PathBuf> {
    let name = bytes_at(file, VHD_PARENT_NAME_AT, 512)?;
    let units = name.as_chunks().0.iter().copied().map(u16::from_be_bytes);
    let name = String::from_utf16_lossy(&units.take_while(|unit| *unit != 0).collect::<Vec<_>>());
    Ok(if name.is_empty() { "(unnamed)".into() } else { name.into() })
}
