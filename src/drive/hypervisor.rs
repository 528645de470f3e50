//! Tells a hypervisor's disk from a drive, whatever protocol it imitates.

use crate::store::Origin;

/// How the models of virtual disks begin. SCSI disks have a list of their own, with their vendors.
#[rustfmt::skip]
const MODELS: [&str; 11] = [
    "QEMU ", "VBOX ", "ORCL-VBOX", "VMware ", "Virtual HD", "Virtual Disk", "MSFT NVMe Accelerator",
    "Amazon Elastic Block Store", "nvme_card", "bhyve", "Parallels ",
];
/// How the kernel names the disks that exist only in guests.
const DRIVERS: [&str; 2] = ["vd", "xvd"];

pub fn serves(origin: &Origin) -> bool {
    let Some(device) = origin.sysfs() else { return false };
    let model = origin.model.to_lowercase();
    MODELS.iter().any(|start| model.starts_with(&start.to_lowercase()))
        || DRIVERS.iter().any(|start| device.name().starts_with(start))
}
