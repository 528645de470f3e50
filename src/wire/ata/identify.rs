//! The data of IDENTIFY DEVICE (7.16).

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::block::{BLOCK, checksum_holds, number, word};
use super::{Command, Sanitize, Width};

/// The state of the ATA Security feature set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Security {
    /// The drive has the feature set.
    pub supported: bool,
    /// A user password is set.
    pub enabled: bool,
    /// The drive serves no data until it is unlocked.
    pub locked: bool,
    /// Security commands abort until the next power cycle.
    pub frozen: bool,
    /// Five unlock attempts have failed since power-on.
    pub attempts_expired: bool,
    /// The level is Maximum: the master password erases but does not unlock.
    pub level_maximum: bool,
    /// The drive offers the enhanced erase.
    pub enhanced_erase: bool,
    /// The drive's estimate for a normal erase. At 510 or 65,534 it is a lower bound.
    pub erase_minutes: Option<u32>,
    /// The same for an enhanced erase.
    pub enhanced_erase_minutes: Option<u32>,
}

impl Security {
    /// One of the two estimates in words, such as "about 30 min". The largest value of each of
    /// the drive's two formats means only that the erase takes longer than the format can say.
    pub(crate) fn duration_in_words(minutes: u32) -> String {
        match minutes {
            510 | 65_534 => format!("over {} min", minutes - 2),
            _ => format!("about {minutes} min"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identify([u8; BLOCK]);

impl Identify {
    /// Fails, with the cause, on a block that cannot be a disk's answer.
    pub fn decode(block: &[u8; BLOCK]) -> Result<Self, &'static str> {
        if block.iter().all(|byte| *byte == block[0]) {
            Err("the IDENTIFY data is blank")
        } else if !checksum_holds(block) {
            Err("the IDENTIFY data has a wrong checksum")
        } else {
            Ok(Self(*block))
        }
    }

    pub fn as_bytes(&self) -> &[u8; BLOCK] {
        &self.0
    }

    /// The lines that `hdparm --Istdout` prints and `hdparm --Istdin` reads.
    pub fn to_hdparm_text(&self) -> Vec<String> {
        let words: Vec<_> = (0..BLOCK / 2).map(|at| format!("{:04x}", self.word(at))).collect();
        words.chunks(8).map(|line| line.join(" ")).collect()
    }

    pub fn word(&self, index: usize) -> u16 {
        word(&self.0, index)
    }

    fn bit(&self, index: usize, bit: u16) -> bool {
        self.word(index) >> bit & 1 != 0
    }

    /// Words 83, 84, 87, 106, 119 and 120 count only with 01 in their top bits.
    fn valid(&self, index: usize) -> bool {
        self.word(index) >> 14 == 1
    }

    fn text(&self, first: usize, words: usize) -> String {
        let bytes = (first..first + words).flat_map(|index| self.word(index).to_be_bytes());
        bytes.map(char::from).collect::<String>().trim_matches([' ', '\0']).to_owned()
    }

    pub fn serial(&self) -> String {
        self.text(10, 10)
    }

    pub fn firmware(&self) -> String {
        self.text(23, 4)
    }

    pub fn model(&self) -> String {
        self.text(27, 20)
    }

    /// The World Wide Name, spelled as Linux spells it.
    pub fn wwn(&self) -> Option<String> {
        let stated = [84, 87].into_iter().any(|index| self.valid(index) && self.bit(index, 8));
        let name = (108..112).fold(0, |name, index| name << 16 | u64::from(self.word(index)));
        // The first digit gives the format, so a name with nothing after it is a blank one.
        (stated && name << 4 != 0).then(|| format!("naa.{name:016x}"))
    }

    /// Whether both answers come from one drive, whatever its state and its limits.
    pub fn is_same_drive(&self, other: &Self) -> bool {
        let label = |it: &Self| (it.serial(), it.model(), it.sector_size());
        // A DCO can hide the WWN, so its absence on one side tells nothing.
        let names_differ = self.wwn().zip(other.wwn()).is_some_and(|(one, other)| one != other);
        label(self) == label(other) && !names_differ
    }

    pub fn has_dma(&self) -> bool {
        self.bit(49, 8)
    }

    /// Software settings preservation: a reset of the link does not lock the drive again.
    pub fn keeps_settings_over_reset(&self) -> bool {
        !matches!(self.word(76), 0 | 0xFFFF) && self.bit(79, 6)
    }

    pub fn smart_enabled(&self) -> bool {
        self.valid(83) && self.bit(82, 0) && self.bit(85, 0)
    }

    /// The command that empties the write cache, if the drive admits to one.
    pub fn flush_command(&self) -> Option<Command> {
        let has = |bit| self.valid(83) && self.bit(83, bit);
        let width = if has(13) { self.width() } else { Width::Lba28 };
        (has(12) || has(13)).then_some(Command::Flush(width))
    }

    pub fn width(&self) -> Width {
        if self.valid(83) && self.bit(83, 10) { Width::Lba48 } else { Width::Lba28 }
    }

    /// The count of sectors that the host can address now.
    pub fn sectors(&self) -> u64 {
        let wide = self.width() == Width::Lba48;
        [(wide && self.bit(69, 3), 230), (wide, 100)]
            .into_iter()
            .filter(|(in_use, _)| *in_use)
            .map(|(_, first)| number(&self.0, first, 4))
            .find(|sectors| *sectors != 0)
            .unwrap_or(number(&self.0, 60, 2))
    }

    pub fn sector_size(&self) -> u32 {
        if self.valid(106) && self.bit(106, 12) {
            (number(&self.0, 117, 2) as u32).saturating_mul(2)
        } else {
            512
        }
    }

    pub fn physical_sector_size(&self) -> u32 {
        let exponent = if self.valid(106) && self.bit(106, 13) { self.word(106) & 0x0F } else { 0 };
        self.sector_size().saturating_mul(1 << exponent)
    }

    /// The drive may be self-encrypting.
    pub fn has_trusted_computing(&self) -> bool {
        self.word(48) & 0xC001 == 0x4001
    }

    pub fn has_hpa(&self) -> bool {
        self.valid(83) && self.bit(82, 10)
    }

    pub fn has_dco(&self) -> bool {
        self.valid(83) && self.bit(83, 11)
    }

    pub fn has_amac(&self) -> bool {
        self.bit(86, 15) && self.valid(119) && self.bit(119, 8)
    }

    /// The command that gives this drive's native last LBA.
    pub fn native_max_query(&self) -> Command {
        if self.has_amac() { Command::AmacGetNative } else { Command::ReadNativeMax(self.width()) }
    }

    pub fn has_sanitize(&self, action: Sanitize) -> bool {
        self.bit(59, 12)
            && match action {
                Sanitize::Crypto => self.bit(59, 13),
                Sanitize::Overwrite { .. } => self.bit(59, 14),
                Sanitize::Block => self.bit(59, 15),
                Sanitize::Antifreeze => self.bit(59, 10),
                Sanitize::Status { .. } | Sanitize::Freeze => true,
            }
    }

    /// `None` if the drive does not say.
    pub fn rotational(&self) -> Option<bool> {
        match self.word(217) {
            1 => Some(false),
            0x401..=0xFFFE => Some(true),
            _ => None,
        }
    }

    pub fn master_identifier(&self) -> u16 {
        self.word(92)
    }

    pub fn security(&self) -> Security {
        if !self.bit(128, 0) {
            return Security::default();
        }
        Security {
            supported: true,
            enabled: self.bit(128, 1),
            locked: self.bit(128, 2),
            frozen: self.bit(128, 3),
            attempts_expired: self.bit(128, 4),
            enhanced_erase: self.bit(128, 5),
            level_maximum: self.bit(128, 8),
            erase_minutes: self.minutes(89),
            enhanced_erase_minutes: self.minutes(90),
        }
    }

    fn minutes(&self, index: usize) -> Option<u32> {
        let units = self.word(index) & if self.bit(index, 15) { 0x7FFF } else { 0xFF };
        (units != 0).then_some(2 * u32::from(units))
    }
}
