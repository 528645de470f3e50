use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::nvme::NvmeDetails;
use super::{Health, hypervisor};
use crate::base::{Error, Obstacle, Result, text};
use crate::finding::{Part, Unreached};
use crate::store::device::identity;
use crate::store::{DiskFile, Format, Kind, Origin, StoredHashes};
use crate::wire::ata::{Identify, Security};

/// The command set that a drive answers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Protocol {
    /// ATA, on a real or an emulated drive.
    Ata,
    /// NVM Express.
    Nvme,
    /// SCSI or SAS.
    Scsi,
    /// Embedded MMC, with its boot and general-purpose areas.
    Mmc,
}

/// A disk's identity, capacities and security state at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Disk {
    /// What the target is.
    pub kind: Kind,
    /// Its canonical path or URI.
    pub location: String,
    /// The format of an image.
    pub format: Option<Format>,
    /// The host played the firmware's part.
    pub emulated: bool,
    /// The profile that an image was given with `emulate`.
    pub profile: Option<String>,
    /// The model that the drive reports.
    pub model: String,
    /// The serial that the drive reports, or one derived from an image's or device's identity.
    pub serial: String,
    /// The firmware revision; empty if there is no drive to ask.
    pub firmware: String,
    /// Whether the medium spins, if known.
    pub rotational: Option<bool>,
    /// Bytes in a logical sector.
    pub sector_size: u32,
    /// Bytes in a physical sector.
    pub physical_sector_size: u32,
    /// Sectors that a host can address.
    pub visible_sectors: u64,
    /// Sectors up to Native MAX, which includes an HPA; `null` if unknown.
    pub native_sectors: Option<u64>,
    /// Sectors including a DCO area; `null` if unknown.
    pub factory_sectors: Option<u64>,
    /// The ATA security state.
    pub security: Security,
    /// The command set that it was asked in; `null` if it takes no drive commands.
    #[serde(default)]
    pub protocol: Option<Protocol>,
    /// Its World Wide Name, NGUID or EUI, where it has one.
    #[serde(default)]
    pub wwn: Option<String>,
    /// The serial of its USB device: a stick's own, or an enclosure's. Only for a disk on USB.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usb_serial: Option<String>,
    /// What a real drive says of its own condition.
    #[serde(default)]
    pub health: Option<Health>,
    /// It is a volume of a storage array, a RAID controller or a hypervisor, and not one drive.
    #[serde(default)]
    pub volume: bool,
    /// The files of an image.
    #[serde(default)]
    pub files: Vec<DiskFile>,
    /// The serials of the other media that hold its bytes: a partition's disk, or an image's extents.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lies_on: Vec<String>,
    /// The name under which a server had it; only for a served disk.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub served_as: Option<String>,
    /// The kernel or the server shows it as write-protected, or the run treated it as evidence.
    #[serde(default)]
    pub read_only: bool,
    /// The parts of the disk that the run did not reach, or that the planned one would not.
    #[serde(default)]
    pub unreached: Vec<Unreached>,
    /// The hashes of the disk that an evidence file holds; only where it has any.
    #[serde(default, skip_serializing_if = "StoredHashes::is_empty")]
    pub stored_hashes: StoredHashes,
    /// The namespace and what else its drive holds; only on an NVMe drive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nvme: Option<NvmeDetails>,
}

pub fn usb_serial(origin: &Origin) -> Option<String> {
    identity::usb_serial(&origin.sysfs()?.disk())
}

impl Disk {
    /// Refuses unless `typed` is this disk's serial, as it is or as it is shown.
    pub(crate) fn confirm(&self, typed: &str) -> Result<()> {
        let is = |serial: &str| typed.trim().eq_ignore_ascii_case(serial.trim());
        if is(&self.serial) || is(&text::printable(&self.serial)) {
            return Ok(());
        }
        Err(Error::refused(
            format!("{typed:?} is not the serial of {}", self.location),
            "check that this is the disk you mean; `nullproof inspect` shows its serial",
        )
        .because(Obstacle::NotConfirmed))
    }

    /// Its capacity with any hidden area that is known, which is what its label gives.
    pub(crate) fn whole_bytes(&self) -> u64 {
        let largest = self.factory_sectors.max(self.native_sectors).unwrap_or(0);
        largest.max(self.visible_sectors).saturating_mul(self.sector_size.into())
    }

    /// An image, device or export that has no drive of its own, real or made with `emulate`.
    pub(crate) fn is_plain(&self) -> bool {
        self.emulated && self.profile.is_none()
    }

    /// Whether no physical medium stands behind the drive's answers, as far as they show. A
    /// guest sees a hypervisor's disk, nullproof's included, as a real one.
    pub(crate) fn is_virtual(&self) -> bool {
        let identity = format!("{} {}", self.model, self.firmware).to_lowercase();
        self.emulated
            || self.volume
            || ["emulated", "qemu", "vbox", "vmware", "virtual"]
                .iter()
                .any(|name| identity.contains(name))
    }

    /// Whether an overwrite is known to leave the old data in other blocks.
    pub(crate) fn keeps_old_blocks(&self) -> bool {
        self.unreached.iter().any(|it| it.is(Part::OldBlocks))
    }

    /// A device or an export that could be asked nothing, so that its hidden areas are unknown.
    pub(crate) fn takes_no_commands(&self) -> bool {
        self.protocol.is_none() && !self.emulated && self.kind != Kind::Ata
    }

    /// What the host alone knows of a medium of `bytes` bytes.
    pub(crate) fn of_origin(origin: &Origin, bytes: u64) -> Self {
        let volume = hypervisor::serves(origin);
        Self {
            kind: origin.kind,
            location: origin.location.clone(),
            format: origin.format,
            emulated: false,
            profile: None,
            model: origin.model.clone(),
            serial: origin.serial.clone(),
            firmware: String::new(),
            rotational: origin.rotational.filter(|_| !volume),
            sector_size: origin.sector_size,
            physical_sector_size: origin.physical_sector_size,
            visible_sectors: bytes.div_ceil(origin.sector_size.into()),
            native_sectors: None,
            factory_sectors: None,
            security: Security::default(),
            protocol: None,
            wwn: origin.wwn.clone(),
            usb_serial: usb_serial(origin),
            health: None,
            volume,
            files: origin.files.clone(),
            lies_on: origin.lies_on(),
            served_as: None,
            read_only: origin.is_protected,
            unreached: Vec::new(),
            stored_hashes: origin.stored_hashes.clone(),
            nvme: None,
        }
    }

    /// What IDENTIFY alone tells. Hidden capacity is unknown unless the drive cannot have any.
    pub(crate) fn from_identify(identify: &Identify, location: String) -> Self {
        let visible_sectors = identify.sectors();
        let native_sectors =
            (!identify.has_hpa() && !identify.has_amac()).then_some(visible_sectors);
        Self {
            kind: Kind::Ata,
            location,
            format: None,
            emulated: false,
            profile: None,
            model: identify.model(),
            serial: identify.serial(),
            firmware: identify.firmware(),
            rotational: identify.rotational(),
            sector_size: identify.sector_size(),
            physical_sector_size: identify.physical_sector_size(),
            visible_sectors,
            native_sectors,
            factory_sectors: native_sectors.filter(|_| !identify.has_dco()),
            security: identify.security(),
            protocol: Some(Protocol::Ata),
            wwn: None,
            usb_serial: None,
            health: None,
            volume: false,
            files: Vec::new(),
            lies_on: Vec::new(),
            served_as: None,
            read_only: false,
            unreached: Vec::new(),
            stored_hashes: StoredHashes::default(),
            nvme: None,
        }
    }
}
