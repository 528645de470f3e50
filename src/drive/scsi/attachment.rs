//! What the kernel knows of the path to a SCSI disk.

use std::io;
use std::path::Path;

use rustix::thread::{CapabilitySet, capabilities};

use crate::drive::ata::passthrough::{Adapter, Route};
use crate::drive::sysfs;
use crate::store::{MediumId, Sysfs};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    /// The most bytes that one command can move.
    pub max_transfer: usize,
    /// It is reached over iSCSI, Fibre Channel or InfiniBand.
    pub on_fabric: bool,
    /// A RAID controller's driver says that it is a volume.
    pub is_raid_volume: bool,
    /// The kernel lets this process send any command, SANITIZE included.
    pub privileged: bool,
    /// The other disks that are logical units of the same device, with their paths.
    pub other_units: Vec<(MediumId, String)>,
}

impl Attachment {
    pub fn of(disk: &Sysfs, max_transfer: usize) -> io::Result<Self> {
        let is_fabric_link = |folder: &Path| {
            let name = folder.file_name().unwrap_or_default().to_string_lossy();
            // Only the hosts of SRP, the protocol of InfiniBand storage, have a "dgid".
            let is_srp_host = folder.join("scsi_host").join(&*name).join("dgid").exists();
            name.starts_with("session") || name.starts_with("rport-") || is_srp_host
        };
        let raid_level = sysfs::text(disk, "device/raid_level")?;
        let mut other_units = Vec::new();
        for other in sysfs::scsi_disks_beside(disk)? {
            if other.scsi_target() == disk.scsi_target()
                && let Some(number) = sysfs::number(&other)?
            {
                other_units.push((MediumId::Device(number), other.node().display().to_string()));
            }
        }
        Ok(Self {
            max_transfer,
            on_fabric: disk.folder().ancestors().any(is_fabric_link),
            is_raid_volume: raid_level.is_some_and(|level| level.starts_with("RAID"))
                || is_megaraid_volume(disk),
            privileged: is_privileged(),
            other_units,
        })
    }
}

/// That driver gives no RAID level. It has plain drives on channels 0 and 1, and volumes above.
fn is_megaraid_volume(disk: &Sysfs) -> bool {
    let address = Sysfs::at(disk.folder().join("device")).name();
    let channel = address.split(':').nth(1).and_then(|it| it.parse::<u32>().ok());
    Adapter::of(disk).route == Route::Controller("megaraid_sas".into()) && channel >= Some(2)
}

/// If the kernel does not say, its answer to each command has to tell.
fn is_privileged() -> bool {
    let needed = CapabilitySet::SYS_RAWIO | CapabilitySet::SYS_ADMIN;
    capabilities(None).ok().is_none_or(|held| held.effective.contains(needed))
}
