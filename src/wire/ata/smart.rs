//! The answers to SMART READ DATA (7.52.6) and SMART RETURN STATUS (7.52.8).
//!
//! The standard leaves the table of attributes to each maker. Only those are read whose meaning
//! nearly all makers share.

use super::Registers;
use super::block::{BLOCK, byte_sum};

const ATTRIBUTES: std::ops::Range<usize> = 2..362;
const ATTRIBUTE_BYTES: usize = 12;

const REALLOCATED: u8 = 5;
const POWER_ON_HOURS: u8 = 9;
const UNCORRECTABLE: u8 = 187;
const PENDING: u8 = 197;
/// Flash drives count their remaining life down from 100 in one of these. The clearest is first.
const LIFE_LEFT: [u8; 4] = [231, 202, 177, 233];

pub struct Smart([u8; BLOCK]);

impl Smart {
    /// `None` if the checksum is wrong.
    pub fn decode(block: &[u8; BLOCK]) -> Option<Self> {
        (byte_sum(block) == 0).then_some(Self(*block))
    }

    /// Whether the drive expects to fail, by its answer to SMART RETURN STATUS.
    pub fn predicts_failure(answer: &Registers) -> Option<bool> {
        match answer.lba >> 8 & 0xFFFF {
            0xC24F => Some(false),
            0x2CF4 => Some(true),
            _ => None,
        }
    }

    /// An identifier, two bytes of flags, the normalised value, its worst, and six raw bytes.
    fn attribute(&self, id: u8) -> Option<&[u8]> {
        self.0[ATTRIBUTES].chunks(ATTRIBUTE_BYTES).find(|attribute| attribute[0] == id)
    }

    /// The low `bytes` of a raw value. Makers keep other counts in the rest.
    fn raw(&self, id: u8, bytes: usize) -> Option<u64> {
        let raw = &self.attribute(id)?[5..5 + bytes];
        Some(raw.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    pub fn power_on_hours(&self) -> Option<u64> {
        self.raw(POWER_ON_HOURS, 3)
    }

    pub fn reallocated_sectors(&self) -> Option<u64> {
        self.raw(REALLOCATED, 2)
    }

    pub fn pending_sectors(&self) -> Option<u64> {
        self.raw(PENDING, 4)
    }

    pub fn uncorrectable_errors(&self) -> Option<u64> {
        self.raw(UNCORRECTABLE, 2)
    }

    /// For flash alone: a spinning disk uses the same identifiers for other things.
    pub fn wear_percent(&self) -> Option<u64> {
        let mut values = LIFE_LEFT.into_iter().filter_map(|id| Some(self.attribute(id)?[3]));
        values.find(|left| (1..=100).contains(left)).map(|left| 100 - u64::from(left))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_leave_out_what_makers_keep_beside_them() {
        let mut block = [0; BLOCK];
        let attributes = [
            [POWER_ON_HOURS, 0x32, 0, 61, 61, 0x10, 0x86, 0, 0x9A, 0x33, 0x01, 0],
            [REALLOCATED, 0x33, 0, 99, 99, 8, 0, 0xD0, 0x07, 0, 0, 0],
            [177, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0],
            [233, 0, 0, 93, 93, 0, 0, 0, 0, 0, 0, 0],
        ];
        block[2..50].copy_from_slice(attributes.as_flattened());
        assert!(Smart::decode(&block).is_none());
        block[511] = byte_sum(&block).wrapping_neg();
        let smart = Smart::decode(&block).unwrap();
        assert_eq!(smart.power_on_hours(), Some(34_320));
        assert_eq!(smart.reallocated_sectors(), Some(8));
        assert_eq!(smart.wear_percent(), Some(7));
        assert_eq!(smart.pending_sectors(), None);
    }
}
