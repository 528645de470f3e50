//! Sense data, and the three layouts in which it carries ATA registers.
//! See `lib/sg_lib.c` for the ATA Status Return descriptor.

use std::fmt;

use super::numbers::{gather, scatter};
use crate::wire::ata::{Registers, Width};

/// The status of a command that succeeded.
pub const GOOD: u8 = 0x00;
/// The status of a command that comes with sense data.
pub const CHECK_CONDITION: u8 = 0x02;

const FIXED: u8 = 0x70;
const DESCRIPTORS: u8 = 0x72;
/// The type and length that open an ATA Status Return descriptor.
const ATA_DESCRIPTOR: [u8; 2] = [0x09, 0x0C];
const DESCRIPTOR_COUNT: [usize; 2] = [5, 4];
const DESCRIPTOR_LBA: [usize; 6] = [7, 9, 11, 6, 8, 10];
const VALID: u8 = 0x80;
const DRIVE_READY: u8 = 0x40;

/// A sense key with its additional sense code and qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense(pub u8, pub u8, pub u8);

impl Sense {
    pub const NONE: Self = Self(0x0, 0x00, 0x00);
    pub const ATA_INFORMATION: Self = Self(0x1, 0x00, 0x1D);
    pub const NOT_READY: Self = Self(0x2, 0x04, 0x00);
    pub const WRITE_ERROR: Self = Self(0x3, 0x0C, 0x00);
    pub const READ_ERROR: Self = Self(0x3, 0x11, 0x04);
    pub const SELF_TEST_FAILED: Self = Self(0x4, 0x3E, 0x03);
    pub const PARAMETER_LIST_LENGTH: Self = Self(0x5, 0x1A, 0x00);
    pub const INVALID_OPCODE: Self = Self(0x5, 0x20, 0x00);
    pub const OUT_OF_RANGE: Self = Self(0x5, 0x21, 0x00);
    pub const INVALID_FIELD: Self = Self(0x5, 0x24, 0x00);
    pub const NO_SUCH_UNIT: Self = Self(0x5, 0x25, 0x00);
    pub const WRITE_PROTECTED: Self = Self(0x7, 0x27, 0x00);
    pub const NO_SPACE: Self = Self(0x7, 0x27, 0x07);
    pub const ACCESS_DENIED: Self = Self(0x7, 0x74, 0x71);
    pub const ABORTED: Self = Self(0xB, 0x00, 0x00);

    /// `None` unless `bytes` describe the present command; a deferred error does not.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [DESCRIPTORS, key, code, qualifier, ..] => Some(Self(key & 0x0F, code, qualifier)),
            [format, _, key, ..] if format & 0x7F == FIXED => {
                Some(Self(key & 0x0F, *bytes.get(12)?, *bytes.get(13)?))
            }
            _ => None,
        }
    }

    /// The device does not know the command, or one of its fields.
    pub fn is_unsupported(self) -> bool {
        self == Self::INVALID_OPCODE || self == Self::INVALID_FIELD
    }

    /// The device has news, a reset for one, and did not run the command.
    pub fn is_unit_attention(self) -> bool {
        self.0 == 0x6
    }

    /// In fixed format.
    pub fn encode(self) -> Vec<u8> {
        vec![FIXED, 0, self.0, 0, 0, 0, 0, 10, 0, 0, 0, 0, self.1, self.2, 0, 0, 0, 0]
    }

    /// The answer to ATA PASS-THROUGH. It is always a descriptor, which holds every register and
    /// is the one layout that all tools read.
    pub fn encode_registers(registers: &Registers, extend: bool) -> Vec<u8> {
        let Self(key, code, qualifier) = match *registers {
            _ if registers.succeeded() => Self::ATA_INFORMATION,
            Registers { error, .. } if error == Registers::UNCORRECTABLE.error => Self::READ_ERROR,
            Registers { error, .. } if error == Registers::NOT_FOUND.error => Self::OUT_OF_RANGE,
            _ => Self::ABORTED,
        };
        let (counts, lbas) = if extend { (2, 6) } else { (1, 3) };
        let mut descriptor = [0; 14];
        descriptor[..2].copy_from_slice(&ATA_DESCRIPTOR);
        descriptor[2] = extend.into();
        descriptor[3] = registers.error;
        scatter(&mut descriptor, &DESCRIPTOR_COUNT[..counts], registers.count.into());
        scatter(&mut descriptor, &DESCRIPTOR_LBA[..lbas], registers.lba);
        descriptor[12] = 0x40 | if extend { 0 } else { (registers.lba >> 24) as u8 & 0x0F };
        descriptor[13] = registers.status;
        [&[DESCRIPTORS, key, code, qualifier, 0, 0, 0, 14], &descriptor[..]].concat()
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sense {:02X}/{:02X}/{:02X}h", self.0, self.1, self.2)
    }
}

