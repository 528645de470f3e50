//! SANITIZE DEVICE (B4h). It is newer than ATA8-ACS; see hdparm's `hdparm.h`.

use super::{Registers, TaskFile};

const CRYPTO_KEY: u64 = 0x4372_7970;
const BLOCK_KEY: u64 = 0x426B_4572;
const OVERWRITE_KEY: u64 = 0x4F57;
const FREEZE_KEY: u64 = 0x4672_4C6B;
const ANTIFREEZE_KEY: u64 = 0x416E_7469;
/// Lets a later status command leave the failed state, so a failure cannot strand the drive.
const FAILURE_MODE: u16 = 1 << 4;
const INVERT: u16 = 1 << 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sanitize {
    Status {
        clear_failure: bool,
    },
    Crypto,
    Block,
    /// `passes` is 1 to 16. The pattern lands on the medium low byte first.
    Overwrite {
        pattern: u32,
        passes: u8,
        invert: bool,
    },
    Freeze,
    Antifreeze,
}

impl Sanitize {
    pub(super) fn decode(task: &TaskFile) -> Option<Self> {
        match (task.feature, task.lba & 0xFFFF_FFFF) {
            (0x00, _) => Some(Self::Status { clear_failure: task.count & 1 != 0 }),
            (0x11, CRYPTO_KEY) => Some(Self::Crypto),
            (0x12, BLOCK_KEY) => Some(Self::Block),
            (0x14, pattern) if task.lba >> 32 == OVERWRITE_KEY => Some(Self::Overwrite {
                pattern: pattern as u32,
                passes: match task.count & 0x0F {
                    0 => 16,
                    passes => passes as u8,
                },
                invert: task.count & INVERT != 0,
            }),
            (0x20, FREEZE_KEY) => Some(Self::Freeze),
            (0x40, ANTIFREEZE_KEY) => Some(Self::Antifreeze),
            _ => None,
        }
    }

    /// Feature, count and LBA.
    pub(super) fn encode(self) -> (u16, u16, u64) {
        match self {
            Self::Status { clear_failure } => (0x00, clear_failure.into(), 0),
            Self::Crypto => (0x11, FAILURE_MODE, CRYPTO_KEY),
            Self::Block => (0x12, FAILURE_MODE, BLOCK_KEY),
            Self::Overwrite { pattern, passes, invert } => {
                let count =
                    FAILURE_MODE | u16::from(passes & 0x0F) | if invert { INVERT } else { 0 };
                (0x14, count, OVERWRITE_KEY << 32 | u64::from(pattern))
            }
            Self::Freeze => (0x20, 0, FREEZE_KEY),
            Self::Antifreeze => (0x40, 0, ANTIFREEZE_KEY),
        }
    }

    pub fn erases(self) -> bool {
        matches!(self, Self::Crypto | Self::Block | Self::Overwrite { .. })
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Status { .. } => "SANITIZE STATUS EXT",
            Self::Crypto => "CRYPTO SCRAMBLE EXT",
            Self::Block => "BLOCK ERASE EXT",
            Self::Overwrite { .. } => "OVERWRITE EXT",
            Self::Freeze => "SANITIZE FREEZE LOCK EXT",
            Self::Antifreeze => "SANITIZE ANTIFREEZE LOCK EXT",
        }
    }
}

/// The answer to a successful SANITIZE command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SanitizeStatus {
    pub succeeded: bool,
    /// The share done, in 65,536ths, while an operation runs.
    pub running: Option<u16>,
    pub frozen: bool,
    pub antifreeze: bool,
}

impl SanitizeStatus {
    /// Whether a SANITIZE command aborted because the last operation failed.
    pub fn reports_failure(registers: &Registers) -> bool {
        registers.aborted() && registers.lba & 0xFF == 1
    }

    pub fn decode(registers: &Registers) -> Self {
        let bit = |index: u16| registers.count >> index & 1 != 0;
        Self {
            succeeded: bit(15),
            running: bit(14).then_some(registers.lba as u16),
            frozen: bit(13),
            antifreeze: bit(12),
        }
    }

    pub fn encode(&self) -> Registers {
        let flags = [self.succeeded, self.running.is_some(), self.frozen, self.antifreeze];
        let count = flags.iter().fold(0, |bits, &flag| bits << 1 | u16::from(flag)) << 12;
        Registers { count, lba: self.running.unwrap_or(0xFFFF).into(), ..Registers::OK }
    }
}
