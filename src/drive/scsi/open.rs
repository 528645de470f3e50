//! Finds the SCSI drive behind a block device.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::transport::Kernel;
use super::{Attachment, Drive, Link, Survey};
use crate::base::{Error, Result};
use crate::drive::ata::passthrough::{Adapter, Route, is_whole_scsi_disk};
use crate::drive::sysfs;
use crate::store::{Access, Store, Sysfs};
use crate::wire::scsi::{Command, Inquiry};

/// `None` unless `store` is all of a fixed SCSI disk. It must be known not to be an ATA drive.
pub fn open(store: &Arc<dyn Store>, access: Access) -> Result<Option<Drive>> {
    find(store, access).map_err(|error| {
        let cause = format!("cannot use {}: {error}", store.origin().location);
        Error::refused(
            cause,
            "check its cable, its power, the kernel's log, and that /sys is mounted",
        )
    })
}

fn find(store: &Arc<dyn Store>, access: Access) -> io::Result<Option<Drive>> {
    let Some(device) = store.device() else { return Ok(None) };
    let number = device.metadata()?.rdev();
    let sysfs = Sysfs::of(number);
    let adapter = Adapter::of(&sysfs);
    // Memory sticks and bridges hang on pages and commands that they do not know.
    if !is_whole_scsi_disk(number) || adapter.route == Route::Usb || is_on_firewire(&sysfs)? {
        return Ok(None);
    }
    let attachment = match Attachment::of(&sysfs, adapter.max_transfer) {
        // An onlooker erases nothing, and can do without sysfs.
        Err(_) if access == Access::Inspect => Attachment::default(),
        attachment => attachment?,
    };
    let remembered = sysfs::bytes(&sysfs, "device/vpd_pg80")?.unwrap_or_default();
    let kernel = Box::new(Kernel { device: device.try_clone()?, sysfs });
    let origin = store.origin().clone();
    let drive = Drive::new(kernel, store.clone(), origin, attachment, access);
    // The serial that the user confirms is the one that the kernel remembers.
    drive.check_serial(&remembered)?;
    let mut link = Link::new(&drive);
    let data = link.run(&Command::Inquiry).map_err(|failure| failure.of("INQUIRY"))?;
    if !Inquiry::decode(&data).is_some_and(|inquiry| inquiry.is_disk && !inquiry.removable) {
        return Ok(None);
    }
    // An onlooker reads no sectors, and surveys the drive anyway.
    if access != Access::Inspect {
        Survey::take(&mut link)?;
    }
    Ok(Some(drive))
}

fn is_on_firewire(disk: &Sysfs) -> io::Result<bool> {
    Ok(sysfs::text(disk, "device/ieee1394_id")?.is_some())
}
