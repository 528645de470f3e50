//! For `--require-serials`: refuses a disk for which the manifest's serial is not enough.

use std::collections::BTreeSet;

use super::{Batch, Item};
use crate::base::{Error, Result};
use crate::drive::Disk;
use crate::store::{MediumId, Sysfs, serial_of_port};

pub fn sift(batch: &mut Batch) {
    let namespaces = batch.plans().filter_map(|(_, plan)| plan.disk.nvme.clone());
    let planned = namespaces.filter_map(|it| Some((it.drive_serial, it.namespace?))).collect();
    batch.sift(|item| {
        let Some(plan) = &item.proposal else { return Ok(()) };
        check_is_its_own(item, &plan.disk.serial)?;
        check_is_whole_drive(&plan.disk, &planned)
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
fn check_is_whole_drive(disk: &Disk, planned: &BTreeSet<(String, u32)>) -> Result<()> {
    let Some(own) = &disk.nvme else { return Ok(()) };
    let is_missing = |number: &&u32| !planned.contains(&(own.drive_serial.clone(), **number));
    let Some(missing) = own.other_namespaces.iter().find(is_missing) else { return Ok(()) };
    Err(Error::refused(
        format!("the erase would leave out namespace {missing} of the same drive"),
        "give each namespace a row, with the serial that `nullproof list` shows for it",
    ))
}
