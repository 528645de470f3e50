//! A VHDX's headers, region table and metadata (QEMU's block/vhdx.h). Comments cite the headings of
//! libvhdi's "Virtual Hard Disk version 2 (VHDX) image format".

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::fields::{self, Header, field, guid_text, le32, le64, not_a, utf16};
use super::table::Table;
use crate::store::Blocks;
use crate::store::image::backing::{Backing, BackingFormat};
use crate::store::image::flaw::{AS_RAW_FILES, Flaw};
use crate::store::image::format::Format;
use crate::store::image::padded::bytes_at;
use crate::store::image::shape::Variant;

// "Image header"
const HEADERS_AT: [u64; 2] = [64 << 10, 128 << 10];
const SEQUENCE_AT: usize = 8;
const LOG_GUID_AT: usize = 48;
const LOG_BYTES_AT: usize = 68;
const REGIONS_AT: u64 = 192 << 10;
/// Of the region table, and of the metadata's.
const TABLE_BYTES: u64 = 64 << 10;

const BLOCK_TABLE: &str = "2dc27766-f623-4200-9d64-115e9bfd4a08";
const METADATA: &str = "8b7ca206-4790-4b9a-b8fe-575f050f886e";
const PARAMETERS: &str = "caa16737-fa36-4d43-b3b6-33f0aa44e76b";
const SIZE: &str = "2fa54224-cd1b-4876-b211-5dbed83bf4b8";
const DISK_ID: &str = "beca12ab-b2e6-4523-93ef-c309e000c746";
const LOGICAL_SECTOR: &str = "8141bf1d-a96f-4709-ba47-f233a8faab5f";
const PHYSICAL_SECTOR: &str = "cda348c7-445d-4471-9cc9-e9885251c556";
const PARENT_LOCATOR: &str = "a8d35f2d-b30b-454d-abf7-d3d84834ab0c";

// Among the parameters.
const LEAVE_BLOCKS_ALLOCATED: u32 = 1;
const HAS_PARENT: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    /// What the guest reads in SCSI page 83h.
    #[serde(with = "hex")]
    disk_id: [u8; 16],
    pub block_bytes: u32,
    log_bytes: u32,
    pub physical_sector: u32,
}

/// Reads so many bytes from an offset.
type Source<'a> = &'a dyn Fn(u64, u64) -> io::Result<Vec<u8>>;

fn damaged() -> io::Error {
    io::Error::other("its VHDX region table or metadata is damaged")
}

/// Both tables have entries of 32 bytes that start with a GUID.
fn entry<'a>(entries: &'a [u8], count: usize, guid: &str) -> io::Result<&'a [u8]> {
    let mut entries = entries.chunks_exact(32).take(count);
    entries.find(|entry| guid_text(field(entry, 0)) == guid).ok_or_else(damaged)
}

/// "Region table"
fn region(source: Source, guid: &str) -> io::Result<u64> {
    let table = source(REGIONS_AT, TABLE_BYTES)?;
    entry(&table[16..], le32(&table, 8) as usize, guid).map(|entry| le64(entry, 16))
}

/// "Metadata table": the offset and the length of an item.
fn item(source: Source, guid: &str) -> io::Result<(u64, u64)> {
    let start = region(source, METADATA)?;
    let table = source(start, TABLE_BYTES)?;
    let entry = entry(&table[32..], u16::from_le_bytes(field(&table, 10)).into(), guid)?;
    Ok((start.saturating_add(le32(entry, 16).into()), le32(entry, 20).into()))
}

pub fn block_table_offset(file: &dyn Blocks) -> io::Result<u64> {
    region(&|at, length| bytes_at(file, at, length), BLOCK_TABLE)
}

/// The entries of sector bitmaps are left among those of blocks, so the last few go unseen.
pub fn is_whole(file: &dyn Blocks) -> io::Result<bool> {
    const PRESENT: u64 = 6;
    let source: Source = &|at, length| bytes_at(file, at, length);
    let value = |guid| source(item(source, guid)?.0, 8);
    let (block_bytes, disk_bytes) = (le32(&value(PARAMETERS)?, 0).into(), le64(&value(SIZE)?, 0));
    let table = Table { at: block_table_offset(file)?, entry_bytes: 8, block_bytes, disk_bytes };
    table.fits(file, |entry| (entry & 7 == PRESENT).then_some(entry >> 20 << 20))
}

