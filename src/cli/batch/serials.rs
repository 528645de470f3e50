//! For `--require-serials`: refuses a disk for which the manifest's serial is not enough.

use super::{Batch, Item};
use crate::base::{Error, Result};
use crate::drive::nvme::{NvmeDetails, namespaces};
use crate::store::{MediumId, Sysfs, serial_of_port};

pub fn sift(batch: &mut Batch) {
    let planned: Vec<_> = batch.plans().filter_map(|(_, plan)| plan.disk.nvme.clone()).collect();
    batch.sift(|item| {
        let Some(plan) = &item.proposal else { return Ok(()) };
        check_is_its_own(item, &plan.disk.serial)?;
        plan.disk.nvme.iter().try_for_each(|own| check_is_whole_drive(own, &planned))
    });
}

fn check_is_its_own(item: &Item, serial: &str) -> Result<()> {
    match item.medium() {
        Some(MediumId::Device(number)) if serial == serial_of_port(&Sysfs::of(number)) => {
            Err(Error::refused(
                format!("it tells no serial, and {serial} fits any disk of its size in that port"),
                "choose it by hand, in the full-screen view or by its device name",
            ))
        }
        _ => Ok(()),
    }
}

/// The first namespace has the serial on the label, so whoever names that means the whole drive.
fn check_is_whole_drive(own: &NvmeDetails, planned: &[NvmeDetails]) -> Result<()> {
    let is_planned = |number: u32| {
        planned.iter().any(|it| it.drive_serial == own.drive_serial && it.namespace == Some(number))
    };
    let missing: Vec<_> =
        own.other_namespaces.iter().copied().filter(|&number| !is_planned(number)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(Error::refused(
        format!("the erase would leave out {} of the same drive", namespaces(&missing)),
        "give each namespace a row, with the serial that `nullproof list` shows for it",
    ))
}
