//! Finds a drive's identity and its visible, native and factory capacity, changing nothing.

use std::io;

use crate::base::units;
use crate::drive::ata::{Link, read_health};
use crate::drive::{Disk, hypervisor, usb_serial};
use crate::finding::Doubt;
use crate::wire::ata::{Command, Dco, Identify};

/// No ATA drive comes near this, so a larger answer is garbage.
const LARGEST_DRIVE: u64 = 1 << 50;

pub struct Survey {
    pub identify: Identify,
    pub disk: Disk,
    /// Why a capacity is unknown.
    pub unknowns: Vec<Doubt>,
}

impl Survey {
    pub fn take(link: &mut Link) -> io::Result<Self> {
        let identify = link.identify()?;
        let traits = link.drive.traits();
        let mut disk = Disk {
            kind: traits.origin.kind,
            format: traits.origin.format,
            emulated: traits.emulated,
            profile: traits.profile.clone(),
            wwn: traits.origin.wwn.clone(),
            usb_serial: usb_serial(&traits.origin),
            volume: !traits.emulated && hypervisor::serves(&traits.origin),
            lies_on: traits.origin.lies_on(),
            read_only: traits.origin.is_protected,
            stored_hashes: traits.origin.stored_hashes.clone(),
            files: link.drive.store().files(),
            ..Disk::from_identify(&identify, link.drive.location())
        };
        let mut unknowns = Vec::new();
        let mut known = |area, answer: io::Result<u64>| {
            let unknown =
                |cause: io::Error| Doubt::HiddenSizeUnknown { area, cause: cause.to_string() };
            answer.map_err(|cause| unknowns.push(unknown(cause))).ok()
        };
        if disk.native_sectors.is_none() {
            let query = identify.native_max_query();
            let answer = link.require(query).and_then(|registers| count(&identify, registers.lba));
            disk.native_sectors = known("the area hidden up to Native MAX", answer);
        }
        disk.factory_sectors = disk.native_sectors;
        if identify.has_dco() {
            let answer = factory_sectors(link, &identify, disk.native_sectors);
            disk.factory_sectors = known("the area hidden by a DCO", answer);
            // Some drives give Native MAX as a count, one too high. The DCO data shows it.
            disk.native_sectors = disk
                .native_sectors
                .map(|native| native.min(disk.factory_sectors.unwrap_or(native)));
        }
        Ok(Self { identify, disk, unknowns })
    }

    /// With what a real drive says of its condition.
    pub fn take_with_health(link: &mut Link) -> io::Result<Self> {
        let mut survey = Self::take(link)?;
        if !survey.disk.emulated {
            survey.disk.health = read_health(link, &survey.identify);
        }
        Ok(survey)
    }

    /// Adds the capacities that the drive would not tell while it was locked or shut.
    pub fn fill_in(&mut self, link: &mut Link) {
        if let Ok(now) = Self::take(link) {
            self.disk.native_sectors = self.disk.native_sectors.or(now.disk.native_sectors);
            self.disk.factory_sectors = self.disk.factory_sectors.or(now.disk.factory_sectors);
            self.unknowns = now.unknowns;
        }
    }

    /// For the plan: what is unknown, and what that means for the verdict.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.unknowns.iter().map(Doubt::to_string));
        if warnings.is_empty() {
            return warnings;
        }
        if self.disk.security.locked {
            let later = "The drive is locked, so it does not tell all its hidden areas yet. It is \
                asked again once it is unlocked.";
            return vec![later.into()];
        }
        warnings.push(if self.disk.native_sectors.is_some() {
            "This run therefore cannot pass. Boot firmware often freezes the DCO until power-off: \
             unplug and replug the drive's power while the machine runs, then start again."
                .into()
        } else {
            "This run therefore cannot pass. On a SATA port, the drive may tell its size.".into()
        });
        warnings
    }

    /// The largest capacity that the drive admits to.
    pub fn largest(&self) -> u64 {
        self.disk.factory_sectors.or(self.disk.native_sectors).unwrap_or(self.disk.visible_sectors)
    }
}

fn factory_sectors(link: &mut Link, identify: &Identify, native: Option<u64>) -> io::Result<u64> {
    let block = link.fetch(Command::DcoIdentify)?;
    let dco =
        Dco::decode(&block).ok_or_else(|| io::Error::other("the DCO data has a wrong checksum"))?;
    match count(identify, dco.last_lba)? {
        factory if native.is_some_and(|native| factory.saturating_add(1) < native) => {
            Err(absurd(factory))
        }
        factory => Ok(factory),
    }
}

/// The capacity that ends at `last_lba`, unless that answer is absurd or saturated.
fn count(identify: &Identify, last_lba: u64) -> io::Result<u64> {
    let (sectors, visible) = (last_lba.saturating_add(1), identify.sectors());
    let largest =
        (LARGEST_DRIVE / u64::from(identify.sector_size().max(1))).min(identify.width().max_lba());
    if sectors == visible || (visible.max(3)..=largest).contains(&sectors) {
        Ok(sectors)
    } else {
        Err(absurd(sectors))
    }
}

fn absurd(sectors: u64) -> io::Error {
    io::Error::other(format!(
        "the drive gave an impossible capacity of {}",
        units::sectors(sectors)
    ))
}
