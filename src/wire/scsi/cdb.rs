//! The commands that a host sends to a disk (SPC-4, SBC-3).

use std::ops::Range;

use super::numbers::big_endian;
use super::{PassThrough, Sense};

/// A run of logical blocks, not yet checked against any capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sectors {
    pub lba: u64,
    pub count: u64,
}

impl Sectors {
    /// The run in bytes, if it lies within a disk of `size` bytes.
    pub fn within(self, size: u64, sector_size: u32) -> Result<Range<u64>, Sense> {
        let sector_size = u64::from(sector_size);
        match self.lba.checked_add(self.count) {
            Some(end) if end <= size / sector_size => Ok(self.lba * sector_size..end * sector_size),
            _ => Err(Sense::OUT_OF_RANGE),
        }
    }
}

/// A decoded command. `limit` is the most bytes that the host wants back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cdb {
    /// TEST UNIT READY, and the commands that a disk with no moving parts just accepts.
    Nothing,
    RequestSense {
        limit: usize,
    },
    Inquiry {
        page: Option<u8>,
        limit: usize,
    },
    ModeSense {
        long: bool,
        page: u8,
        changeable: bool,
        limit: usize,
    },
    ReadCapacity10,
    ReadCapacity16 {
        limit: usize,
    },
    ReportLuns {
        limit: usize,
    },
    Read(Sectors),
    Write {
        sectors: Sectors,
        durable: bool,
    },
    Verify(Sectors),
    SynchronizeCache,
    /// SEND DIAGNOSTIC, asking for the default self-test.
    SelfTest,
    WriteSame {
        sectors: Sectors,
        unmap: bool,
    },
    Unmap {
        list_bytes: usize,
    },
    Ata(PassThrough),
}

impl Cdb {
    /// Shorter commands come padded.
    pub fn decode(cdb: &[u8; 16]) -> Result<Self, Sense> {
        let limit = |range: Range<usize>| big_endian(&cdb[range]) as usize;
        let flag = |bit: u8| cdb[1] >> bit & 1 != 0;
        let sectors = sectors(cdb);
        // Protection information, and the other options named by `mask`, are not offered.
        let without = |mask: u8, command| {
            if cdb[1] & mask == 0 { Ok(command) } else { Err(Sense::INVALID_FIELD) }
        };
        match cdb[0] {
            0x00 | 0x1B | 0x1E => Ok(Self::Nothing),
            0x03 => Ok(Self::RequestSense { limit: limit(4..5) }),
            0x08 => Ok(Self::Read(sectors)),
            0x0A => Ok(Self::Write { sectors, durable: false }),
            0x12 if flag(0) || cdb[2] == 0 => {
                Ok(Self::Inquiry { page: flag(0).then_some(cdb[2]), limit: limit(3..5) })
            }
            0x1A | 0x5A if matches!(cdb[3], 0x00 | 0xFF) => Ok(Self::ModeSense {
                long: cdb[0] == 0x5A,
                page: cdb[2] & 0x3F,
                changeable: cdb[2] >> 6 == 1,
                limit: limit(if cdb[0] == 0x5A { 7..9 } else { 4..5 }),
            }),
            // No diagnostic page is offered, and no self-test but the default one.
            0x1D if limit(3..5) == 0 => {
                without(0xE0, if flag(2) { Self::SelfTest } else { Self::Nothing })
            }
            0x25 => Ok(Self::ReadCapacity10),
            0x28 | 0xA8 | 0x88 => without(0xE0, Self::Read(sectors)),
            0x2A | 0xAA | 0x8A => without(0xE0, Self::Write { sectors, durable: flag(3) }),
            0x2F | 0xAF | 0x8F => without(0xE6, Self::Verify(sectors)),
            0x35 | 0x91 => Ok(Self::SynchronizeCache),
            0x41 | 0x93 => without(0xF7, Self::WriteSame { sectors, unmap: flag(3) }),
            0x42 => without(0x01, Self::Unmap { list_bytes: limit(7..9) }),
            0x85 | 0xA1 => PassThrough::decode(cdb).map(Self::Ata).ok_or(Sense::INVALID_FIELD),
            0x9E if cdb[1] & 0x1F == 0x10 => Ok(Self::ReadCapacity16 { limit: limit(10..14) }),
            0xA0 => Ok(Self::ReportLuns { limit: limit(6..10) }),
            0x12 | 0x1A | 0x1D | 0x5A | 0x9E => Err(Sense::INVALID_FIELD),
            _ => Err(Sense::INVALID_OPCODE),
        }
    }
}

