//! The health log (02h) and the sanitize status log (81h).
//! See NVMe 1.1, 5.10.1.2 for the first, and `nvme_sanitize_log_page` for the second.

use std::time::Duration;

use super::bytes::Fields;
use super::command::SanitizeAction;

/// The log's estimate for an overwrite is for this many passes.
const ESTIMATED_PASSES: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HealthLog {
    /// Any bit is set if the drive is short of spare blocks, too hot, unreliable or read-only.
    pub critical_warnings: u8,
    pub wear_percent: u8,
    pub power_on_hours: u64,
    pub media_errors: u64,
}

impl HealthLog {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let log = Fields::of(bytes, 176)?;
        Some(Self {
            critical_warnings: log.u8(0),
            wear_percent: log.u8(5),
            power_on_hours: log.u128(128),
            media_errors: log.u128(160),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SanitizeState {
    Never,
    Done,
    /// So far it has done this many of [`SanitizeLog::WHOLE`] parts.
    Running(u16),
    Failed,
    /// A value that the standard reserves.
    Unknown,
}

/// The drive's latest Sanitize, which may be years old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SanitizeLog {
    pub state: SanitizeState,
    /// SCDW10: dword 10 of the command that started it.
    pub command: u32,
    /// Nothing has been written since that Sanitize, or since the drive was made.
    pub unwritten: bool,
    /// For an overwrite, a block erase and a crypto erase.
    estimates: [u32; 3],
}

impl SanitizeLog {
    pub const WHOLE: u64 = 1 << 16;

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let log = Fields::of(bytes, 20)?;
        let state = match log.u8(2) & 0b111 {
            0 => SanitizeState::Never,
            // 4: it also deallocated the blocks, although it was asked not to.
            1 | 4 => SanitizeState::Done,
            2 => SanitizeState::Running(log.u16(0)),
            3 => SanitizeState::Failed,
            _ => SanitizeState::Unknown,
        };
        Some(Self {
            state,
            command: log.u32(4),
            unwritten: log.bit(2, 8),
            estimates: [8, 12, 16].map(|at| log.u32(at)),
        })
    }

    /// Whether it names an action other than this. Some drives record no command.
    pub fn is_of_other_action(&self, action: SanitizeAction) -> bool {
        self.command != 0 && self.command & 0b111 != action as u32
    }

    /// Whether its failure can be left without a Sanitize that works.
    pub fn was_unrestricted(&self) -> bool {
        self.command & 1 << 3 != 0
    }

    pub fn estimate(&self, action: SanitizeAction) -> Option<Duration> {
        let (seconds, passes) = match action {
            SanitizeAction::Overwrite => (self.estimates[0], ESTIMATED_PASSES),
            SanitizeAction::Block => (self.estimates[1], 1),
            SanitizeAction::Crypto => (self.estimates[2], 1),
        };
        let is_given = seconds != 0 && seconds != u32::MAX;
        is_given.then(|| Duration::from_secs(seconds.div_ceil(passes).into()))
    }
}
