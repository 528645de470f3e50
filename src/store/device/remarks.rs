//! What sysfs shows that makes a disk's names, or an overwrite of it, less sure.

use super::claim::shown;
use super::sysfs::Sysfs;
use super::{identity, paths};
use crate::finding::DeviceLimit;

/// `is_asked` if the drive itself has told its names.
pub fn of_names(disk: &Sysfs, is_asked: bool) -> Option<DeviceLimit> {
    if disk.is_on_usb() {
        return (!is_asked).then_some(DeviceLimit::NamedByBridge);
    }
    let (name, paths) = (identity::wwn(disk)?, paths::other_disks(disk));
    let is_namesake = |other: &Sysfs| {
        other != disk
            && !paths.contains(other)
            && other.flag("hidden") != Some(true)
            && identity::wwn(other).as_ref() == Some(&name)
    };
    let namesake = Sysfs::disks().into_iter().find(is_namesake)?;
    Some(DeviceLimit::SharedWwn(shown(&namesake.node())))
}

/// The block layer shows only host-managed disks as zoned.
pub fn of_zones(disk: &Sysfs) -> Option<DeviceLimit> {
    let model = disk.entries("device/scsi_disk").first()?.text("zoned_cap")?;
    ["host-aware", "drive-managed"].contains(&&*model).then_some(DeviceLimit::Shingled(model))
}
