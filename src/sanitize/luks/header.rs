//! Where a LUKS volume keeps its keys (the LUKS1 and LUKS2 On-Disk Format Specifications).

use std::io;
use std::ops::Range;

use serde_json::Value;
use sha2::{Digest, Sha256, Sha384, Sha512};
use zerocopy::FromBytes;
use zerocopy::big_endian::{U16, U32, U64};

use super::tolerant;
use crate::base::text::printable;
use crate::store::Blocks;
use crate::store::blocks::is_zeros;

const MAGIC: [u8; 6] = *b"LUKS\xBA\xBE";
const LUKS1_START: &[u8] = b"LUKS\xBA\xBE\0\x01";
const SECOND_MAGIC: [u8; 6] = *b"SKUL\xBA\xBE";
/// The old offline `cryptsetup-reencrypt` marks a LUKS1 volume with this while it works.
const REENCRYPTING_MAGIC: [u8; 6] = *b"LUKS\xDE\xAD";
const SECTOR: u64 = 512;
const BINARY_HEADER_BYTES: u64 = 4096;
/// The sizes that a LUKS2 header can have, and so the places of the second one: 16 KiB to 4 MiB.
const HEADER_SIZE_BITS: std::ops::RangeInclusive<u32> = 14..=22;
/// Twice what cryptsetup allows for key slots.
const MAX_AREA_BYTES: u64 = 256 << 20;
const CHECKSUM_AT: Range<usize> = 448..512;

#[derive(FromBytes)]
#[repr(C)]
struct Luks1 {
    _magic_and_version: [u8; 8],
    cipher: [u8; 32],
    _mode_and_hash: [u8; 64],
    payload_sector: U32,
    key_bytes: U32,
    _key_digest: [u8; 56],
    uuid: [u8; 40],
    slots: [Luks1Slot; 8],
}

#[derive(FromBytes)]
#[repr(C)]
struct Luks1Slot {
    _state_to_salt: [u8; 40],
    material_sector: U32,
    stripes: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct Luks2 {
    magic: [u8; 6],
    version: U16,
    size: U64,
    _sequence_and_label: [u8; 56],
    checksum_algorithm: [u8; 32],
    _salt: [u8; 64],
    uuid: [u8; 40],
    _subsystem: [u8; 48],
    own_offset: U64,
}

/// The start of a volume, up to the end of its last key slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyArea {
    pub version: u16,
    pub uuid: String,
    /// The length of each header. LUKS2 has a second one straight after the first.
    header_bytes: u64,
    pub end: u64,
}

/// Why a volume's keys cannot be destroyed with certainty.
#[derive(Debug)]
pub enum Unfit {
    NotLuks,
    Reencrypting,
    /// Its cipher is the null cipher.
    NotEncrypted,
    /// It needs this feature, which may keep keys elsewhere.
    Requires(String),
    /// Completes "its header …".
    Damaged(&'static str),
    Unreadable(io::Error),
}

impl KeyArea {
    pub fn read(disk: &dyn Blocks) -> Result<Self, Unfit> {
        // No checksum would show that part of this is missing.
        let mut start = read(disk, 0, BINARY_HEADER_BYTES)?;
        let unchecked = if start.starts_with(LUKS1_START) { size_of::<Luks1>() } else { 512 };
        let unchecked = &mut start[..disk.size().min(unchecked as u64) as usize];
        disk.read_back(unchecked, 0).map_err(Unfit::Unreadable)?;
        if start.starts_with(&REENCRYPTING_MAGIC) {
            return Err(Unfit::Reencrypting);
        }
        let is_luks = start.starts_with(&MAGIC);
        if start.starts_with(LUKS1_START) {
            return read_luks1(&start, disk.size());
        }
        // cryptsetup opens a volume with either header, so each one that is sound counts.
        let places = [0].into_iter().chain(HEADER_SIZE_BITS.map(|bits| 1 << bits));
        let mut found: Option<Self> = None;
        for offset in places.take_while(|offset| *offset < disk.size()) {
            // Past the key slots it is only ciphertext, or a volume within a plain disk.
            if found.as_ref().is_some_and(|area| offset >= area.end) {
                break;
            }
            let copies = found.into_iter().chain(read_luks2(disk, offset)?);
            found = copies.max_by_key(|area| area.end);
        }
        // A second header under something else's first sector is left over from an earlier life.
        let is_its_start = |area: &Self| {
            let first = Luks2::read_from_prefix(&start).map(|(first, _)| text(&first.uuid));
            is_luks || is_zeros(&start) || first.is_ok_and(|id| id == area.uuid)
        };
        let damaged = Unfit::Damaged("has no copy with a valid checksum");
        found.filter(is_its_start).ok_or(if is_luks { damaged } else { Unfit::NotLuks })
    }