/// The ATA registers found in sense data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AtaReturn {
    pub registers: Registers,
    /// Count and LBA arrived in full. If not, both are given as zero.
    pub whole: bool,
}

impl AtaReturn {
    /// The answer to a command of `width`. `None` if `bytes` hold no registers, or registers that
    /// claim a success which the sense key denies, as after a link error.
    pub fn decode(bytes: &[u8], width: Width) -> Option<Self> {
        let sense = Sense::decode(bytes)?;
        let bytes = &bytes[..bytes.len().min(8 + usize::from(*bytes.get(7)?))];
        let described = bytes[0] == DESCRIPTORS;
        let found = if described {
            Self::described(&bytes[8..], width)
        } else {
            Self::fixed(bytes, width)
        }?;
        let status = found.registers.status;
        let believable = if found.registers.succeeded() {
            status != 0
                && (matches!(sense, Sense(0 | 1, 0x00, 0x1D)) || described && sense == Sense::NONE)
        } else {
            // Fixed sense has no mark for registers: these bytes could be any other information.
            // A translator that rejects a command sends none, but libata adds them, marked valid,
            // to a rejection that came from the drive.
            let from_drive = !sense.is_unsupported() || bytes[0] & VALID != 0;
            described || status & DRIVE_READY != 0 && from_drive
        };
        (believable && !sense.is_unit_attention()).then_some(found)
    }

    fn described(mut descriptors: &[u8], width: Width) -> Option<Self> {
        while !descriptors.starts_with(&ATA_DESCRIPTOR) {
            descriptors = descriptors.get(2 + usize::from(*descriptors.get(1)?)..)?;
        }
        let found = descriptors.get(..14)?;
        let outputs = match width {
            Width::Lba28 => Some(narrow(found[5], gather(found, &DESCRIPTOR_LBA[..3]), found[12])),
            Width::Lba48 => (found[2] & 1 != 0)
                .then(|| (gather(found, &DESCRIPTOR_COUNT) as u16, gather(found, &DESCRIPTOR_LBA))),
        };
        Some(Self::new(found[13], found[3], outputs))
    }

    /// Before Linux 6.11, libata put the registers five bytes too late and the rest eight, which
    /// leaves the standard place empty and usually cuts the address short.
    fn fixed(bytes: &[u8], width: Width) -> Option<Self> {
        let (first, rest) = if bytes.get(3..7)? == [0; 4] { (8, 16) } else { (3, 8) };
        let &[error, status, device, count] = bytes.get(first..)?.first_chunk()?;
        let outputs = bytes.get(rest..rest + 4).and_then(|rest| {
            let lba = gather(rest, &[1, 2, 3]);
            match width {
                Width::Lba28 => Some(narrow(count, lba, device)),
                // Extend, and neither of the flags that stand for upper bytes other than zero.
                Width::Lba48 => (rest[0] & 0xE0 == 0x80).then_some((count.into(), lba)),
            }
        });
        Some(Self::new(status, error, outputs))
    }

    fn new(status: u8, error: u8, outputs: Option<(u16, u64)>) -> Self {
        let (count, lba) = outputs.unwrap_or_default();
        Self { registers: Registers { status, error, count, lba }, whole: outputs.is_some() }
    }
}

/// The count and address of a 28-bit command.
fn narrow(count: u8, lba: u64, device: u8) -> (u16, u64) {
    (count.into(), lba | u64::from(device & 0x0F) << 24)
}

#[cfg(test)]
mod tests {
    use super::*;
    use Width::{Lba28, Lba48};