/// The top three bits of an opcode give the command's length, and so where these fields lie.
fn sectors(cdb: &[u8; 16]) -> Sectors {
    let (lba, count) = match cdb[0] >> 5 {
        0 => {
            let count = if cdb[4] == 0 { 256 } else { cdb[4].into() };
            return Sectors { lba: big_endian(&cdb[1..4]) & 0x1F_FFFF, count };
        }
        4 => (2..10, 10..14),
        5 => (2..6, 6..10),
        _ => (2..6, 7..9),
    };
    Sectors { lba: big_endian(&cdb[lba]), count: big_endian(&cdb[count]) }
}

/// The runs in the parameter list of UNMAP (SBC-4 r13, 5.32).
pub fn unmap_list(list: &[u8]) -> Result<Vec<Sectors>, Sense> {
    if list.is_empty() {
        return Ok(Vec::new());
    }
    let descriptors = list
        .split_at_checked(8)
        .and_then(|(header, rest)| rest.get(..big_endian(&header[2..4]) as usize))
        .ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let run = |bytes: &[u8; 16]| Sectors {
        lba: big_endian(&bytes[..8]),
        count: big_endian(&bytes[8..12]),
    };
    Ok(descriptors.as_chunks().0.iter().map(run).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(text: &str) -> Result<Cdb, Sense> {
        let mut cdb = hex::decode(text.replace(' ', "")).unwrap();
        cdb.resize(16, 0);
        Cdb::decode(&cdb.try_into().unwrap())
    }

    #[test]
    fn reads_of_every_length_find_their_fields() {
        for (cdb, lba, count) in [
            ("08 e1 02 03 00", 0x01_0203, 256),
            ("28 00 01020304 00 0506", 0x0102_0304, 0x0506),
            ("a8 00 01020304 05060708", 0x0102_0304, 0x0506_0708),
            ("88 00 0000000102030405 00000006", 0x01_0203_0405, 6),
        ] {
            assert_eq!(decode(cdb), Ok(Cdb::Read(Sectors { lba, count })));
        }
    }

    #[test]
    fn what_is_not_offered_is_an_illegal_request() {
        assert_eq!(decode("04"), Err(Sense::INVALID_OPCODE));
        assert_eq!(decode("28 20"), Err(Sense::INVALID_FIELD));
        assert_eq!(decode("85 00"), Err(Sense::INVALID_FIELD));
    }

    #[test]
    fn a_run_cannot_wrap_round_into_the_disk() {
        let within = |lba, count| Sectors { lba, count }.within(4096, 512);
        assert_eq!(within(7, 1), Ok(3584..4096));
        for (lba, count) in [(7, 2), (u64::MAX, 2), (1 << 55, 1)] {
            assert_eq!(within(lba, count), Err(Sense::OUT_OF_RANGE));
        }
    }

    #[test]
    fn an_unmap_list_must_hold_what_its_header_says() {
        let list = hex::decode("001600100000000000000000000000090000000200000000").unwrap();
        assert_eq!(unmap_list(&list), Ok(vec![Sectors { lba: 9, count: 2 }]));
        for length in 1..list.len() {
            assert_eq!(unmap_list(&list[..length]), Err(Sense::PARAMETER_LIST_LENGTH));
        }
    }
}