    /// The parts of `0..end` in the order to overwrite them. Until the last is gone, a header
    /// still says where the others are, so an erase that was killed can be run again.
    pub fn parts(&self, end: u64) -> Vec<Range<u64>> {
        let header = self.header_bytes;
        match self.version {
            1 => vec![header..end, 0..header],
            _ => vec![2 * header..end, header..2 * header, 0..header],
        }
    }
}

fn read_luks1(start: &[u8], disk_bytes: u64) -> Result<KeyArea, Unfit> {
    let (header, _) = Luks1::read_from_prefix(start).map_err(|_| Unfit::NotLuks)?;
    check_cipher(&text(&header.cipher))?;
    let slot_end = |slot: &Luks1Slot| {
        let material = u64::from(header.key_bytes) * u64::from(slot.stripes);
        (u64::from(slot.material_sector) * SECTOR).saturating_add(material)
    };
    let keys_end = header.slots.iter().map(slot_end).max().unwrap_or(0);
    let header_bytes = BINARY_HEADER_BYTES;
    let payload = u64::from(header.payload_sector) * SECTOR;
    let end = area_end(keys_end, payload, header_bytes, disk_bytes)?;
    Ok(KeyArea { version: 1, uuid: text(&header.uuid), header_bytes, end })
}

/// `None` unless there is a header at `offset` whose checksum holds.
fn read_luks2(disk: &dyn Blocks, offset: u64) -> Result<Option<KeyArea>, Unfit> {
    let binary = read(disk, offset, BINARY_HEADER_BYTES)?;
    let Ok((header, _)) = Luks2::read_from_prefix(&binary) else { return Ok(None) };
    let size = header.size.get();
    let is_header = header.magic == if offset == 0 { MAGIC } else { SECOND_MAGIC }
        && header.version == 2
        && header.own_offset == offset
        && HEADER_SIZE_BITS.map(|bits| 1 << bits).any(|allowed: u64| allowed == size)
        && [0, size].contains(&offset);
    if !is_header {
        return Ok(None);
    }
    let mut whole = read(disk, offset, size)?;
    whole[CHECKSUM_AT].fill(0);
    let checksum = match text(&header.checksum_algorithm).as_str() {
        "sha256" => Sha256::digest(&whole).to_vec(),
        "sha384" => Sha384::digest(&whole).to_vec(),
        "sha512" => Sha512::digest(&whole).to_vec(),
        _ => return Ok(None),
    };
    if !binary[CHECKSUM_AT].starts_with(&checksum) {
        return Ok(None);
    }
    let json = whole[BINARY_HEADER_BYTES as usize..].split(|byte| *byte == 0).next();
    let metadata = serde_json::from_slice(json.unwrap_or_default());
    let metadata = metadata.map_err(|_| Unfit::Damaged("is not valid JSON"))?;
    check_requirements(&metadata)?;
    let (keys_end, payload) =
        luks2_layout(&metadata, size).ok_or(Unfit::Damaged("does not say where its keys are"))?;
    let end = area_end(keys_end, payload, 2 * size, disk.size())?;
    Ok(Some(KeyArea { version: 2, uuid: text(&header.uuid), header_bytes: size, end }))
}

fn members<'a>(metadata: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> {
    metadata[name].as_object().into_iter().flat_map(|object| object.values())
}

fn check_requirements(metadata: &Value) -> Result<(), Unfit> {
    let required = metadata["config"]["requirements"]["mandatory"].as_array().into_iter().flatten();
    let slots = members(metadata, "keyslots").map(|slot| &slot["type"]);
    let segments = members(metadata, "segments").map(|segment| &segment["type"]);
    let unknown: Vec<_> = required
        .chain(slots.filter(|kind| *kind != "luks2"))
        .chain(segments.filter(|kind| *kind != "crypt"))
        .map(|name| name.as_str().unwrap_or("?"))
        .collect();
    if unknown.iter().any(|name| name.contains("reencrypt")) {
        return Err(Unfit::Reencrypting);
    }
    if let Some(name) = unknown.first() {
        return Err(Unfit::Requires(printable(name)));
    }
    let ciphers = members(metadata, "segments").map(|segment| segment["encryption"].as_str());
    ciphers.flatten().try_for_each(check_cipher)
}