fn current_header(file: &dyn Blocks) -> io::Result<Vec<u8>> {
    let [first, second] = HEADERS_AT.map(|at| bytes_at(file, at, 80));
    let age = |header: &Vec<u8>| (header.starts_with(b"head"), le64(header, SEQUENCE_AT));
    Ok(std::cmp::max_by_key(first?, second?, age))
}

/// Whether its last writer left the log in use.
pub fn has_open_log(file: &dyn Blocks) -> bool {
    current_header(file).is_ok_and(|header| field(&header, LOG_GUID_AT) != [0; 16])
}

pub fn read(file: &dyn Blocks) -> Result<Header<Kept>, Flaw> {
    let source: Source = &|at, length| bytes_at(file, at, length);
    if source(0, 8)? != b"vhdxfile" {
        return Err(not_a(Format::Vhdx));
    }
    let value = |guid| {
        let found = item(source, guid).and_then(|(at, length)| source(at, length.min(1 << 20)));
        found.map_err(|error| Flaw::new(format!("cannot be read: {error}"), AS_RAW_FILES))
    };
    let sector = le32(&value(LOGICAL_SECTOR)?, 0);
    if sector != 512 {
        return Err(Flaw::new(
            format!("has logical sectors of {sector} bytes, and QEMU reads only those of 512"),
            "to read it, convert it to a raw image under Hyper-V; to destroy it, pass --format raw",
        ));
    }
    let parameters = value(PARAMETERS)?;
    let has = |flag| le32(&parameters, 4) & flag != 0;
    let kept = Kept {
        disk_id: field(&value(DISK_ID)?, 0),
        block_bytes: le32(&parameters, 0),
        log_bytes: le32(&current_header(file)?, LOG_BYTES_AT),
        physical_sector: le32(&value(PHYSICAL_SECTOR)?, 0),
    };
    if has(HAS_PARENT) {
        let parent = Some(parent(&value(PARENT_LOCATOR).unwrap_or_default()));
        let size = Some(le64(&value(SIZE)?, 0));
        return Ok(Header { kept, variant: Variant::Growing, parent, size });
    }
    let variant = if has(LEAVE_BLOCKS_ALLOCATED) { Variant::Fixed } else { Variant::Growing };
    Ok(Header::of(kept, variant))
}

/// "Parent locator metadata item": two offsets and two lengths for each key and its value.
fn parent(locator: &[u8]) -> Backing {
    let text = |pair: &[u8], side: usize| {
        let length = u16::from_le_bytes(field(pair, 8 + 2 * side)).min(4096).into();
        let bytes = locator.get(le32(pair, 4 * side) as usize..)?.get(..length)?;
        Some(utf16(bytes, u16::from_le_bytes)).filter(|text| !text.is_empty())
    };
    let count = u16::from_le_bytes(field(locator, 18)).into();
    let value = |key: &str| {
        let mut pairs = locator.get(20..)?.chunks_exact(12).take(count);
        text(pairs.find(|pair| text(pair, 0).as_deref() == Some(key))?, 1)
    };
    match ["relative_path", "absolute_win32_path", "volume_path"].into_iter().find_map(value) {
        Some(name) => Backing { name: name.into(), format: BackingFormat::NotFollowed },
        None => Backing::by_id("UUID", value("parent_linkage").unwrap_or("that it omits".into())),
    }
}

impl Kept {
    /// With the state "zero" in each entry, the table of a large empty disk would not be thin.
    pub fn options(&self) -> String {
        let log_bytes = self.log_bytes.max(1 << 20);
        format!("block_size={},log_size={log_bytes},block_state_zero=off", self.block_bytes)
    }

    pub fn restore(&self, blank: &File) -> io::Result<()> {
        let place = |guid| item(&|at, length| fields::read(blank, at, length), guid);
        blank.write_all_at(&self.disk_id, place(DISK_ID)?.0)?;
        blank.write_all_at(&self.physical_sector.to_le_bytes(), place(PHYSICAL_SECTOR)?.0)
    }
}
