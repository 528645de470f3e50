//! Commands, typed and as the registers that carry them (7.8 to 7.72).
//! That draft lacks AMAC, SANITIZE, INITIALIZE DEVICE PARAMETERS and FORMAT UNIT.

use super::{BLOCK, Sanitize, TaskFile};
use crate::wire::opal;

const LBA_MODE: u8 = 0x40;
const FORMAT_UNIT_FEATURE: u16 = 0x11;
const SMART_SIGNATURE: u64 = 0xC2_4F00;

/// The address width of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Width {
    Lba28,
    Lba48,
}

impl Width {
    /// The highest value that the address registers hold.
    pub fn max_lba(self) -> u64 {
        self.pick((1 << 28) - 1, (1 << 48) - 1)
    }

    fn pick<T>(self, narrow: T, wide: T) -> T {
        match self {
            Self::Lba28 => narrow,
            Self::Lba48 => wide,
        }
    }
}

/// The data that goes with a command, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    None,
    FromDrive(usize),
    ToDrive(usize),
}

impl Transfer {
    pub fn bytes(self) -> usize {
        match self {
            Self::None => 0,
            Self::FromDrive(bytes) | Self::ToDrive(bytes) => bytes,
        }
    }
}

/// A command that nullproof knows. Addresses are last LBAs, as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Identify,
    CheckPowerMode,
    Flush(Width),
    Read {
        width: Width,
        dma: bool,
        lba: u64,
        sectors: u32,
    },
    Write {
        width: Width,
        dma: bool,
        lba: u64,
        sectors: u32,
    },
    InitializeParameters {
        heads: u8,
        sectors_per_track: u8,
    },
    SmartReadData,
    SmartStatus,
    SetPassword,
    Unlock,
    ErasePrepare,
    EraseUnit,
    FreezeLock,
    DisablePassword,
    FormatUnit,
    ReadNativeMax(Width),
    SetMax {
        width: Width,
        last_lba: u64,
        persistent: bool,
    },
    DcoRestore,
    DcoFreeze,
    DcoIdentify,
    DcoSet,
    AmacGetNative,
    AmacSet {
        last_lba: u64,
    },
    AmacFreeze,
    Sanitize(Sanitize),
    /// An Opal packet for this ComID. No client's command is decoded as one.
    TrustedSend(u16),
    TrustedReceive(u16),
    /// Anything else, including a known opcode with the wrong feature or signature.
    Unknown(TaskFile),
}

impl Command {
    pub fn decode(task: TaskFile) -> Self {
        use Width::{Lba28, Lba48};
        let address = |width: Width| {
            width.max_lba() & (task.lba | width.pick(u64::from(task.device & 0x0F) << 24, 0))
        };
        let sectors = |width: Width| match width.pick(task.count & 0xFF, task.count) {
            0 => width.pick(1 << 8, 1 << 16),
            count => u32::from(count),
        };
        let read =
            |width, dma| Self::Read { width, dma, lba: address(width), sectors: sectors(width) };
        let write =
            |width, dma| Self::Write { width, dma, lba: address(width), sectors: sectors(width) };
        let set_max = |width| Self::SetMax {
            width,
            last_lba: address(width),
            persistent: task.count & 1 != 0,
        };
        let signed_for_smart = task.lba & 0xFF_FF00 == SMART_SIGNATURE;
        match (task.command, task.feature) {
            (0x20, _) => read(Lba28, false),
            (0x24, _) => read(Lba48, false),
            (0x25, _) => read(Lba48, true),
            (0x27, _) => Self::ReadNativeMax(Lba48),
            (0x30, _) => write(Lba28, false),
            (0x34, _) => write(Lba48, false),
            (0x35, _) => write(Lba48, true),
            (0x37, _) => set_max(Lba48),
            (0x78, 0) => Self::AmacGetNative,
            (0x78, 1) => Self::AmacSet { last_lba: address(Lba48) },
            (0x78, 2) => Self::AmacFreeze,
            (0x91, _) => Self::InitializeParameters {
                heads: (task.device & 0x0F) + 1,
                sectors_per_track: task.count as u8,
            },
            (0xB0, 0xD0) if signed_for_smart => Self::SmartReadData,
            (0xB0, 0xDA) if signed_for_smart => Self::SmartStatus,
            (0xB1, 0xC0) => Self::DcoRestore,
            (0xB1, 0xC1) => Self::DcoFreeze,
            (0xB1, 0xC2) => Self::DcoIdentify,
            (0xB1, 0xC3) => Self::DcoSet,
            (0xB4, _) => Sanitize::decode(&task).map_or(Self::Unknown(task), Self::Sanitize),
            (0xC8, _) => read(Lba28, true),
            (0xCA, _) => write(Lba28, true),
            (0xE5, _) => Self::CheckPowerMode,
            (0xE7, _) => Self::Flush(Lba28),
            (0xEA, _) => Self::Flush(Lba48),
            (0xEC, _) => Self::Identify,
            (0xF1, _) => Self::SetPassword,
            (0xF2, _) => Self::Unlock,
            (0xF3, _) => Self::ErasePrepare,
            (0xF4, _) => Self::EraseUnit,
            (0xF5, _) => Self::FreezeLock,
            (0xF6, _) => Self::DisablePassword,
            (0xF7, FORMAT_UNIT_FEATURE) => Self::FormatUnit,
            (0xF8, _) => Self::ReadNativeMax(Lba28),
            (0xF9, 0) => set_max(Lba28),
            _ => Self::Unknown(task),
        }
    }

