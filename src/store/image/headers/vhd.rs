//! A VHD's footer and dynamic header (`VHDFooter` and `VHDDynDiskHeader` in QEMU's block/vpc.c).
//! See "Footer" and "Dynamic disk header" in libvhdi's "Virtual Hard Disk (VHD) image format".

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::fields::{self, Header, field, guid_text, not_a, utf16};
use crate::store::Blocks;
use crate::store::image::backing::{Backing, BackingFormat};
use crate::store::image::flaw::{AS_RAW_FILES, Flaw};
use crate::store::image::format::Format;
use crate::store::image::padded::bytes_at;
use crate::store::image::shape::{Shape, Variant};

pub const COOKIE: &[u8] = b"conectix";
pub const FOOTER_BYTES: u64 = 512;
const HEADER_PLACE_AT: usize = 16;
/// The creator, both sizes and the geometry. QEMU picks a size by the creator.
const DESCRIPTION_AT: usize = 28;
const SIZE_AT: usize = 48;
const TYPE_AT: usize = 60;
const CHECKSUM_AT: usize = 64;
const UUID_AT: usize = 68;
const FIXED: u32 = 2;
const DIFFERENCING: u32 = 4;

// In the dynamic header.
const HEADER_BYTES: u64 = 1024;
const ENTRIES_AT: usize = 28;
const BLOCK_BYTES_AT: usize = 32;
const HEADER_CHECKSUM_AT: usize = 36;
const PARENT_UUID_AT: usize = 40;
const PARENT_NAME: std::ops::Range<usize> = 64..576;
/// 64 MiB of table.
const MAX_ENTRIES: u64 = 1 << 24;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    #[serde(with = "hex")]
    description: [u8; TYPE_AT - DESCRIPTION_AT],
    #[serde(with = "hex")]
    uuid: [u8; 16],
    block_bytes: u32,
}

fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(field(bytes, at))
}

pub fn footer(file: &dyn Blocks) -> io::Result<Vec<u8>> {
    bytes_at(file, file.size().saturating_sub(FOOTER_BYTES), FOOTER_BYTES)
}

pub fn is_fixed(footer: &[u8]) -> bool {
    footer.starts_with(COOKIE) && be32(footer, TYPE_AT) == FIXED
}

pub fn read(file: &dyn Blocks) -> Result<Header<Kept>, Flaw> {
    let kept = |footer: &[u8], block_bytes| Kept {
        description: field(footer, DESCRIPTION_AT),
        uuid: field(footer, UUID_AT),
        block_bytes,
    };
    let last = footer(file)?;
    if is_fixed(&last) {
        let kept = kept(&last, 0);
        if kept.size() > file.size().saturating_sub(FOOTER_BYTES) {
            let what = format!("is shorter than the {} bytes that its footer states", kept.size());
            return Err(Flaw::new(what, AS_RAW_FILES));
        }
        return Ok(Header::of(kept, Variant::FixedVhd));
    }
    let first = bytes_at(file, 0, FOOTER_BYTES)?;
    if !first.starts_with(COOKIE) {
        return Err(match last.windows(COOKIE.len()).position(|word| word == COOKIE) {
            Some(0) => Flaw::new("is a dynamic VHD that has lost its first sector", AS_RAW_FILES),
            Some(1) => Flaw::new("has the 511-byte footer of an early VHD", AS_RAW_FILES),
            _ => not_a(Format::Vhd),
        });
    }
    let header = bytes_at(file, u64::from_be_bytes(field(&first, HEADER_PLACE_AT)), HEADER_BYTES)?;
    let parent = (be32(&first, TYPE_AT) == DIFFERENCING).then(|| {
        match utf16(&header[PARENT_NAME], u16::from_be_bytes) {
            name if name.is_empty() => {
                Backing::by_id("UUID", guid_text(field(&header, PARENT_UUID_AT)))
            }
            name => Backing { name: name.into(), format: BackingFormat::NotFollowed },
        }
    });
    let kept = kept(&first, be32(&header, BLOCK_BYTES_AT));
    Ok(Header { parent, ..Header::of(kept, Variant::Growing) })
}

impl Kept {
    /// The footer's "current size", in whole sectors.
    pub fn size(&self) -> u64 {
        u64::from_be_bytes(field(&self.description, SIZE_AT - DESCRIPTION_AT)) / 512 * 512
    }

    pub fn restore(&self, blank: &File, shape: Shape) -> io::Result<()> {
        let mut end = blank.metadata()?.len().saturating_sub(FOOTER_BYTES);
        let mut footer = fields::read(blank, end, FOOTER_BYTES)?;
        footer[DESCRIPTION_AT..TYPE_AT].copy_from_slice(&self.description);
        footer[UUID_AT..][..16].copy_from_slice(&self.uuid);
        seal(&mut footer, CHECKSUM_AT);
        if shape.variant != Variant::FixedVhd {
            let start = [&footer[..], &self.header_and_table(blank, shape.size)?].concat();
            blank.set_len(0)?;
            blank.write_all_at(&start, 0)?;
            end = start.len() as u64;
        }
        blank.write_all_at(&footer, end)
    }

    /// `qemu-img` has only one block size. It puts the table straight after the header.
    fn header_and_table(&self, blank: &File, size: u64) -> io::Result<Vec<u8>> {
        let entries = size.div_ceil(self.block_bytes.max(1).into());
        if entries > MAX_ENTRIES {
            return Err(io::Error::other("its blocks are too small for its size"));
        }
        let mut header = fields::read(blank, FOOTER_BYTES, HEADER_BYTES)?;
        header[ENTRIES_AT..][..4].copy_from_slice(&(entries as u32).to_be_bytes());
        header[BLOCK_BYTES_AT..][..4].copy_from_slice(&self.block_bytes.to_be_bytes());
        seal(&mut header, HEADER_CHECKSUM_AT);
        Ok([header, vec![0xFF; (entries as usize * 4).next_multiple_of(512)]].concat())
    }
}

/// A checksum is the complement of the sum of the other bytes.
fn seal(bytes: &mut [u8], at: usize) {
    bytes[at..][..4].fill(0);
    let sum: u32 = bytes.iter().copied().map(u32::from).sum();
    bytes[at..][..4].copy_from_slice(&(!sum).to_be_bytes());
}