fn check_cipher(name: &str) -> Result<(), Unfit> {
    if name.contains("null") { Err(Unfit::NotEncrypted) } else { Ok(()) }
}

/// The end of the key slots' area, and the start of the data.
fn luks2_layout(metadata: &Value, header_bytes: u64) -> Option<(u64, u64)> {
    // Numbers that may need 64 bits are written as strings.
    let number = |value: &Value| value.as_str()?.parse::<u64>().ok();
    let mut end = number(&metadata["config"]["keyslots_size"])?.checked_add(2 * header_bytes)?;
    for area in members(metadata, "keyslots").map(|slot| &slot["area"]) {
        end = end.max(number(&area["offset"])?.checked_add(number(&area["size"])?)?);
    }
    let starts = members(metadata, "segments").map(|segment| number(&segment["offset"]));
    Some((end, starts.min()??))
}

/// Everything before the data, since the padding can hold the slots of an earlier format. A
/// detached header has no data after it, and its file may end before its last slot.
fn area_end(keys_end: u64, payload: u64, headers_end: u64, disk_bytes: u64) -> Result<u64, Unfit> {
    if keys_end <= headers_end || keys_end > MAX_AREA_BYTES || disk_bytes <= headers_end {
        return Err(Unfit::Damaged("puts its key slots in an impossible place"));
    }
    Ok(payload.min(MAX_AREA_BYTES).max(keys_end).next_multiple_of(SECTOR).min(disk_bytes))
}

fn read(disk: &dyn Blocks, offset: u64, length: u64) -> Result<Vec<u8>, Unfit> {
    tolerant::read(disk, offset, length).map_err(Unfit::Unreadable)
}

fn text(field: &[u8]) -> String {
    printable(&String::from_utf8_lossy(field.split(|byte| *byte == 0).next().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Memory;

    const METADATA: &str = r#"{"config":{"keyslots_size":"32768"},
        "keyslots":{"0":{"type":"luks2","area":{"offset":"32768","size":"4096"}}},
        "segments":{"0":{"type":"crypt","offset":"98304","encryption":"aes-xts-plain64"}}}"#;

    fn area_of(metadata: &[u8]) -> Result<KeyArea, Unfit> {
        let mut header = vec![0; 1 << 14];
        let start = [&MAGIC[..], &[0, 2], &(1u64 << 14).to_be_bytes()].concat();
        for (at, bytes) in [(0, &start[..]), (72, b"sha256"), (4096, metadata)] {
            header[at..][..bytes.len()].copy_from_slice(bytes);
        }
        let checksum = Sha256::digest(&header);
        header[CHECKSUM_AT][..32].copy_from_slice(&checksum);
        let disk = Memory::new(vec![0; 128 << 10]);
        disk.write_at(&header, 0).unwrap();
        KeyArea::read(&*disk)
    }

    #[test]
    fn the_area_reaches_the_data_and_every_slot() {
        let end_with = |old, new| area_of(METADATA.replace(old, new).as_bytes()).map(|it| it.end);
        assert_eq!(end_with("", "").unwrap(), 98304);
        assert_eq!(end_with("98304", "0").unwrap(), 65536);
        assert_eq!(end_with("4096", "69632").unwrap(), 102_400);
        assert!(matches!(end_with("4096", "18446744073709551615"), Err(Unfit::Damaged(_))));
        assert!(matches!(end_with("\"crypt", "\"hw-opal"), Err(Unfit::Requires(_))));
    }

    #[test]
    fn damaged_metadata_gives_a_refusal_or_parts_that_tile_the_area() {
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..500 {
            let mut metadata = METADATA.as_bytes().to_vec();
            let at = rng.usize(..metadata.len());
            metadata.splice(at..=at, std::iter::repeat_n(rng.u8(b'"'..=b'9'), rng.usize(..18)));
            let Ok(area) = area_of(&metadata) else { continue };
            let start = area.parts(area.end).iter().fold(area.end, |end, part| {
                assert!(part.start < part.end && part.end == end && end <= 128 << 10);
                part.start
            });
            assert_eq!(start, 0);
            accepted += 1;
        }
        assert!((1..500).contains(&accepted));
    }
}
