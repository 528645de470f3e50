//! Image formats, and the files that make up a disk.

use std::fmt;

use clap::ValueEnum;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The format of an image file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// The file's bytes are the disk's bytes.
    Raw,
    /// QEMU's copy-on-write format.
    Qcow2,
    /// VMware's format: one file, or a descriptor with extent files.
    Vmdk,
    /// The older format of Hyper-V and Virtual PC, which QEMU calls vpc.
    #[value(alias = "vpc")]
    Vhd,
    /// Hyper-V's format.
    Vhdx,
    /// VirtualBox's format.
    Vdi,
    /// QEMU's former enhanced disk format.
    Qed,
    /// The format of Parallels Desktop and Virtuozzo.
    Parallels,
    /// Expert Witness evidence, E01 or Ex01, named by its first segment. It is never written.
    #[value(alias = "e01", alias = "ex01")]
    Ewf,
    /// A raw image in segments, named by the first. It is never written.
    Split,
    /// An image that `create --encrypt` made. It is recognised by its label.
    Encrypted,
}

impl Format {
    /// Whether it is only ever read.
    pub(crate) fn is_evidence(self) -> bool {
        matches!(self, Self::Ewf | Self::Split)
    }

    /// The name of QEMU's driver.
    pub(crate) fn in_qemu(self) -> String {
        if self == Self::Vhd { "vpc".into() } else { self.to_string() }
    }

    pub(crate) fn from_qemu(driver: &[u8]) -> Option<Self> {
        let is_qemus = |format: &&Self| !format.is_evidence() && **format != Self::Encrypted;
        let known = Self::value_variants().iter().filter(is_qemus);
        known.copied().find(|format| format.in_qemu().as_bytes() == driver)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// One file of a disk image.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DiskFile {
    /// Its canonical path.
    pub path: String,
    /// What it is to the disk.
    pub role: FileRole,
    /// Its length; `null` if it could not be opened.
    pub bytes: Option<u64>,
    /// The names of its internal snapshots, up to 100.
    #[serde(default)]
    pub snapshots: Vec<String>,
    /// How many other hard links lead to it.
    #[serde(default)]
    pub other_links: u64,
}

/// What a file is to a disk image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FileRole {
    /// The file that was named.
    Image,
    /// An extent or a data file, which holds part of the disk and is erased with it.
    Data,
    /// A backing file, which shows through and is erased only when it is named.
    Backing,
}
