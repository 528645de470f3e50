//! `--once`: no disk is erased that an erase was begun on before. Only a pass on what is surely
//! this disk lets it count as done.

use std::path::{Path, PathBuf};

use super::earlier::{EarlierErase, erases_of};
use super::serial;
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::job::StateDir;
use crate::job::journal::Journal;
use crate::report::{Signed, Verdict};
use crate::sanitize::Offer;
use crate::store::{Origin, footprint_at};

const BY_HAND: &str = "if it is to be erased, do that without --once";

pub fn check_is_first(
    state: &StateDir,
    folders: &[PathBuf],
    origin: &Origin,
    offer: &Offer,
    disk: &Disk,
) -> Result<()> {
    // First the journal, which keeps an erase until the history has it.
    let journal = Journal::load(state, origin, disk)?;
    if journal.unfinished.is_some() {
        return Err(not_passed(disk, "its last erase never ended"));
    }
    if journal.quarantined {
        let why = "the last erase of it, or of a part of it, did not pass";
        return Err(not_passed(disk, why).because(Obstacle::Quarantined));
    }
    let erases = |serial| erases_of(state, folders, serial).map_err(|it| unknown(disk, it.cause()));
    let (of_parts, own): (Vec<_>, Vec<_>) =
        erases(&disk.serial)?.into_iter().partition(|erase| erase.was_of_a_part);
    for erase in own.iter().rev() {
        if !was_of_a_twin(erase, disk).map_err(|it| unknown(disk, it.cause()))? {
            return Err(after(erase, offer, origin, disk));
        }
    }
    if let Some(EarlierErase { location, .. }) = of_parts.last() {
        let cause =
            format!("{} shares bytes with {location}, which was erased before", disk.serial);
        return Err(Error::refused(cause, BY_HAND));
    }
    // Two parts of a medium may lie apart, unless one of them is all of it.
    let beneath = origin.footprint.0.iter().map(|it| (&it.identity.serial, it.is_all_of_medium()));
    let partitions = origin.partitions.iter().map(|serial| (serial, true));
    for (other, is_all) in beneath.chain(partitions).filter(|(it, _)| **it != disk.serial) {
        if erases(other)?.iter().any(|erase| is_all || !erase.was_of_a_part) {
            let cause =
                format!("{} shares bytes with {other}, which was erased before", disk.serial);
            return Err(Error::refused(cause, BY_HAND));
        }
    }
    Ok(())
}

/// Only a World Wide Name shows for sure that two disks with one serial are two.
pub fn was_of_a_twin(erase: &EarlierErase, disk: &Disk) -> Result<bool> {
    let Some(own) = &disk.wwn else { return Ok(false) };
    Ok(Signed::read(&erase.report)?.report.disk.wwn.is_some_and(|theirs| theirs != *own))
}

/// Why `disk` is left alone after an `erase` under its serial.
fn after(erase: &EarlierErase, offer: &Offer, origin: &Origin, disk: &Disk) -> Error {
    if erase.verdict != Verdict::Passed {
        return not_passed(disk, &format!("its last erase ended as {}", erase.verdict));
    }
    if erase.bytes.is_none() && offer.first_bytes().is_none() {
        return not_passed(disk, "its last erase destroyed only its LUKS keys");
    }
    if let Some(doubt) = why_perhaps_another(erase, origin, disk) {
        return unknown(disk, &format!("an erase under that serial passed, but {doubt}"));
    }
    let cause = format!(
        "{} is left as it is: this state folder has erased it before, and that passed at {}",
        disk.serial, erase.finished
    );
    Error::refused(cause, BY_HAND).because(Obstacle::ErasedBefore)
}

pub fn why_perhaps_another(then: &EarlierErase, origin: &Origin, disk: &Disk) -> Option<String> {
    let sectors = then.bytes.map(|bytes| bytes.div_ceil(disk.sector_size.max(1).into()));
    // An image has another model through a loop device, or after `emulate`.
    let is_real_drive = disk.protocol.is_some() && !disk.emulated;
    let mut data_files = origin.footprint.0.iter().filter(|region| region.is_data_file);
    if let Some(place) = serial::shared_by(origin, disk) {
        Some(format!("the serial fits any disk {place}"))
    } else if sectors.is_some_and(|erased| erased < disk.visible_sectors) {
        Some("that disk was smaller".into())
    } else if data_files.any(|file| !then.lies_on.contains(&file.identity.serial)) {
        Some("that image kept its data in another file".into())
    } else if is_real_drive && then.model != disk.model {
        Some(format!("that disk was a {}", then.model))
    } else if disk.wwn.is_none() && has_twin_at(then.location.as_ref(), origin) {
        Some(format!("that was at {}, where another disk has the same serial", then.location))
    } else {
        None
    }
}

fn has_twin_at(location: &Path, origin: &Origin) -> bool {
    footprint_at(location).is_some_and(|there| {
        let has_serial = there.own().is_some_and(|it| it.identity.serial == origin.serial);
        has_serial && !there.overlaps_exactly(&origin.footprint)
    })
}

fn not_passed(disk: &Disk, why: &str) -> Error {
    Error::refused(format!("{} MAY STILL HOLD DATA: {why}", disk.serial), BY_HAND)
}

fn unknown(disk: &Disk, why: &str) -> Error {
    let cause = format!("it cannot be known whether {} was erased before: {why}", disk.serial);
    Error::refused(cause, BY_HAND)
}
