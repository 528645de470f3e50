//! The methods: which one `auto` picks, which drives can run it, and what it earns.

use std::fmt;

use clap::ValueEnum;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Category, Performer};
use crate::ata::{Command, Identify, Sanitize};
use crate::base::{Error, Result};
use crate::drive::{Disk, Traits};

const OVERWRITE_INSTEAD: &str = "use --method overwrite, which writes zeros from the host and misses spare and reallocated sectors";

/// How to erase.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// The strongest erase that a real drive offers; `security` on anything else.
    #[default]
    Auto,
    /// SECURITY ERASE UNIT (F4h).
    Security,
    /// SECURITY ERASE UNIT in enhanced mode, which also covers reallocated sectors.
    SecurityEnhanced,
    /// FORMAT UNIT (F7h), on the few models that have it.
    FormatUnit,
    /// Zeros written by the host.
    Overwrite,
    /// SANITIZE with one pass of zeros.
    SanitizeOverwrite,
    /// SANITIZE by erasing the flash blocks.
    SanitizeBlock,
    /// SANITIZE by changing the encryption key.
    SanitizeCrypto,
}

impl Method {
    /// The erasing command; `None` if the host writes.
    pub(crate) fn command(self) -> Option<Command> {
        match self {
            Self::Auto | Self::Security | Self::SecurityEnhanced => Some(Command::EraseUnit),
            Self::FormatUnit => Some(Command::FormatUnit),
            Self::Overwrite => None,
            Self::SanitizeOverwrite => Some(Command::Sanitize(Sanitize::Overwrite {
                pattern: 0,
                passes: 1,
                invert: false,
            })),
            Self::SanitizeBlock => Some(Command::Sanitize(Sanitize::Block)),
            Self::SanitizeCrypto => Some(Command::Sanitize(Sanitize::Crypto)),
        }
    }

    pub(crate) fn uses_password(self) -> bool {
        self.command() == Some(Command::EraseUnit)
    }

    pub(crate) fn may_leave_random(self) -> bool {
        matches!(self, Self::SecurityEnhanced | Self::SanitizeBlock | Self::SanitizeCrypto)
    }

    /// Settles `auto` by what the drive offers, whatever state it is in. It never picks a key
    /// change, whose result cannot be read back, or a host overwrite.
    pub(crate) fn choose(self, identify: &Identify, traits: &Traits) -> Self {
        if self != Self::Auto {
            return self;
        }
        let sanitize = if identify.rotational() == Some(false) {
            Self::SanitizeBlock
        } else {
            Self::SanitizeOverwrite
        };
        let strongest = [sanitize, Self::SecurityEnhanced]
            .into_iter()
            .find(|method| method.offered(identify, traits));
        strongest.filter(|_| !traits.emulated).unwrap_or(Self::Security)
    }

    fn offered(self, identify: &Identify, traits: &Traits) -> bool {
        match self.command() {
            None => true,
            Some(Command::FormatUnit) => traits.format_unit,
            Some(Command::Sanitize(action)) => identify.has_sanitize(action),
            Some(_) if self == Self::SecurityEnhanced => identify.security().enhanced_erase,
            Some(_) => identify.security().supported,
        }
    }

    /// Refuses a method that this drive lacks, or cannot run in its present state.
    pub(crate) fn check(self, identify: &Identify, traits: &Traits) -> Result<()> {
        if !self.offered(identify, traits) {
            let lack = match self {
                Self::Security => "the drive does not support the ATA Security feature set".into(),
                Self::FormatUnit => "this model is not known to have FORMAT UNIT (F7h)".into(),
                _ => format!("the drive does not support {self}"),
            };
            let firmware = Self::value_variants()
                .iter()
                .filter(|m| !matches!(m, Self::Auto | Self::Overwrite));
            let others: Vec<_> =
                firmware.filter(|m| m.offered(identify, traits)).map(Self::to_string).collect();
            let first = if others.is_empty() {
                String::new()
            } else {
                format!("choose one of {}, or ", others.join(", "))
            };
            return Err(Error::refused(lack, format!("{first}{OVERWRITE_INSTEAD}")));
        }
        if identify.security().frozen && (self.uses_password() || self == Self::FormatUnit) {
            let thaw = if traits.emulated {
                "power-cycle it in a server, or run `nullproof emulate` without --frozen"
            } else {
                "unplug and replug its power while the machine runs, or suspend to RAM and wake, or turn the freeze off in the firmware setup"
            };
            return Err(Error::refused(
                "the drive's security is frozen",
                format!("{thaw}; or {OVERWRITE_INSTEAD}"),
            ));
        }
        Ok(())
    }

    /// The drive's own estimate.
    pub(crate) fn minutes(self, disk: &Disk) -> Option<u32> {
        match self {
            _ if disk.emulated => None,
            Self::Security | Self::FormatUnit => disk.security.erase_minutes,
            Self::SecurityEnhanced => disk.security.enhanced_erase_minutes,
            _ => None,
        }
    }

    pub(crate) fn performer(self, disk: &Disk) -> Performer {
        if disk.emulated || self == Self::Overwrite { Performer::Host } else { Performer::Firmware }
    }

    /// What a run that passed earns. Where the standards disagree, this is the lower category.
    pub(crate) fn category(self, disk: &Disk) -> Category {
        let purges = match self {
            Self::SecurityEnhanced | Self::SanitizeOverwrite => disk.rotational == Some(true),
            Self::SanitizeBlock | Self::SanitizeCrypto => true,
            _ => false,
        };
        if purges && !disk.is_virtual() { Category::Purge } else { Category::Clear }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
