//! What a drive says of a namespace, and of everything else that it holds. Asking changes nothing.

use std::collections::BTreeSet;
use std::io;

use super::{Device, Link, NvmeDetails, Topology};
use crate::base::IoFault;
use crate::drive::{Disk, Health, HealthStatus, Protocol};
use crate::wire::nvme::{self, Command, Controller, HealthLog, Namespace};

const ENTRIES_PER_LIST: usize = 1024;
/// Far more namespaces than any drive has. This bounds the questions to one that talks nonsense.
const MAX_LISTS: usize = 8;

/// The drive's namespaces, as seen from one of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub topology: Topology,
    /// The others that are attached to some controller. Not all need have a block device here.
    pub attached: Vec<u32>,
    /// Those attached to none; `None` if the drive may have some, and does not list them.
    pub detached: Option<Vec<u32>>,
}

pub struct Survey {
    pub controller: Controller,
    pub layout: Layout,
    pub disk: Disk,
}

impl Survey {
    pub fn take(link: &mut Link, device: &Device) -> io::Result<Self> {
        let (controller, layout) = Layout::find(link, device)?;
        let health = link.ask(Command::HealthLog, HealthLog::decode)?;
        let format = device.identified.format;
        let details = NvmeDetails {
            namespace: Some(device.namespace),
            transport: Some(layout.topology.transport.clone()),
            metadata_bytes: format.metadata_bytes,
            protection_type: format.protection_type,
            other_namespaces: layout.attached.clone(),
            detached_namespaces: layout.detached.clone(),
            detached_bytes: match &layout.detached {
                Some(detached) => total_size(link, detached)?,
                None => None,
            },
            ..NvmeDetails::of_controller(&controller)
        };
        let known = Disk::of_origin(device.store().origin(), device.store().size());
        let disk = Disk {
            firmware: controller.firmware.clone(),
            // A namespace hides none of its own blocks.
            native_sectors: Some(known.visible_sectors),
            factory_sectors: Some(known.visible_sectors),
            protocol: Some(Protocol::Nvme),
            health: health.map(health_from),
            nvme: Some(details),
            ..known
        };
        Ok(Self { controller, layout, disk })
    }
}

impl Layout {
    /// Fails if the drive or the namespace is no longer the one that was opened.
    pub fn find(link: &mut Link, device: &Device) -> io::Result<(Controller, Self)> {
        let controller = link.demand(Command::IdentifyController, Controller::decode)?;
        if controller.serial != device.controller.serial {
            return Err(IoFault::Lost.error("the namespace was replaced by another drive's"));
        }
        link.check_namespace(device.namespace, &device.identified)?;
        let topology = link.transport.topology()?;
        let mut attached: BTreeSet<_> = topology.nodes.iter().map(|node| node.namespace).collect();
        let listed = match controller.lists_namespaces {
            true => list(link, |after| Command::ListActive { after })?,
            false => None,
        };
        attached.extend(listed.map_or_else(|| scan(link, &controller), Ok)?);
        let allocated = match controller.manages_namespaces {
            true => list(link, |after| Command::ListAllocated { after })?,
            false => Some(Vec::new()),
        };
        let is_listed = allocated.is_some() || controller.most_namespaces <= attached.len() as u32;
        let mut detached = Vec::new();
        for namespace in allocated.unwrap_or_default() {
            if attached.contains(&namespace) || is_attached(link, &controller, namespace)? {
                attached.insert(namespace);
            } else {
                detached.push(namespace);
            }
        }
        attached.remove(&device.namespace);
        let (attached, detached) = (attached.into_iter().collect(), is_listed.then_some(detached));
        Ok((controller, Self { topology, attached, detached }))
    }
}

/// A whole list of namespaces, or `None` if the drive gives none that makes sense.
fn list(link: &mut Link, from: fn(u32) -> Command) -> io::Result<Option<Vec<u32>>> {
    let mut all = Vec::new();
    for _ in 0..MAX_LISTS {
        let after = all.last().copied().unwrap_or(0);
        let Some(page) = link.ask(from(after), |data| nvme::namespace_list(data, after))? else {
            break;
        };
        all.extend(&page);
        if page.len() < ENTRIES_PER_LIST {
            return Ok(Some(all));
        }
    }
    Ok(None)
}

/// The active namespaces of a drive that does not list them. The kernel need not show them all.
fn scan(link: &mut Link, controller: &Controller) -> io::Result<Vec<u32>> {
    if controller.most_namespaces as usize > ENTRIES_PER_LIST * MAX_LISTS {
        return Err(IoFault::Unsupported.error("the drive does not list its namespaces"));
    }
    let mut active = Vec::new();
    for namespace in 1..=controller.most_namespaces {
        let identified = link.ask(Command::IdentifyNamespace(namespace), Namespace::decode)?;
        active.extend(identified.map(|_| namespace));
    }
    Ok(active)
}

/// Whether a namespace that this host does not see belongs to another host or virtual machine.
/// If the drive will not say, it does so wherever that is possible.
fn is_attached(link: &mut Link, controller: &Controller, namespace: u32) -> io::Result<bool> {
    let controllers = link.ask(Command::ListControllers(namespace), nvme::controller_list)?;
    Ok(controllers.map_or(controller.has_peers, |controllers| !controllers.is_empty()))
}

fn total_size(link: &mut Link, namespaces: &[u32]) -> io::Result<Option<u64>> {
    let mut total = 0u64;
    for &namespace in namespaces {
        match link.ask(Command::IdentifyAllocated(namespace), Namespace::decode)? {
            Some(identified) => total = total.saturating_add(identified.bytes()),
            None => return Ok(None),
        }
    }
    Ok(Some(total))
}

fn health_from(log: HealthLog) -> Health {
    let is_well = log.critical_warnings == 0;
    Health {
        status: Some(if is_well { HealthStatus::Ok } else { HealthStatus::Failing }),
        power_on_hours: Some(log.power_on_hours),
        wear_percent: Some(log.wear_percent.into()),
        media_errors: Some(log.media_errors),
        ..Health::default()
    }
}
