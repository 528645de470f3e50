//! The sections of an Ex01 segment. Each ends with a descriptor that leads to the one before.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::chunk::Compression;
use super::fields::{CHECKSUM_BYTES, bytes, checked, damaged, number, unsupported};
use super::index::{Index, Media, Next, Version};
use super::table::{Entries, Table};
use crate::store::Blocks;
use crate::store::raw::Raw;

pub const VERSION: Version = Version {
    signature: b"EVF2\x0D\x0A\x81\0",
    model: "Ex01 evidence",
    segment_number: |header| number(header, 12, 4),
    read_sections,
};

pub const HEADER_BYTES: u64 = 32;
const DESCRIPTOR_BYTES: u64 = 64;
/// With its checksum and padding.
const TABLE_HEADER_BYTES: u64 = 32;
const LONGEST_TEXT: u64 = 1 << 20;
const MOST_SECTIONS: usize = 1 << 20;

// "Section types"
const DEVICE_INFORMATION: u64 = 1;
const CASE_DATA: u64 = 2;
const SECTOR_TABLE: u64 = 4;
const ERROR_TABLE: u64 = 5;
const MD5: u64 = 8;
const SHA1: u64 = 9;
const NEXT: u64 = 0xD;
const DONE: u64 = 0xF;
// "Data flags"
const ENCRYPTED: u64 = 2;

struct Section {
    kind: u64,
    body: Range<u64>,
}

fn read_sections(file: &Raw, segment: usize, index: &mut Index) -> io::Result<Next> {
    let sections = list_sections(file)?;
    let next = match sections.last().map(|last| last.kind) {
        Some(NEXT) => Next::Segment,
        Some(DONE) => Next::Nothing,
        _ => return Err(damaged("it is cut short")),
    };
    index.describe(read_media(file, &sections)?)?;
    for Section { kind, body } in sections {
        match kind {
            SECTOR_TABLE => read_table(file, segment, body.start, index)?,
            ERROR_TABLE => read_errors(file, body.start, index)?,
            MD5 => index.add_hash(&checked(file, body.start, 16, "hash")?)?,
            SHA1 => index.add_hash(&checked(file, body.start, 20, "hash")?)?,
            _ => {}
        }
    }
    Ok(next)
}

/// "Section descriptor"
fn list_sections(file: &Raw) -> io::Result<Vec<Section>> {
    let (mut sections, mut at) = (Vec::new(), file.size().saturating_sub(DESCRIPTOR_BYTES));
    while at != 0 {
        let descriptor = checked(file, at, DESCRIPTOR_BYTES - CHECKSUM_BYTES, "section")?;
        if number(&descriptor, 4, 4) & ENCRYPTED != 0 {
            return Err(unsupported("it is encrypted"));
        }
        let before = number(&descriptor, 8, 8);
        let start =
            if before == 0 { HEADER_BYTES } else { before.saturating_add(DESCRIPTOR_BYTES) };
        if start > at || sections.len() == MOST_SECTIONS {
            return Err(damaged(format!("its section at byte {at} has no clear start")));
        }
        sections.push(Section { kind: number(&descriptor, 0, 4), body: start..at });
        at = before;
    }
    sections.reverse();
    Ok(sections)
}

/// "File header", "Device information" and "Case data"
fn read_media(file: &Raw, sections: &[Section]) -> io::Result<Media> {
    let header = bytes(file, 0, HEADER_BYTES)?;
    let compression = match number(&header, 10, 2) {
        0 | 1 => Compression::Zlib,
        2 => Compression::Bzip2,
        _ => return Err(unsupported("its compression is unknown")),
    };
    let values = |kind| {
        let section = sections.iter().find(|section| section.kind == kind);
        let body = &section.ok_or_else(|| damaged("it does not describe its disk"))?.body;
        let stored = bytes(file, body.start, (body.end - body.start).min(LONGEST_TEXT))?;
        numbers_in(&stored, compression).ok_or_else(|| damaged("its description is damaged"))
    };
    let (device, case) = (values(DEVICE_INFORMATION)?, values(CASE_DATA)?);
    let [sectors, sector_size, sectors_in_chunk] =
        [device.get("ts"), device.get("bp"), case.get("sb")].map(|it| it.copied().unwrap_or(0));
    let set = [number(&header, 16, 8), number(&header, 24, 8)];
    Ok(Media { compression, set, ..Media::new(sectors, sector_size, sectors_in_chunk)? })
}

/// "Serialized (file) object data": tags in the third line, and their values in the fourth.
fn numbers_in(stored: &[u8], compression: Compression) -> Option<BTreeMap<String, u64>> {
    let mut text = vec![0; LONGEST_TEXT as usize];
    let length = compression.unpack(stored, &mut text)?;
    let (text, ..) = encoding_rs::UTF_16LE.decode(&text[..length]);
    let mut lines = text.lines().skip(2).map(|line| line.split('\t'));
    let pairs = lines.next()?.zip(lines.next()?);
    Some(pairs.filter_map(|(tag, value)| Some((tag.into(), value.parse().ok()?))).collect())
}

/// "Sector table"
fn read_table(file: &Raw, segment: usize, at: u64, index: &mut Index) -> io::Result<()> {
    let (header, first) = (checked(file, at, 16, "table")?, index.chunks());
    if number(&header, 0, 8) != first {
        return Err(damaged(format!("its table at byte {at} does not follow the one before")));
    }
    let chunks = first..first + number(&header, 8, 4);
    index.add_table(Table::new(file, segment, chunks, at + TABLE_HEADER_BYTES, Entries::Flagged)?)
}

/// "Error table"
fn read_errors(file: &Raw, at: u64, index: &mut Index) -> io::Result<()> {
    let what = "list of read errors";
    let count = number(&checked(file, at, 16, what)?, 0, 4);
    index.check_room_for_errors(count)?;
    let entries = checked(file, at + TABLE_HEADER_BYTES, 16 * count, what)?;
    entries.chunks(16).try_for_each(|it| index.add_error(number(it, 0, 8), number(it, 8, 4)))
}
