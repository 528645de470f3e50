//! What the kernel says of a disk, and of the way to it.

use std::collections::BTreeMap;
use std::fs;

use serde::{Deserialize, Serialize};

use crate::drive::ata::passthrough::{Adapter, Route, is_whole_scsi_disk};
use crate::drive::nvme::Topology;
use crate::drive::scsi::Attachment;
use crate::store::{Kind, Origin, Store, Sysfs};

/// None of these holds a unique name.
const ATTRIBUTES: [&str; 18] = [
    "ro",
    "removable",
    "nsid",
    "queue/logical_block_size",
    "queue/physical_block_size",
    "queue/rotational",
    "queue/zoned",
    "queue/max_hw_sectors_kb",
    "queue/max_segments",
    "queue/discard_granularity",
    "queue/write_cache",
    "device/vendor",
    "device/model",
    "device/rev",
    "device/firmware_rev",
    "device/type",
    "device/state",
    "device/raid_level",
];

#[derive(Serialize, Deserialize)]
pub struct KernelFacts {
    pub release: String,
    pub kind: Kind,
    pub model: String,
    pub serial: String,
    pub wwn: Option<String>,
    pub bytes: u64,
    pub sector_size: u32,
    pub physical_sector_size: u32,
    pub rotational: Option<bool>,
    /// Files of the disk's folder in sysfs.
    pub attributes: BTreeMap<String, String>,
    /// From the disk up: each driver, with the product codes of a PCI or USB device.
    pub drivers: Vec<String>,
    /// Only for a whole SCSI disk, which an ATA drive is too.
    pub scsi: Option<ScsiFacts>,
    pub nvme: Option<NvmeFacts>,
}

#[derive(Serialize, Deserialize)]
pub struct ScsiFacts {
    pub route: Route,
    pub max_transfer: usize,
    pub on_fabric: bool,
    pub is_raid_volume: bool,
    pub privileged: bool,
    pub other_units: u64,
}

#[derive(Serialize, Deserialize)]
pub struct NvmeFacts {
    pub transport: String,
    /// The namespace of each of the drive's block devices.
    pub namespaces: Vec<u32>,
}

impl KernelFacts {
    pub fn of(store: &dyn Store) -> Self {
        let Origin { kind, sector_size, physical_sector_size, rotational, .. } = *store.origin();
        let Origin { model, serial, wwn, .. } = store.origin().clone();
        let disk = store.origin().sysfs();
        let attribute = |name: &&str| Some((name.to_string(), disk.as_ref()?.text(name)?));
        Self {
            release: rustix::system::uname().release().to_string_lossy().into(),
            kind,
            model,
            serial,
            wwn,
            bytes: store.size(),
            sector_size,
            physical_sector_size,
            rotational,
            attributes: ATTRIBUTES.iter().filter_map(attribute).collect(),
            drivers: disk.as_ref().map(drivers).unwrap_or_default(),
            scsi: disk.as_ref().and_then(scsi),
            nvme: disk.as_ref().and_then(nvme),
        }
    }
}

fn drivers(disk: &Sysfs) -> Vec<String> {
    let driver = |folder: &std::path::Path| {
        let name = fs::read_link(folder.join("driver")).ok()?.file_name()?.display().to_string();
        let alias = Sysfs::at(folder.into()).text("modalias");
        let codes = alias.filter(|it| it.starts_with("pci:") || it.starts_with("usb:"));
        Some(codes.map_or(name.clone(), |codes| format!("{name} {codes}")))
    };
    disk.folder().ancestors().filter_map(driver).collect()
}

fn scsi(disk: &Sysfs) -> Option<ScsiFacts> {
    disk.number().filter(|&number| is_whole_scsi_disk(number))?;
    let Adapter { route, max_transfer } = Adapter::of(disk);
    let Attachment { on_fabric, is_raid_volume, privileged, other_units, .. } =
        Attachment::of(disk, max_transfer).unwrap_or_default();
    let other_units = other_units.len() as u64;
    Some(ScsiFacts { route, max_transfer, on_fabric, is_raid_volume, privileged, other_units })
}

fn nvme(disk: &Sysfs) -> Option<NvmeFacts> {
    let Topology { nodes, transport } = Topology::of(disk).ok()??;
    Some(NvmeFacts { transport, namespaces: nodes.iter().map(|node| node.namespace).collect() })
}
