//! One open NVMe namespace.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::pass_through::{PassThrough, Terms};
use super::transport::Kernel;
use super::{Link, Topology, Transport};
use crate::base::{Error, IoFault, Result};
use crate::store::{self, Access, Blocks, Format, MediumId, Store, Sysfs};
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
    /// The block device, or pass-through where that cannot show every byte.
    pub sectors: Arc<dyn Store>,
    /// The block device that was named.
    pub node: Arc<dyn Store>,
    /// The namespace's other block devices, claimed so that nothing uses it through them.
    other_paths: Vec<Arc<dyn Store>>,
    pass_through: Arc<PassThrough>,
}

pub enum Opened {
    /// Not a whole NVMe namespace. A partition takes commands too, but they reach its neighbours.
    NotNvme,
    /// A namespace to which this process may send no commands, with its other block devices.
    Forbidden(Vec<Arc<dyn Store>>),
    Namespace(Box<Device>),
}

pub fn open(node: &Arc<dyn Store>, access: Access) -> Result<Opened> {
    let Some(file) = node.device() else { return Ok(Opened::NotNvme) };
    let unusable = |error: io::Error| {
        let cause = format!("cannot use {}: {error}", node.origin().location);
        Error::refused(cause, "check that the drive is still attached, and see `dmesg`")
    };
    let number = file.metadata().map_err(unusable)?.rdev();
    let sysfs = Sysfs::of(number);
    let Some(topology) = Topology::of(&sysfs) else { return Ok(Opened::NotNvme) };
    let other_paths = (topology.other_paths(MediumId::Device(number)))
        .map(|other| store::open(other.path.as_os_str(), Some(Format::Raw), access))
        .collect::<Result<_>>()?;
    let namespace = sys::nvme::namespace_of(file).map_err(unusable)?;
    let kib = sysfs.text("queue/max_hw_sectors_kb").and_then(|text| text.parse::<usize>().ok());
    let max_transfer = kib.map_or(0, |kib| kib.saturating_mul(1024)).min(LONGEST_TRANSFER);
    let transport = Arc::new(Kernel { device: file.try_clone().map_err(unusable)?, sysfs });
    // Newer kernels let anyone identify a drive, but only an administrator read its logs.
    let opened = (Link::new(&*transport).ask(Command::HealthLog, |_| Some(())))
        .and_then(|_| Device::new(transport, namespace, node.clone(), max_transfer, access));
    match opened {
        Ok(device) => Ok(Opened::Namespace(Box::new(Device { other_paths, ..device }))),
        Err(error) if IoFault::of(&error) == IoFault::Shut => Ok(Opened::Forbidden(other_paths)),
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
        let terms = Terms { protection_bytes, max_transfer, writable: access.writes() };
        let pass_through = Arc::new(PassThrough::new(
            transport.clone(),
            (namespace, &identified),
            node.origin(),
            terms,
        ));
        let shows_all = format.metadata_bytes == 0
            && node.size() == identified.bytes()
            && node.origin().sector_size == format.data_bytes;
        let sectors = if shows_all { node.clone() } else { pass_through.clone() };
        let other_paths = Vec::new();
        Ok(Self {
            transport,
            namespace,
            controller,
            identified,
            sectors,
            node,
            other_paths,
            pass_through,
        })
    }

    /// Every block device of the namespace.
    pub fn nodes(&self) -> impl Iterator<Item = &Arc<dyn Store>> {
        [&self.node].into_iter().chain(&self.other_paths)
    }

    /// Flushes by the drive's own command. A failure of the block device's flush would be final,
    /// although a drive that a failed Sanitize has shut flushes again after a good one.
    pub fn drop_caches(&self) -> io::Result<()> {
        self.nodes().try_for_each(|node| node.drop_page_caches())?;
        if self.controller.has_write_cache {
            return self.pass_through.flush();
        }
        Ok(())
    }

    /// Reads one block for the status alone, which the block layer does not pass on.
    pub fn probe(&self, lba: u64) -> io::Result<Status> {
        self.pass_through.probe(lba)
    }
}
