//! All that a SCSI drive's sense data tells, and what it means for a run (SPC-5, 4.4).

use std::fmt;

use super::Sense;
use super::numbers::field;

const NO_SENSE: u8 = 0x0;
const RECOVERED_ERROR: u8 = 0x1;
const NOT_READY: u8 = 0x2;
const HARDWARE_ERROR: u8 = 0x4;
const ILLEGAL_REQUEST: u8 = 0x5;
const UNIT_ATTENTION: u8 = 0x6;
const DATA_PROTECT: u8 = 0x7;
const ABORTED_COMMAND: u8 = 0xB;
const VALID: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SenseData {
    pub sense: Sense,
    /// It tells of an earlier command, and the present one did not run.
    pub deferred: bool,
    /// After a medium error, the first sector that failed.
    pub information: Option<u64>,
    /// How far a long operation is, in 65,536ths.
    pub progress: Option<u16>,
}

/// What sense data means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Nothing is wrong, or the drive mended it.
    Fine,
    Sanitizing,
    Formatting,
    /// It will be ready by itself in a moment.
    Starting,
    /// Its motor is off until it is told to start.
    Stopped,
    NotReady,
    /// A format was cut short, or failed. Only another one helps.
    FormatCorrupt,
    SanitizeFailed,
    /// The sector was erased, and cannot be read until it is written.
    WriteRequired,
    /// The sector does not match its protection information.
    BadProtection,
    BadSector,
    /// The drive does not take the command, or one of its fields.
    Illegal,
    /// The logical unit, its medium or the sector is not there.
    Absent,
    /// The drive has news, a reset for one, and did not run the command.
    Attention,
    Locked,
    WriteProtected,
    NoRoom,
    /// The command was lost on its way.
    Aborted,
}

impl SenseData {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let stated = &bytes[..bytes.len().min(8 + usize::from(*bytes.get(7)?))];
        let format = bytes[0] & !VALID;
        let (sense, information, specific) = match format {
            0x70 | 0x71 => {
                let code = |at: usize| stated.get(at).copied().unwrap_or(0);
                let information = field(stated, 3..7).filter(|_| bytes[0] & VALID != 0);
                (Sense(stated[2] & 0x0F, code(12), code(13)), information, stated.get(15..))
            }
            0x72 | 0x73 => {
                let information = descriptor(stated, 0x00)
                    .filter(|found| found.get(2).is_some_and(|flags| flags & VALID != 0))
                    .and_then(|found| field(found, 4..12));
                let specific = descriptor(stated, 0x02).and_then(|found| found.get(4..));
                (Sense(stated[1] & 0x0F, stated[2], stated[3]), information, specific)
            }
            _ => return None,
        };
        // Under other keys these bytes point at a field, or count retries.
        let progress = match (sense.0, specific) {
            (NO_SENSE | NOT_READY, Some(&[flags, high, low, ..])) if flags & VALID != 0 => {
                Some(u16::from_be_bytes([high, low]))
            }
            _ => None,
        };
        Some(Self { sense, deferred: format & 1 != 0, information, progress })
    }

    pub fn condition(&self) -> Condition {
        match self.sense {
            Sense(UNIT_ATTENTION, ..) => Condition::Attention,
            Sense(NO_SENSE | NOT_READY, 0x04, 0x1B) => Condition::Sanitizing,
            Sense(NO_SENSE | NOT_READY, 0x04, 0x04) => Condition::Formatting,
            Sense(_, 0x31, 0x03) => Condition::SanitizeFailed,
            Sense(_, 0x31, _) => Condition::FormatCorrupt,
            Sense(NO_SENSE | RECOVERED_ERROR, ..) => Condition::Fine,
            Sense(_, 0x11, 0x15) => Condition::WriteRequired,
            Sense(_, 0x10, 0x01..=0x03) => Condition::BadProtection,
            Sense(NOT_READY, 0x04, 0x01 | 0x07 | 0x0A | 0x11) => Condition::Starting,
            Sense(NOT_READY, 0x04, 0x02) => Condition::Stopped,
            Sense(NOT_READY, 0x3A, _) | Sense(ILLEGAL_REQUEST, 0x21 | 0x25, 0x00) => {
                Condition::Absent
            }
            Sense(NOT_READY, ..) | Sense(HARDWARE_ERROR, 0x3E, _) => Condition::NotReady,
            Sense(DATA_PROTECT | ILLEGAL_REQUEST, 0x20, 0x02) | Sense(DATA_PROTECT, 0x74, _) => {
                Condition::Locked
            }
            Sense(ILLEGAL_REQUEST, ..) => Condition::Illegal,
            Sense(DATA_PROTECT, 0x27, 0x07) => Condition::NoRoom,
            Sense(DATA_PROTECT, ..) => Condition::WriteProtected,
            Sense(ABORTED_COMMAND, ..) => Condition::Aborted,
            _ => Condition::BadSector,
        }
    }
}

/// The first descriptor of this type, with its header.
fn descriptor(sense: &[u8], kind: u8) -> Option<&[u8]> {
    let mut rest = sense.get(8..)?;
    loop {
        let found = rest.split_off(..2 + usize::from(*rest.get(1)?))?;
        if found[0] == kind {
            return Some(found);
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fine => "the drive is ready",
            Self::Sanitizing => "the drive is running SANITIZE",
            Self::Formatting => "the drive is running FORMAT UNIT",
            Self::Starting => "the drive is becoming ready",
            Self::Stopped => "the drive's motor is stopped",
            Self::NotReady => "the drive is not ready",
            Self::FormatCorrupt => "the drive's format is corrupt",
            Self::SanitizeFailed => "the drive's last SANITIZE failed",
            Self::WriteRequired => "the drive reads no sanitized sector until it is written",
            Self::BadProtection => "a sector does not match its protection information",
            Self::BadSector => "the drive reports an error of its medium or its hardware",
            Self::Illegal => "the drive does not take the command",
            Self::Absent => "the drive, or that part of it, is gone",
            Self::Attention => "the drive keeps being reset",
            Self::Locked => "the drive is locked",
            Self::WriteProtected => "the drive is write-protected",
            Self::NoRoom => "the storage behind the volume is full",
            Self::Aborted => "the command was aborted on its way",
        })
    }
}

impl fmt::Display for SenseData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let deferred = if self.deferred { "deferred " } else { "" };
        write!(f, "{} ({deferred}{})", self.condition(), self.sense)
    }
}
