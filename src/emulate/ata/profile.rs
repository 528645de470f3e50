//! What differs between the emulated models.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::base::units::MIB;
use crate::wire::ata::Width;

const GB: u64 = 1_000_000_000;
/// The pace behind the estimate of a model whose manual lists no times.
const BYTES_PER_MINUTE: u64 = 60 * 150 * MIB;
/// Capacity, the digits for it in the model name, and minutes for one pass.
const TRAVELSTARS: [(u64, &str, u64); 6] = [
    (20 * GB, "20", 14),
    (30 * GB, "30", 22),
    (40 * GB, "40", 26),
    (60 * GB, "60", 40),
    (80 * GB, "80", 52),
    (100 * GB, "10", 64),
];
const DK23S: [(u64, &str, u64); 3] =
    [(15 * GB / 2, "75", 10), (15 * GB, "15", 18), (30 * GB, "30", 36)];

/// The drive that an image behaves as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Profile {
    /// Follows the standard; has enhanced erase and SANITIZE
    #[default]
    Generic,
    /// Hitachi Travelstar 5K100; has FORMAT UNIT (F7h)
    #[serde(rename = "travelstar-5k100")]
    #[value(name = "travelstar-5k100")]
    Travelstar5k100,
    /// WD Ultrastar HC310; its erase covers a DCO area
    UltrastarHc310,
    /// Hitachi DK23EA; 28-bit addresses only
    Dk23ea,
    /// A Toshiba 2.5-inch drive of 2005
    #[serde(rename = "toshiba-2005")]
    #[value(name = "toshiba-2005")]
    Toshiba2005,
}

/// What F4h makes of bit 1 of its control word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Enhanced {
    Supported,
    Aborts,
    /// The bit is reserved, so the erase is a normal one.
    Ignored,
}

pub(super) struct Behaviour {
    pub width: Width,
    pub enhanced: Enhanced,
    pub sanitize: bool,
    pub format_unit: bool,
    pub erase_covers_dco: bool,
    /// F1h skips a master identifier of 0 or FFFFh instead of aborting.
    pub tolerates_bad_identifier: bool,
    pub serial_ata: bool,
    /// The newest standard claimed, as a bit of IDENTIFY word 80.
    pub standard: u16,
    pub rpm: Option<u16>,
    pub least_physical_sector: u32,
}

impl Profile {
    pub(super) fn behaviour(self) -> Behaviour {
        let parallel = Behaviour {
            width: Width::Lba48,
            enhanced: Enhanced::Aborts,
            sanitize: false,
            format_unit: false,
            erase_covers_dco: false,
            tolerates_bad_identifier: false,
            serial_ata: false,
            standard: 6,
            rpm: Some(4200),
            least_physical_sector: 512,
        };
        let serial = Behaviour { serial_ata: true, standard: 10, ..parallel };
        match self {
            Self::Generic => {
                Behaviour { enhanced: Enhanced::Supported, sanitize: true, rpm: None, ..serial }
            }
            Self::Travelstar5k100 => Behaviour {
                enhanced: Enhanced::Ignored,
                format_unit: true,
                rpm: Some(5400),
                ..parallel
            },
            Self::UltrastarHc310 => Behaviour {
                erase_covers_dco: true,
                tolerates_bad_identifier: true,
                rpm: Some(7200),
                least_physical_sector: 4096,
                ..serial
            },
            Self::Dk23ea => Behaviour { width: Width::Lba28, standard: 5, ..parallel },
            Self::Toshiba2005 => parallel,
        }
    }

    /// The name and erase minutes of the family's smallest member that holds `bytes`.
    pub(super) fn model(self, bytes: u64) -> (String, u64) {
        let member = |family: &[(u64, &'static str, u64)]| {
            let fitting = family.iter().find(|(capacity, ..)| bytes <= *capacity);
            let (_, digits, minutes) = *fitting.unwrap_or(&family[family.len() - 1]);
            (digits, minutes)
        };
        let estimate = bytes.div_ceil(BYTES_PER_MINUTE);
        match self {
            Self::Generic => ("nullproof generic".into(), estimate),
            Self::Travelstar5k100 => {
                let (digits, minutes) = member(&TRAVELSTARS);
                (format!("HTS5410{digits}G9AT00"), minutes)
            }
            Self::UltrastarHc310 => ("HGST HUS726T4TALE6L4".into(), estimate),
            Self::Dk23ea => {
                let (digits, minutes) = member(&DK23S);
                (format!("HITACHI_DK23EA-{digits}"), minutes)
            }
            Self::Toshiba2005 => ("TOSHIBA MK1031GAS".into(), estimate),
        }
    }
}

impl std::fmt::Display for Profile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}
