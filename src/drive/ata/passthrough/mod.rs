//! A real drive, reached through SG_IO and ATA PASS-THROUGH.
//!
//! Sectors travel the same way as commands. The kernel's block layer stops at the capacity that
//! it has cached and answers from the page cache, so nothing here reads or writes through it.

mod adapter;
mod device;
mod media;
mod probe;
#[cfg(test)]
mod tests;
mod translator;
mod transport;

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::Drive;
use crate::base::{Error, Result};
use crate::store::{Access, Store, Sysfs};
use transport::Kernel;

/// The ATA drive behind `store`, or `None` if there is none.
pub fn open(store: &Arc<dyn Store>, access: Access) -> Result<Option<Arc<dyn Drive>>> {
    let Some(device) = store.device() else { return Ok(None) };
    let origin = store.origin().clone();
    let unusable = |error: io::Error| {
        Error::refused(
            format!("cannot use {}: {error}", store.origin().location),
            "check that the device is still attached",
        )
    };
    let number = device.metadata().map_err(unusable)?.rdev();
    if !adapter::is_whole_scsi_disk(number) {
        return Ok(None);
    }
    if access == Access::Inspect && is_being_changed(device) {
        return Err(Error::refused(
            format!("another program has locked {}, and may be erasing it", origin.location),
            "wait for it to finish; if it is a nullproof server, ask that with --control",
        ));
    }
    let kernel = Kernel { device: device.try_clone().map_err(unusable)?, store: store.clone() };
    let adapter = adapter::Adapter::of(&Sysfs::of(number));
    let drive = probe::probe(Box::new(kernel), &adapter, origin, access)?;
    Ok(drive.map(|drive| Arc::new(drive) as _))
}

/// A command from an onlooker could part a pair of commands, or time out and reset the drive.
fn is_being_changed(device: &File) -> bool {
    let locked = matches!(device.try_lock_shared(), Err(std::fs::TryLockError::WouldBlock));
    // Closing the device unlocks it too, so a failure here only prolongs the lock.
    let _ = device.unlock();
    locked
}
