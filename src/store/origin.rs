//! What a target is, and where its bytes live.

use std::collections::BTreeSet;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::device::sysfs::Sysfs;
use super::{DiskFile, Footprint, Format, Likeness, MediumId};

/// What a target is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// A drive that takes ATA commands through the kernel.
    Ata,
    /// Any other block device.
    Block,
    /// A file.
    Image,
    /// A remote NBD export.
    Nbd,
}

/// The hashes of its disk that an imager put into an evidence file, in hexadecimal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StoredHashes {
    /// The MD5, if there is one.
    pub md5: Option<String>,
    /// The SHA-1, if there is one.
    pub sha1: Option<String>,
}

impl StoredHashes {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// Where a store's bytes live.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub kind: Kind,
    /// The canonical path or the URI.
    pub location: String,
    /// The canonical path of an image file.
    pub image: Option<PathBuf>,
    /// The file or device, under any of its names. `None` for a remote export.
    pub medium: Option<MediumId>,
    pub format: Option<Format>,
    pub model: String,
    /// At most 20 ASCII characters, the same under every name of this medium, across restarts
    /// and erases. Two media can share one, so only `footprint` tells them apart.
    pub serial: String,
    /// The serials of the other media whose bytes show through this one, at any depth: backing
    /// files, a loop device's file, a partition's disk, the members of a mapped device.
    pub beneath: Vec<String>,
    /// The serials of the partitions that the kernel showed when it was opened.
    pub partitions: Vec<String>,
    pub footprint: Footprint,
    /// The World Wide Name, NGUID or EUI, where the medium has one.
    pub wwn: Option<String>,
    /// The files of an image.
    pub files: Vec<DiskFile>,
    pub stored_hashes: StoredHashes,
    pub sector_size: u32,
    pub physical_sector_size: u32,
    pub rotational: Option<bool>,
    /// The kernel or the server shows it as write-protected.
    pub is_protected: bool,
}

impl Origin {
    /// A medium with 512-byte sectors that is no file or device of this machine.
    pub fn elsewhere(kind: Kind, location: String, model: &str, serial: String) -> Self {
        Self {
            kind,
            location,
            image: None,
            medium: None,
            format: None,
            model: model.into(),
            beneath: Vec::new(),
            partitions: Vec::new(),
            footprint: Footprint::of_serial(&serial),
            wwn: None,
            files: Vec::new(),
            stored_hashes: StoredHashes::default(),
            serial,
            sector_size: 512,
            physical_sector_size: 512,
            rotational: None,
            is_protected: false,
        }
    }

    /// The serials of the other media that hold its bytes.
    pub fn lies_on(&self) -> Vec<String> {
        let mut serials = self.footprint.0.iter().map(|region| &region.identity.serial);
        let own = serials.next();
        let others: BTreeSet<_> = serials.filter(|serial| Some(*serial) != own).collect();
        others.into_iter().cloned().collect()
    }

    /// Whether the two targets share any bytes.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.footprint.overlaps(&other.footprint, Likeness::Same)
    }

    /// Whether its sectors are its bytes as they lie, with no container or cipher between.
    pub fn is_plain_bytes(&self) -> bool {
        self.format.is_none_or(|format| format == Format::Raw)
    }

    /// What the kernel knows of it, if it is a block device.
    pub fn sysfs(&self) -> Option<Sysfs> {
        let Some(MediumId::Device(number)) = self.medium else { return None };
        Some(Sysfs::of(number))
    }

    /// Whether it is a host-managed zoned device, which refuses writes out of order.
    pub fn is_zoned(&self) -> bool {
        let zoned = self.sysfs().and_then(|device| device.disk().text("queue/zoned"));
        zoned.is_some_and(|it| it == "host-managed")
    }

    /// Whether the serial may stay the same when another medium takes this one's place.
    pub fn is_known_only_by_address(&self) -> bool {
        let mut serials = self.beneath.iter().chain([&self.serial]);
        self.kind == Kind::Nbd
            || self.kind == Kind::Block && serials.any(|serial| serial.starts_with("DEV-"))
    }
}
