//! One open NVMe namespace.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::forbidden::Forbidden;
use super::pass_through::{PassThrough, Terms};
use super::transport::Kernel;
use super::{Link, Topology, Transport};
use crate::base::{Error, IoFault, Result};
use crate::drive::store::DriveStore;
use crate::drive::sysfs::{self, incomplete};
use crate::store::{Access, Store, Sysfs};
use crate::sys;
use crate::wire::nvme::{self, Command, Controller, Namespace, Status};

/// Longer pass-through commands may need more segments than a controller takes.
const LONGEST_TRANSFER: usize = 128 << 10;
/// With a guard of 16 bits, the only kind before NVMe 2.0.
const USUAL_PROTECTION_BYTES: u16 = 8;

pub struct Device {
    pub transport: Arc<dyn Transport>,
    pub namespace: u32,
    /// The controller and the namespace as they were when it was opened.
    pub controller: Controller,
    pub identified: Namespace,
    /// The block device that was named.
    pub node: Arc<dyn Store>,
    sectors: DriveStore<PassThrough>,
}

pub enum Opened {
    /// Not a whole NVMe namespace. A partition takes commands too, but they reach its neighbours.
    NotNvme,
    /// A namespace to which this process may send no commands.
    Forbidden(Arc<dyn Store>),
    Namespace(Box<Device>),
}

pub fn open(node: &Arc<dyn Store>, access: Access) -> Result<Opened> {
    let Some(file) = node.device() else { return Ok(Opened::NotNvme) };
    let unusable = |error: io::Error| {
        let cause = format!("cannot use {}: {error}", node.origin().location);
        Error::refused(cause, "check that the drive is attached and /sys is mounted; see `dmesg`")
    };
    let number = file.metadata().map_err(unusable)?.rdev();
    let sysfs = Sysfs::of(number);
    if Topology::of(&sysfs).map_err(unusable)?.is_none() {
        let is_unlisted = sysfs::number(&sysfs).map_err(unusable)?.is_none();
        if is_unlisted && access != Access::Inspect && sys::nvme::namespace_of(file).is_ok() {
            return Err(unusable(incomplete("the drive's namespaces")));
        }
        return Ok(Opened::NotNvme);
    }
    let namespace = sys::nvme::namespace_of(file).map_err(unusable)?;
    let kib = sysfs.text("queue/max_hw_sectors_kb").and_then(|text| text.parse::<usize>().ok());
    let max_transfer = kib.map_or(0, |kib| kib.saturating_mul(1024)).min(LONGEST_TRANSFER);
    let (device, only_reads) = (file.try_clone().map_err(unusable)?, access == Access::Evidence);
    let transport = Arc::new(Kernel { device, sysfs, only_reads });
    // Newer kernels let anyone identify a drive, but only an administrator read its logs.
    let opened = (Link::new(&*transport).ask(Command::HealthLog, |_| Some(())))
        .and_then(|_| Device::new(transport, namespace, node.clone(), max_transfer, access));
    match opened {
        Ok(device) => Ok(Opened::Namespace(Box::new(device))),
        Err(error) if IoFault::of(&error) == IoFault::Shut => {
            let forbidden = Forbidden { node: node.clone() };
            Ok(Opened::Forbidden(Arc::new(DriveStore::over(forbidden, access))))
        }
        Err(error) => Err(unusable(error)),
    }
}

impl Device {
    pub fn new(
        transport: Arc<dyn Transport>,
        namespace: u32,
        node: Arc<dyn Store>,
        max_transfer: usize,
        access: Access,
    ) -> io::Result<Self> {
        let mut link = Link::new(&*transport);
        let controller = link.demand(Command::IdentifyController, Controller::decode)?;
        let identified = link.demand(Command::IdentifyNamespace(namespace), Namespace::decode)?;
        let format = identified.format;
        let protection_bytes = match (format.protection_type, format.metadata_bytes) {
            (0, _) => 0,
            (_, ..=USUAL_PROTECTION_BYTES) => USUAL_PROTECTION_BYTES,
            _ => {
                let decode = |data: &[u8]| nvme::protection_bytes(data, format.index);
                let stated = link.ask(Command::IdentifyProtection(namespace), decode)?;
                stated.unwrap_or(USUAL_PROTECTION_BYTES)
            }
        };
        let terms =
            Terms { protection_bytes, max_transfer, has_write_cache: controller.has_write_cache };
        let pass_through =
            PassThrough::new(transport.clone(), (namespace, &identified), &node, terms);
        let sectors = DriveStore::over(pass_through, access);
        Ok(Self { transport, namespace, controller, identified, node, sectors })
    }

    /// All sectors of the namespace, each with its metadata.
    pub fn store(&self) -> &dyn Store {
        &self.sectors
    }

    pub fn is_evidence(&self) -> bool {
        self.sectors.access == Access::Evidence
    }

    /// Reads one block for the status alone, which the block layer does not pass on.
    pub fn probe(&self, lba: u64) -> io::Result<Status> {
        self.sectors.probe(lba)
    }
}
