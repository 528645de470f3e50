//! Opens a target and finds its sanitizer.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::Sanitizer;
use super::ata::{Ata, BlockLayerOnly};
use super::host::Host;
use super::luks::Luks;
use super::nvme::{Nvme, OutOfReach};
use super::scsi::Scsi;
use crate::base::{Obstacle, Result};
use crate::drive::Disk;
use crate::drive::ata::{Drive, passthrough};
use crate::drive::nvme::{self, Opened};
use crate::drive::scsi;
use crate::emulate;
use crate::store::{self, Access, Format, Kind, MediumId, Store};

#[derive(Clone)]
pub struct OpenDisk {
    pub sanitizer: Arc<dyn Sanitizer>,
    /// The disk as clients that speak ATA see it: the real drive, or one emulated over its store.
    pub ata: Arc<dyn Drive>,
}

impl OpenDisk {
    pub fn of_ata(drive: Arc<dyn Drive>) -> Self {
        Self { sanitizer: Arc::new(Ata::new(drive.clone())), ata: drive }
    }

    /// An image is an ATA disk. Any other store is overwritten by the host.
    pub fn of_store(store: Arc<dyn Store>, access: Access) -> Result<Self> {
        let ata = emulate::ata::open(store.clone(), access)?;
        Ok(match store.origin().kind {
            Kind::Image => Self::of_ata(ata),
            _ => Self { sanitizer: Arc::new(Host::new(store)), ata },
        })
    }

    pub fn of_nvme(device: nvme::Device, access: Access) -> Result<Self> {
        let ata = emulate::ata::over_device(device.node.clone(), access)?;
        Ok(Self { sanitizer: Arc::new(Nvme(device)), ata })
    }

    fn wrapped(self, wrap: impl FnOnce(Arc<dyn Sanitizer>) -> Arc<dyn Sanitizer>) -> Self {
        Self { sanitizer: wrap(self.sanitizer), ..self }
    }

    /// What a block device says of itself, for `drive::inventory::list`. It changes nothing.
    pub fn describe_device(node: &Path) -> Result<Disk> {
        open(node.as_os_str(), Some(Format::Raw), Access::Inspect)?.sanitizer.describe()
    }
}

/// Opens an image, a block device or an NBD URI, and locks it as `access` demands.
pub fn open(target: &OsStr, format: Option<Format>, access: Access) -> Result<OpenDisk> {
    open_among(target, format, access, &[])
}

/// [`open`], where the user has also `named` these files, in which an image may keep its data.
pub fn open_among(
    target: &OsStr,
    format: Option<Format>,
    access: Access,
    named: &[MediumId],
) -> Result<OpenDisk> {
    let store = store::open_among(target, format, access, named)?;
    let disk = match nvme::open(&store, access)? {
        Opened::Namespace(device) => OpenDisk::of_nvme(*device, access)?,
        Opened::Forbidden(all_paths) => {
            if access == Access::Erase {
                let location = &store.origin().location;
                tracing::warn!("without CAP_SYS_ADMIN, {location} can only be overwritten");
            }
            let sanitizer = OutOfReach::forbidden(Arc::new(Host::new(all_paths)), Vec::new());
            OpenDisk { sanitizer, ata: emulate::ata::open(store, access)? }
        }
        Opened::NotNvme => open_other(store, access)?.wrapped(OutOfReach::if_on_usb),
    };
    Ok(disk.wrapped(Luks::around))
}

fn open_other(store: Arc<dyn Store>, access: Access) -> Result<OpenDisk> {
    match passthrough::open(&store, access) {
        Ok(Some(drive)) => Ok(OpenDisk::of_ata(drive)),
        Ok(None) => match scsi::open(&store, access)? {
            Some(drive) => Ok(OpenDisk {
                sanitizer: Arc::new(Scsi(drive)),
                ata: emulate::ata::over_device(store, access)?,
            }),
            None => OpenDisk::of_store(store, access),
        },
        Err(why) if why.obstacle() == Some(Obstacle::Bridge) => Ok(OpenDisk {
            sanitizer: Arc::new(BlockLayerOnly::new(store.clone(), why)),
            ata: emulate::ata::open(store, access)?,
        }),
        Err(refusal) => Err(refusal),
    }
}
