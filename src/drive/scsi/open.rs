//! Finds the SCSI drive behind a block device.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use super::transport::{Kernel, Transport};
use super::{Attachment, Drive, Failure, Link, Survey};
use crate::base::{Error, Result};
use crate::drive::ata::passthrough::{Adapter, Route, is_whole_scsi_disk};
use crate::drive::sysfs;
use crate::store::{Access, MediumId, Store, Sysfs};
use crate::sys::sg::{self, Data};
use crate::wire::scsi::{Command, Condition, Inquiry};

const READY_TIMEOUT: Duration = Duration::from_secs(60);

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
    probe(kernel, store, attachment, &remembered, access)
}

/// `remembered` is the kernel's copy of the Unit Serial Number page.
pub fn probe(
    transport: Box<dyn Transport>,
    store: &Arc<dyn Store>,
    attachment: Attachment,
    remembered: &[u8],
    access: Access,
) -> io::Result<Option<Drive>> {
    let origin = store.origin().clone();
    let drive = Drive::new(transport, store.clone(), origin, attachment, access);
    // The serial that the user confirms is the one that the kernel remembers.
    drive.check_serial(remembered)?;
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

/// Refuses a device that lies on a stopped SCSI disk, and gets no commands of its own. The kernel
/// starts only some disks again, and fails every transfer of the others.
pub fn check_started(store: &dyn Store) -> Result<()> {
    let media = store.origin().footprint.0.iter().filter_map(|region| match region.medium? {
        MediumId::Device(number) => is_whole_scsi_disk(number).then(|| Sysfs::of(number)),
        MediumId::File { .. } => None,
    });
    let is_stopped = |disk: &Sysfs| {
        let ask = |node| sg::send(&node, &Command::TestUnitReady.cdb(), Data::None, READY_TIMEOUT);
        let answer = File::open(disk.node()).and_then(ask).ok();
        answer.and_then(|it| Failure::check(&it).err()?.condition()) == Some(Condition::Stopped)
    };
    let Some(disk) = media.filter(|disk| !disk.is_on_usb()).find(is_stopped) else { return Ok(()) };
    let node = disk.node();
    let remedy = format!("start it with `sg_start --start {}`, and try again", node.display());
    Err(Error::refused(format!("the motor of {} is stopped", node.display()), remedy))
}

fn is_on_firewire(disk: &Sysfs) -> io::Result<bool> {
    Ok(sysfs::text(disk, "device/ieee1394_id")?.is_some())
}