    /// The registers to send. For a 28-bit command, address bits 27:24 are in `device`.
    pub fn encode(&self) -> TaskFile {
        let plain = |command, feature| TaskFile {
            command,
            feature,
            device: LBA_MODE,
            ..TaskFile::default()
        };
        let addressed = |command, width: Width, lba: u64, count: u32| TaskFile {
            count: width.pick(count & 0xFF, count) as u16,
            lba: width.pick(lba & 0xFF_FFFF, lba),
            device: LBA_MODE | width.pick((lba >> 24) as u8 & 0x0F, 0),
            ..plain(command, 0)
        };
        let trusted = |command, com_id: u16| TaskFile {
            count: (self.transfer(0).bytes() / BLOCK) as u16,
            lba: u64::from(com_id) << 8,
            ..plain(command, opal::PROTOCOL.into())
        };
        match *self {
            Self::Identify => TaskFile { count: 1, ..plain(0xEC, 0) },
            Self::CheckPowerMode => plain(0xE5, 0),
            Self::Flush(width) => plain(width.pick(0xE7, 0xEA), 0),
            Self::Read { width, dma, lba, sectors } => addressed(
                if dma { width.pick(0xC8, 0x25) } else { width.pick(0x20, 0x24) },
                width,
                lba,
                sectors,
            ),
            Self::Write { width, dma, lba, sectors } => addressed(
                if dma { width.pick(0xCA, 0x35) } else { width.pick(0x30, 0x34) },
                width,
                lba,
                sectors,
            ),
            Self::InitializeParameters { heads, sectors_per_track } => TaskFile {
                count: sectors_per_track.into(),
                device: heads.wrapping_sub(1) & 0x0F,
                ..plain(0x91, 0)
            },
            Self::SmartReadData => TaskFile { count: 1, lba: SMART_SIGNATURE, ..plain(0xB0, 0xD0) },
            Self::SmartStatus => TaskFile { lba: SMART_SIGNATURE, ..plain(0xB0, 0xDA) },
            Self::SetPassword => TaskFile { count: 1, ..plain(0xF1, 0) },
            Self::Unlock => TaskFile { count: 1, ..plain(0xF2, 0) },
            Self::ErasePrepare => plain(0xF3, 0),
            Self::EraseUnit => TaskFile { count: 1, ..plain(0xF4, 0) },
            Self::FreezeLock => plain(0xF5, 0),
            Self::DisablePassword => TaskFile { count: 1, ..plain(0xF6, 0) },
            Self::FormatUnit => plain(0xF7, FORMAT_UNIT_FEATURE),
            Self::ReadNativeMax(width) => plain(width.pick(0xF8, 0x27), 0),
            Self::SetMax { width, last_lba, persistent } => {
                addressed(width.pick(0xF9, 0x37), width, last_lba, persistent.into())
            }
            Self::DcoRestore => plain(0xB1, 0xC0),
            Self::DcoFreeze => plain(0xB1, 0xC1),
            Self::DcoIdentify => TaskFile { count: 1, ..plain(0xB1, 0xC2) },
            Self::DcoSet => TaskFile { count: 1, ..plain(0xB1, 0xC3) },
            Self::AmacGetNative => plain(0x78, 0),
            Self::AmacSet { last_lba } => TaskFile { lba: last_lba, ..plain(0x78, 1) },
            Self::AmacFreeze => plain(0x78, 2),
            Self::Sanitize(action) => {
                let (feature, count, lba) = action.encode();
                TaskFile { count, lba, ..plain(0xB4, feature) }
            }
            Self::TrustedSend(com_id) => trusted(0x5E, com_id),
            Self::TrustedReceive(com_id) => trusted(0x5C, com_id),
            Self::Unknown(task) => task,
        }
    }

    /// Decides the Extend bit, which a 48-bit command needs even when its upper bytes are zero.
    pub fn width(&self) -> Width {
        match *self {
            Self::Flush(width)
            | Self::Read { width, .. }
            | Self::Write { width, .. }
            | Self::ReadNativeMax(width)
            | Self::SetMax { width, .. } => width,
            Self::AmacGetNative | Self::AmacSet { .. } | Self::AmacFreeze | Self::Sanitize(_) => {
                Width::Lba48
            }
            _ => Width::Lba28,
        }
    }

