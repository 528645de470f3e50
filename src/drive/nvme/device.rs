//! One open NVMe namespace.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::forbidden::Forbidden;
use super::pass_through::{PassThrough, Terms};
use super::transport::Kernel;
use super::{Link, Node, Topology, Transport};
use crate::base::{Error, IoFault, Result};
use crate::drive::store::DriveStore;
use crate::drive::sysfs::{self, incomplete};
use crate::store::{self, Access, Format, MediumId, Store, Sysfs};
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
    let Some(topology) = Topology::of(&sysfs).map_err(unusable)? else {
        let is_unlisted = sysfs::number(&sysfs).map_err(unusable)?.is_none();
        if is_unlisted && access != Access::Inspect && sys::nvme::namespace_of(file).is_ok() {
            return Err(unusable(incomplete("the drive's namespaces")));
        }
        return Ok(Opened::NotNvme);
    };
    let other_paths =
        topology.other_paths(MediumId::Device(number)).map(|other| claim(other, access));
    let paths = [Ok(node.clone())].into_iter().chain(other_paths).collect::<Result<Vec<_>>>()?;
    // Now that they are open, their numbers cannot pass to another drive.
    if paths.len() > 1 && Topology::of(&sysfs).map_err(unusable)? != Some(topology) {
        return Err(unusable(io::Error::other("its paths changed while they were being opened")));
    }
    let namespace = sys::nvme::namespace_of(file).map_err(unusable)?;
    let kib = sysfs.text("queue/max_hw_sectors_kb").and_then(|text| text.parse::<usize>().ok());
    let max_transfer = kib.map_or(0, |kib| kib.saturating_mul(1024)).min(LONGEST_TRANSFER);
    let (device, only_reads) = (file.try_clone().map_err(unusable)?, access == Access::Evidence);
    let transport = Arc::new(Kernel { device, sysfs, only_reads });
    // Newer kernels let anyone identify a drive, but only an administrator read its logs.
    let opened = (Link::new(&*transport).ask(Command::HealthLog, |_| Some(()))).and_then(|_| {
        Device::new(transport, namespace, node.clone(), paths.clone(), max_transfer, access)
    });
    match opened {
        Ok(device) => Ok(Opened::Namespace(Box::new(device))),
        Err(error) if IoFault::of(&error) == IoFault::Shut => {
            let forbidden = Forbidden { node: node.clone(), paths };
            Ok(Opened::Forbidden(Arc::new(DriveStore::over(forbidden, access))))
        }
        Err(error) => Err(unusable(error)),
    }
}

/// Claims a further block device of the namespace, so that nothing uses the namespace through it.
fn claim(path: &Node, access: Access) -> Result<Arc<dyn Store>> {
    let astray = || {
        let cause =
            format!("{path} does not lead to the device that the kernel knows by that name");
        Error::refused(cause, "mount devtmpfs on /dev, or make the node anew")
    };
    // Before, so that no other disk is locked, and after, for what was opened.
    if MediumId::at(&path.path).is_some_and(|medium| medium != path.medium) {
        return Err(astray());
    }
    let store = store::open(path.path.as_os_str(), Some(Format::Raw), access)?;
    if store.origin().medium == Some(path.medium) { Ok(store) } else { Err(astray()) }
}

impl Device {
    /// `paths` are all the block devices of the namespace, `node` included.
    pub fn new(
        transport: Arc<dyn Transport>,
        namespace: u32,
        node: Arc<dyn Store>,
        paths: Vec<Arc<dyn Store>>,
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
            PassThrough::new(transport.clone(), (namespace, &identified), &node, paths, terms);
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
