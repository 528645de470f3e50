//! An image that is one file in a format that only QEMU reads.
//!
//! While it is erased, its first sector holds a note of its shape in place of a header. That is
//! all that a second erase needs to finish the work.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::container::UNFINISHED_MAGIC;
use super::format::Format;
use super::padded::bytes_at;
use super::qemu::{Info, Shape, Variant};
use crate::store::Blocks;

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
}

#[derive(Serialize, Deserialize)]
struct Note {
    version: u32,
    #[serde(flatten)]
    shape: Shape,
}

impl SingleFile {
    pub fn read(file: &dyn Blocks, path: &Path, format: Format) -> io::Result<Self> {
        let head = bytes_at(file, 0, NOTE_BYTES)?;
        let tail = bytes_at(file, file.size().saturating_sub(512), 512)?;
        let is_vhd = |footer: &[u8], kind: [u8; 4]| {
            format == Format::Vhd
                && footer.starts_with(VHD_COOKIE)
                && footer[VHD_TYPE_AT..].starts_with(&kind)
        };
        // The first sector of a fixed VHD is the guest's, so nothing in it is believed.
        let is_fixed = is_vhd(&tail, VHD_FIXED);
        if is_fixed && head.starts_with(VHD_COOKIE) {
            return Err(io::Error::other("it is a fixed VHD whose guest wrote another's header"));
        }
        if let Some(note) = head.strip_prefix(UNFINISHED_MAGIC).filter(|_| !is_fixed) {
            let shape = read_note(note, format)?;
            return Ok(Self {
                shape,
                block_bytes: None,
                backing_name: None,
                backing_format: None,
                is_unfinished: true,
            });
        }
        let info = Info::of(path, format)?;
        let variant = match format {
            Format::Vhd if is_fixed => Variant::FixedVhd,
            Format::Vmdk if info.is_stream_optimised() => Variant::StreamOptimisedVmdk,
            _ => Variant::Growing,
        };
        let vhd_parent = is_vhd(&head, VHD_DIFFERENCING).then(|| vhd_parent(file)).transpose()?;
        Ok(Self {
            shape: Shape { format, variant, size: info.virtual_size },
            block_bytes: info.cluster_size,
            backing_name: info.backing_filename.or(vhd_parent),
            backing_format: info.backing_filename_format,
            is_unfinished: false,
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
