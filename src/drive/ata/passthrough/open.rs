//! Finds the ATA drive behind a block device.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::adapter::{self, Adapter};
use super::kernel::Kernel;
use super::probe::probe;
use crate::base::{Error, Obstacle, Result};
use crate::drive::ata::Drive;
use crate::drive::inventory::in_use;
use crate::store::{Access, Store, Sysfs};
use crate::wire::ata::Identify;

/// The ATA drive behind `store`, or `None` if there is none. A refusal for the obstacle `Bridge`
/// means that pass-through is unusable, and the block layer may still work.
///
/// The caller should then drop `store`: while it is open, a drive that the kernel attaches anew
/// cannot get its old name back.
pub fn open(store: &Arc<dyn Store>, access: Access) -> Result<Option<Arc<dyn Drive>>> {
    let Some(device) = store.device() else { return Ok(None) };
    let origin = store.origin().clone();
    let unusable = |error: io::Error| {
        let cause = format!("cannot use {}: {error}", origin.location);
        Error::refused(cause, "check that the device is still attached, and /sys is mounted")
    };
    let number = device.metadata().map_err(unusable)?.rdev();
    if !adapter::is_whole_scsi_disk(number) {
        return Ok(None);
    }
    if access == Access::Inspect && is_being_changed(device) {
        return Err(in_use(origin.location.as_ref()));
    }
    let disk = Sysfs::of(number);
    let adapter = Adapter::of(&disk);
    let kernel = Kernel::new(store.clone(), disk.clone(), access).map_err(unusable)?;
    match probe(Box::new(kernel), &adapter, origin, access) {
        Err(why) if why.obstacle() == Some(Obstacle::Bridge) && has_hollow_ata_page(&disk) => {
            Ok(None)
        }
        probed => Ok(probed?.map(|drive| Arc::new(drive) as _)),
    }
}

/// Some SCSI disks list the ATA Information page with no ATA drive behind it. A controller that
/// only blocks pass-through has the drive's IDENTIFY data there, with the disk's own size.
fn has_hollow_ata_page(disk: &Sysfs) -> bool {
    const IDENTIFY_AT: usize = 60;
    let Some(page) = disk.bytes("device/vpd_pg89") else { return false };
    let identify = page.get(IDENTIFY_AT..).and_then(|it| Identify::decode(it.first_chunk()?).ok());
    let stated = identify.map(|it| it.sectors().saturating_mul(it.sector_size().into()));
    // A controller may keep the end of a drive for itself.
    let is_its_own = |bytes: u64| (bytes / 2..=bytes).contains(&disk.size_bytes());
    disk.text("device/vendor").is_some_and(|it| it != "ATA") && !stated.is_some_and(is_its_own)
}

/// A command from an onlooker could part a pair of commands, or time out and reset the drive.
fn is_being_changed(device: &File) -> bool {
    let locked = device.try_lock_shared().is_err();
    // Closing the device unlocks it too, so a failure here only prolongs the lock.
    let _ = device.unlock();
    locked
}
