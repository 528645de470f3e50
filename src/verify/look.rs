//! What one sector of residue looks like. Every such sector comes here, so the usual ones are
//! settled without allocating.

use super::findings::WITNESS_MARK;
use super::randomness::seems_random;
use super::signatures::{self, SCRUB_MARK};
use super::{Fill, FindingKind};

/// A longer pattern may be somebody's data, and is not copied into a report.
pub(super) const LONGEST_NAMED_FILL: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Look {
    Plain(FindingKind),
    Named(FindingKind, &'static str),
    /// A pattern as it starts at byte 0 of the disk, and its length.
    Fill([u8; LONGEST_NAMED_FILL], usize),
}

impl Look {
    /// `sector` starts at byte `offset` of the disk.
    pub fn of(sector: &[u8], offset: u64) -> Self {
        let blocks = || sector.as_chunks::<512>().0.iter();
        let period = Fill::period_of(sector);
        if sector.starts_with(WITNESS_MARK) {
            Self::Plain(FindingKind::Witness)
        } else if sector.starts_with(SCRUB_MARK) {
            Self::Named(FindingKind::Other, "the mark that scrub(1) leaves")
        } else if let Some(period @ ..=LONGEST_NAMED_FILL) = period {
            let mut pattern = [0; LONGEST_NAMED_FILL];
            pattern[..period].copy_from_slice(&sector[..period]);
            pattern[..period].rotate_right((offset % period as u64) as usize);
            Self::Fill(pattern, period)
        } else if let Some(name) = blocks().find_map(signatures::volume) {
            Self::Named(FindingKind::FilesystemSignature, name)
        } else if let Some(name) = blocks().find_map(signatures::partition_table) {
            Self::Named(FindingKind::PartitionTable, name)
        } else if is_text(sector) {
            Self::Plain(FindingKind::Text)
        } else if period.is_some() {
            Self::Plain(FindingKind::UniformFill)
        } else if sector.len() >= 512 && seems_random(sector) {
            Self::Plain(FindingKind::Random)
        } else {
            Self::Plain(FindingKind::Other)
        }
    }

    pub fn kind(self) -> FindingKind {
        match self {
            Self::Plain(kind) | Self::Named(kind, _) => kind,
            Self::Fill(..) => FindingKind::UniformFill,
        }
    }

    pub fn detail(self) -> Option<String> {
        match self {
            Self::Plain(_) => None,
            Self::Named(_, name) => Some(name.into()),
            Self::Fill(pattern, period) => Some(hex::encode(&pattern[..period])),
        }
    }
}

/// Zeros are left out, so that UTF-16 and a line in an empty sector both count.
fn is_text(sector: &[u8]) -> bool {
    let length = count(sector, |byte| byte != 0);
    let is_enough = |readable: usize| length >= 4 && readable * 20 >= length * 19;
    let is_control = |byte| matches!(byte, 0x01..=0x08) | matches!(byte, 0x0E..=0x1F);
    let possible = length - count(sector, |byte| is_control(byte) | (byte > 0xF4));
    // What is beyond printable ASCII needs decoding only if it could tip the answer.
    let certain = || possible - count(sector, |byte| matches!(byte, 0x7F..=0xF4));
    is_enough(possible) && (is_enough(certain()) || is_enough(readable_bytes(sector)))
}

fn readable_bytes(sector: &[u8]) -> usize {
    let mut bytes = sector.to_vec();
    if bytes.contains(&0) {
        bytes.retain(|&byte| byte != 0);
    }
    let characters = bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    characters.filter(|c| !c.is_control() || c.is_whitespace()).map(char::len_utf8).sum()
}

/// Sums in single bytes, which the compiler turns into vector instructions.
fn count(bytes: &[u8], holds: impl Fn(u8) -> bool) -> usize {
    let in_part = |part: &[u8]| part.iter().map(|&byte| u8::from(holds(byte))).sum::<u8>();
    let (parts, rest) = bytes.as_chunks::<128>();
    parts.iter().map(|part| usize::from(in_part(part))).sum::<usize>() + usize::from(in_part(rest))
}
