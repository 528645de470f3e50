//! The names of the methods, and of what they do and earn.

use std::fmt;

use clap::ValueEnum;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How to erase.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// The strongest erase that a real drive offers; `disk-key` on an encrypted image, `security` on
    /// any other, else `overwrite`.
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
    /// NVMe Format NVM with a user data erase.
    NvmeFormat,
    /// NVMe Format NVM with a change of the encryption key.
    NvmeFormatCrypto,
    /// A full SCSI FORMAT UNIT.
    ScsiFormat,
    /// Zeros over a LUKS volume's headers and key slots; the ciphertext stays.
    LuksKeys,
    /// Destroys the key of a disk that `create --encrypt` made, and leaves it empty under a new one.
    DiskKey,
}

/// What physically happens to the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Technique {
    /// A fill is written over it.
    Overwrite,
    /// The drive is told to erase itself, and does not say how it does that.
    FirmwareErase,
    /// The drive erases its flash blocks.
    BlockErase,
    /// The key that it was encrypted with is destroyed.
    CryptoErase,
}

/// Who wrote over the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Performer {
    /// The drive itself.
    Firmware,
    /// nullproof, directly or as an emulated drive.
    Host,
}

/// A sanitization category of NIST SP 800-88.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    JsonSchema,
    ValueEnum,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Category {
    /// Protects against recovery through the disk's ordinary interface.
    Clear,
    /// Meant to protect against recovery in a laboratory.
    Purge,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl fmt::Display for Category {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl fmt::Display for Technique {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Overwrite => "overwrite",
            Self::FirmwareErase => "firmware-erase",
            Self::BlockErase => "block-erase",
            Self::CryptoErase => "crypto-erase",
        })
    }
}
