//! The sections of an E01 segment. Each starts with a descriptor that leads to the next.

use std::io;
use std::ops::Range;

use super::fields::{CHECKSUM_BYTES, checked, damaged, number};
use super::index::{Index, Media, Next, Version};
use super::table::{Entries, Table};
use crate::store::raw::Raw;

pub const VERSION: Version = Version {
    signature: b"EVF\x09\x0D\x0A\xFF\0",
    model: "E01 evidence",
    segment_number: |header| number(header, 9, 2),
    read_sections,
};

const HEADER_BYTES: u64 = 13;
const DESCRIPTOR_BYTES: u64 = 76;
const EARLY_VOLUME_BYTES: u64 = 94;
const VOLUME_BYTES: u64 = 1052;
const TABLE_HEADER_BYTES: u64 = 24;
const ERROR_HEADER_BYTES: u64 = 520;

fn read_sections(file: &Raw, segment: usize, index: &mut Index) -> io::Result<Next> {
    let mut at = HEADER_BYTES;
    loop {
        // "Section descriptor"
        let descriptor = checked(file, at, DESCRIPTOR_BYTES - CHECKSUM_BYTES, "section")?;
        let kind = descriptor[..16].split(|byte| *byte == 0).next().unwrap_or_default();
        let (next, size) = (number(&descriptor, 16, 8), number(&descriptor, 24, 8));
        let body = at + DESCRIPTOR_BYTES..next;
        match kind {
            b"next" => return Ok(Next::Segment),
            b"done" => return Ok(Next::Nothing),
            b"incomplete" => return Err(damaged("its acquisition was not finished")),
            // "Dual image": were the two to differ, another reader might see another disk.
            _ if next < body.start || size != 0 && size != next - at => {
                return Err(damaged(format!("its section at byte {at} has no clear end")));
            }
            b"volume" | b"disk" | b"data" => read_volume(file, body, index)?,
            b"table" => read_table(file, segment, body, index)?,
            b"table2" => {
                let mirrored = index.tables.last_mut().filter(|table| table.segment == segment);
                mirrored
                    .into_iter()
                    .for_each(|it| it.mirror = Some(body.start + TABLE_HEADER_BYTES));
            }
            b"error2" => read_errors(file, body.start, index)?,
            b"hash" => index.add_hash(&checked(file, body.start, 32, "hash")?[..16])?,
            b"digest" => {
                let digest = checked(file, body.start, 76, "digest")?;
                index.add_hash(&digest[..16])?;
                index.add_hash(&digest[16..36])?;
            }
            _ => {}
        }
        at = next;
    }
}

/// "Volume section"
fn read_volume(file: &Raw, body: Range<u64>, index: &mut Index) -> io::Result<()> {
    index.is_early = body.end - body.start == EARLY_VOLUME_BYTES;
    let (length, width) = if index.is_early { (EARLY_VOLUME_BYTES, 4) } else { (VOLUME_BYTES, 8) };
    let volume = checked(file, body.start, length - CHECKSUM_BYTES, "description of the disk")?;
    let field = |at, width| number(&volume, at, width);
    let media = Media::new(field(16, width), field(12, 4), field(8, 4))?;
    index.describe(Media { set: [field(64, 8), field(72, 8)], ..media })
}

/// "Table section"
fn read_table(file: &Raw, segment: usize, body: Range<u64>, index: &mut Index) -> io::Result<()> {
    let header = checked(file, body.start, TABLE_HEADER_BYTES - CHECKSUM_BYTES, "table")?;
    let entries = Entries::Offsets {
        base: number(&header, 8, 8),
        section: body.start - DESCRIPTOR_BYTES..body.end,
        has_checksum: !index.is_early,
    };
    let chunks = index.chunks()..index.chunks() + number(&header, 0, 4);
    index.add_table(Table::new(file, segment, chunks, body.start + TABLE_HEADER_BYTES, entries)?)
}

/// "Error2 section"
fn read_errors(file: &Raw, at: u64, index: &mut Index) -> io::Result<()> {
    let what = "list of read errors";
    let count = number(&checked(file, at, ERROR_HEADER_BYTES - CHECKSUM_BYTES, what)?, 0, 4);
    index.check_room_for_errors(count)?;
    let entries = checked(file, at + ERROR_HEADER_BYTES, 8 * count, what)?;
    entries.chunks(8).try_for_each(|it| index.add_error(number(it, 0, 4), number(it, 4, 4)))
}
