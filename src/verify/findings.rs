//! Says what kind of thing residue is, without keeping any of it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Fill;
use super::randomness::looks_random;

/// How each of our witnesses starts, so that one left by any run is known for what it is.
pub const WITNESS_MARK: &[u8] = b"nullproof witness\n";
/// A longer pattern may be somebody's data, and is not copied into a report.
const LONGEST_NAMED_FILL: usize = 4;

/// Offset in a 512-byte block, signature and name.
const SIGNATURES: [(usize, &[u8], &str); 18] = [
    (0, b"XFSB", "XFS"),
    (3, b"NTFS    ", "NTFS"),
    (3, b"EXFAT   ", "exFAT"),
    (3, b"-FVE-FS-", "BitLocker"),
    (54, b"FAT12   ", "FAT"),
    (54, b"FAT16   ", "FAT"),
    (82, b"FAT32   ", "FAT"),
    (64, b"_BHRfS_M", "Btrfs"),
    (0, b"LUKS\xBA\xBE", "LUKS"),
    (0, b"SKUL\xBA\xBE", "LUKS"),
    (0, b"LABELONE", "LVM"),
    (0, b"\xFC\x4E\x2B\xA9", "Linux RAID"),
    (502, b"SWAPSPACE2", "swap"),
    (1, b"CD001", "ISO 9660"),
    (32, b"NXSB", "APFS"),
    (0, b"H+\0\x04", "HFS+"),
    (0, b"\x10\x20\xF5\xF2", "F2FS"),
    (0, b"QFI\xFB", "qcow2"),
];
/// How the commonest GPT partition types start: Linux, EFI, Windows data and Windows reserved.
const GPT_TYPES: [&[u8]; 4] = [
    b"\xAF\x3D\xC6\x0F\x83\x84",
    b"\x28\x73\x2A\xC1\x1F\xF8",
    b"\xA2\xA0\xD0\xEB\xE5\xB9",
    b"\x16\xE3\xC9\xE3\x5C\x0B",
];

/// Adjacent sectors of residue that look alike.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Finding {
    /// The first one.
    pub lba: u64,
    /// How many.
    pub sectors: u64,
    /// What they look like.
    pub kind: FindingKind,
    /// The name of a table or signature, or a fill of up to 4 bytes in hexadecimal.
    pub detail: Option<String>,
}

/// What residue looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FindingKind {
    /// One short pattern, repeated.
    UniformFill,
    /// A master boot record or a GUID partition table.
    PartitionTable,
    /// The signature of a file system or a volume.
    FilesystemSignature,
    /// Readable text.
    Text,
    /// Encrypted, compressed or random data.
    Random,
    /// A witness that nullproof planted before an erase.
    Witness,
    /// Any other data.
    Other,
}

impl Finding {
    /// The most that a report lists.
    pub(super) const MAX_LISTED: usize = 100;

    /// Classifies the sector at `lba`, which starts at byte `offset`.
    pub(super) fn of(sector: &[u8], lba: u64, offset: u64) -> Self {
        let blocks = || sector.as_chunks::<512>().0.iter();
        let fill = Fill::detect(sector, offset);
        let (kind, detail) = if sector.starts_with(WITNESS_MARK) {
            (FindingKind::Witness, None)
        } else if let Some(fill) = fill.as_ref().filter(|fill| may_be_named(fill)) {
            (FindingKind::UniformFill, Some(fill.to_string()))
        } else if let Some(name) = blocks().find_map(signature) {
            (FindingKind::FilesystemSignature, Some(name.into()))
        } else if let Some(name) = blocks().find_map(partition_table) {
            (FindingKind::PartitionTable, Some(name.into()))
        } else if is_text(sector) {
            (FindingKind::Text, None)
        } else if fill.is_some() {
            (FindingKind::UniformFill, None)
        } else if sector.len() >= 512 && looks_random(sector) {
            (FindingKind::Random, None)
        } else {
            (FindingKind::Other, None)
        };
        Self { lba, sectors: 1, kind, detail }
    }

    /// Adds this to ascending `findings`. Says whether the list had room for it.
    pub(super) fn add_to(self, findings: &mut Vec<Self>) -> bool {
        let index = findings.partition_point(|other| other.lba < self.lba);
        let continues = |last: &&mut Self| {
            last.lba + last.sectors == self.lba
                && (last.kind, &last.detail) == (self.kind, &self.detail)
        };
        match findings[..index].last_mut().filter(continues) {
            Some(last) => last.sectors += self.sectors,
            None => findings.insert(index, self),
        }
        let had_room = findings.len() <= Self::MAX_LISTED;
        findings.truncate(Self::MAX_LISTED);
        had_room
    }

    /// For people: `text`, or `a partition table (GPT)`.
    pub(crate) fn describe(&self) -> String {
        let kind = match self.kind {
            FindingKind::UniformFill => "a uniform fill",
            FindingKind::PartitionTable => "a partition table",
            FindingKind::FilesystemSignature => "a file system's or volume's signature",
            FindingKind::Text => "text",
            FindingKind::Random => "random-looking data",
            FindingKind::Witness => "nullproof's own witnesses",
            FindingKind::Other => "other data",
        };
        self.detail.as_ref().map_or(kind.into(), |detail| format!("{kind} ({detail})"))
    }
}

pub(super) fn may_be_named(fill: &Fill) -> bool {
    fill.period() <= LONGEST_NAMED_FILL
}

fn signature(block: &[u8; 512]) -> Option<&'static str> {
    let known = SIGNATURES.iter().find(|(at, signature, _)| block[*at..].starts_with(signature));
    // Two bytes of magic are too few alone, so the block size must be a real one too.
    let is_ext = block[56..58] == [0x53, 0xEF] && block[24] <= 6 && block[25..28] == [0; 3];
    let name = known.map(|(.., name)| *name).or(is_ext.then_some("ext2, ext3 or ext4"));
    name.filter(|_| !looks_random(block))
}

fn partition_table(block: &[u8; 512]) -> Option<&'static str> {
    if block.starts_with(b"EFI PART") || GPT_TYPES.iter().any(|kind| block.starts_with(kind)) {
        return Some("GPT");
    }
    let entries = block[446..510].as_chunks::<16>().0;
    if block[510..] != [0x55, 0xAA] || entries.iter().any(|entry| entry[0] & 0x7F != 0) {
        return None;
    }
    Some(match entries.iter().map(|entry| entry[4]).find(|kind| *kind != 0) {
        None => "MBR, empty",
        Some(0xEE) => "GPT",
        Some(_) => "MBR",
    })
}

/// Zeros are left out, so that UTF-16 and a line in an empty sector both count.
fn is_text(sector: &[u8]) -> bool {
    let bytes: Vec<_> = sector.iter().copied().filter(|&byte| byte != 0).collect();
    let readable = bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    let readable = readable.filter(|c| !c.is_control() || c.is_whitespace()).map(char::len_utf8);
    bytes.len() >= 4 && readable.sum::<usize>() * 20 >= bytes.len() * 19
}