    fn decode(text: &str, width: Width) -> Option<AtaReturn> {
        AtaReturn::decode(&hex::decode(text.replace(' ', "")).unwrap(), width)
    }

    #[test]
    fn an_abort_is_seen_in_every_layout() {
        for sense in [
            "72 0b 00 00 00 00 00 0e 09 0c 00 04 00 01 00 00 00 00 00 00 40 51",
            "f0 00 0b 04 51 40 01 0a 00 00 00 00 00 00 00 00 00 00",
            // Captured from Linux 6.1, and from a user's older kernel.
            "70 00 0b 00 00 00 00 0a 04 41 e0 01 00 00 00 00 80 00",
            "70 00 05 00 00 00 00 0a 04 53 40 01 21 04",
        ] {
            assert!(decode(sense, Lba28).unwrap().registers.aborted(), "{sense}");
        }
    }

    #[test]
    fn a_descriptor_carries_every_bit_even_behind_another() {
        let sense = "72 01 00 1d 00 00 00 12 03 02 00 00 09 0c 01 00 80 07 04 01 05 02 06 03 4f 50";
        let wide = decode(sense, Lba48).unwrap();
        assert_eq!((wide.registers.count, wide.registers.lba), (0x8007, 0x0605_0403_0201));
        assert_eq!(decode(sense, Lba28).unwrap().registers.lba, 0x0F03_0201);
    }

    #[test]
    fn registers_that_were_cut_short_are_no_number() {
        for sense in [
            "f0 00 01 00 50 40 00 0a a0 af 6d 70 00 1d 00 00 00 00",
            "f0 00 01 00 50 40 00 0a c0 ff ff 00 00 1d 00 00 00 00",
            "f0 00 01 00 50 40 00 0a 00 af 6d 70 00 1d 00 00 00 00",
            "70 00 01 00 00 00 00 0a 00 50 40 00 00 1d 00 00 80 af",
            "72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00 00 af 00 6d 00 70 40 50",
        ] {
            assert_eq!(
                decode(sense, Lba48),
                Some(AtaReturn { registers: Registers::OK, whole: false })
            );
        }
        let small = decode("f0 00 01 00 50 40 00 0a 80 af 6d 70 00 1d 00 00 00 00", Lba48).unwrap();
        assert_eq!((small.whole, small.registers.lba), (true, 0x70_6DAF));
    }

    #[test]
    fn sense_without_believable_registers_is_not_decoded() {
        for (why, sense) in [
            ("empty", ""),
            ("unknown opcode", "70 00 05 00 00 00 00 0a 00 00 00 00 20 00 00 00 00 00"),
            ("an address, not a status", "f0 00 03 00 50 12 34 0a 00 00 00 00 11 00 00 00 00 00"),
            ("link error", "72 0b 47 00 00 00 00 0e 09 0c 00 00 00 00 00 00 00 00 00 00 40 50"),
            ("blank", "72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00 00 00 00 00 00 00 00 00"),
            ("truncated", "72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00 00 00 00 00"),
            ("deferred", "73 01 00 1d 00 00 00 0e 09 0c 00 00 00 00 00 00 00 00 00 00 40 50"),
        ] {
            assert_eq!(decode(sense, Lba28), None, "{why}");
        }
    }

    #[test]
    fn encoded_registers_decode_to_themselves_and_noise_never_panics() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..5000 {
            let (width, count) = rng.choice([(Lba28, 0xFF), (Lba48, 0xFFFF)]).unwrap();
            let registers = Registers {
                count: rng.u16(..=count),
                lba: rng.u64(..=width.max_lba()),
                ..rng.choice([Registers::OK, Registers::ABORTED, Registers::NOT_FOUND]).unwrap()
            };
            let mut bytes = Sense::encode_registers(&registers, width == Lba48);
            assert_eq!(AtaReturn::decode(&bytes, width).unwrap().registers, registers);
            bytes[0] = rng.choice([FIXED, DESCRIPTORS]).unwrap();
            bytes[rng.usize(..22)] = rng.u8(..);
            AtaReturn::decode(&bytes[..rng.usize(..=22)], width);
        }
    }
}