    pub fn transfer(&self, sector_size: u32) -> Transfer {
        match *self {
            Self::Identify | Self::DcoIdentify | Self::SmartReadData => Transfer::FromDrive(BLOCK),
            Self::SetPassword
            | Self::Unlock
            | Self::EraseUnit
            | Self::DisablePassword
            | Self::DcoSet => Transfer::ToDrive(BLOCK),
            Self::Read { sectors, .. } => {
                Transfer::FromDrive(sectors as usize * sector_size as usize)
            }
            Self::Write { sectors, .. } => {
                Transfer::ToDrive(sectors as usize * sector_size as usize)
            }
            Self::TrustedSend(_) => Transfer::ToDrive(opal::SEND_BYTES),
            Self::TrustedReceive(_) => Transfer::FromDrive(opal::RECEIVE_BYTES),
            _ => Transfer::None,
        }
    }

    /// Whether it leaves the drive's state as it was, and so may pass a write blocker. SMART's
    /// commands may save its counters, and SANITIZE STATUS shares its opcode with the erases.
    pub fn only_reads(&self) -> bool {
        use Command::{AmacGetNative, DcoIdentify, Identify, Read, ReadNativeMax};
        matches!(self, Identify | Read { .. } | ReadNativeMax(_) | DcoIdentify | AmacGetNative)
    }

    /// Whether the command destroys the whole medium if the drive accepts it.
    pub fn erases(&self) -> bool {
        match self {
            Self::EraseUnit | Self::FormatUnit => true,
            Self::Sanitize(action) => action.erases(),
            _ => false,
        }
    }

    /// The name that the standard or the vendor's manual uses.
    pub fn name(&self) -> &'static str {
        match *self {
            Self::Identify => "IDENTIFY DEVICE",
            Self::CheckPowerMode => "CHECK POWER MODE",
            Self::Flush(width) => width.pick("FLUSH CACHE", "FLUSH CACHE EXT"),
            Self::Read { .. } => "READ",
            Self::Write { .. } => "WRITE",
            Self::InitializeParameters { .. } => "INITIALIZE DEVICE PARAMETERS",
            Self::SmartReadData => "SMART READ DATA",
            Self::SmartStatus => "SMART RETURN STATUS",
            Self::SetPassword => "SECURITY SET PASSWORD",
            Self::Unlock => "SECURITY UNLOCK",
            Self::ErasePrepare => "SECURITY ERASE PREPARE",
            Self::EraseUnit => "SECURITY ERASE UNIT",
            Self::FreezeLock => "SECURITY FREEZE LOCK",
            Self::DisablePassword => "SECURITY DISABLE PASSWORD",
            Self::FormatUnit => "FORMAT UNIT",
            Self::ReadNativeMax(width) => {
                width.pick("READ NATIVE MAX ADDRESS", "READ NATIVE MAX ADDRESS EXT")
            }
            Self::SetMax { width, .. } => width.pick("SET MAX ADDRESS", "SET MAX ADDRESS EXT"),
            Self::DcoRestore => "DEVICE CONFIGURATION RESTORE",
            Self::DcoFreeze => "DEVICE CONFIGURATION FREEZE LOCK",
            Self::DcoIdentify => "DEVICE CONFIGURATION IDENTIFY",
            Self::DcoSet => "DEVICE CONFIGURATION SET",
            Self::AmacGetNative => "GET NATIVE MAX ADDRESS EXT",
            Self::AmacSet { .. } => "SET ACCESSIBLE MAX ADDRESS EXT",
            Self::AmacFreeze => "FREEZE ACCESSIBLE MAX ADDRESS EXT",
            Self::Sanitize(action) => action.name(),
            Self::TrustedSend(_) => "TRUSTED SEND",
            Self::TrustedReceive(_) => "TRUSTED RECEIVE",
            Self::Unknown(_) => "unknown command",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_decoded_command_encodes_to_itself() {
        let mut rng = fastrand::Rng::with_seed(1);
        for command in 0..=255 {
            for feature in (0..=255).chain([0x100, 0xFFFF]) {
                let lba = rng.u64(..1 << 48);
                let task =
                    TaskFile { command, feature, count: rng.u16(..), lba, device: rng.u8(..) };
                let decoded = Command::decode(task);
                assert_eq!(Command::decode(decoded.encode()), decoded, "{task:?}");
            }
        }
    }

    #[test]
    fn a_28_bit_address_keeps_its_top_bits_in_the_device_register() {
        let task = Command::SetMax { width: Width::Lba28, last_lba: 0x0ABC_DEF1, persistent: true }
            .encode();
        assert_eq!(
            task,
            TaskFile { command: 0xF9, feature: 0, count: 1, lba: 0xBC_DEF1, device: 0x4A }
        );
    }

    #[test]
    fn a_count_of_zero_is_the_largest_transfer() {
        let transfer =
            |command| Command::decode(TaskFile { command, ..TaskFile::default() }).transfer(512);
        assert_eq!(transfer(0x20), Transfer::FromDrive(256 * 512));
        assert_eq!(transfer(0x25), Transfer::FromDrive(65536 * 512));
    }

    #[test]
    fn security_data_stays_512_bytes_on_4k_drives() {
        assert_eq!(Command::EraseUnit.transfer(4096), Transfer::ToDrive(512));
    }
}
