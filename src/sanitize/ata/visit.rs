//! One run's use of an ATA drive: the survey, and the hidden areas that it opens and shuts.

use std::io;

use super::hidden::HiddenAreas;
use super::readiness;
use super::survey::Survey;
use crate::base::{Error, Result, units};
use crate::drive::ata::{Drive, Link};
use crate::drive::{CommandRecord, Disk};
use crate::sanitize::{Closing, Scope, Visit};
use crate::verify::Geometry;

const LOCKS_UNKNOWN: &str = "The drive may be self-encrypting (Opal), and could not be asked about \
    its locks. A locked one can answer reads with zeros in place of its data.";

pub struct AtaVisit<'a> {
    pub link: Link<'a>,
    pub found: Survey,
    pub hidden: HiddenAreas,
    pub limits: Vec<String>,
    /// A DCO or an AMAC limit may be removed, which cannot be undone.
    pub may_remove: bool,
    /// The drive was found shut by a SANITIZE that failed.
    pub sanitize_failed: bool,
}

pub fn survey(link: &mut Link) -> Result<Survey> {
    Survey::take_with_health(link).map_err(|error| {
        let location = &link.drive.traits().origin.location;
        Error::refused(
            format!("cannot identify {location}: {error}"),
            "check that it is connected and powered",
        )
    })
}

impl<'a> AtaVisit<'a> {
    /// Surveys a drive that is to be read, and refuses one that cannot be.
    pub fn new(drive: &'a dyn Drive, may_remove: bool) -> Result<Self> {
        let mut link = Link::new(drive);
        let found = survey(&mut link)?;
        check_geometry(&found.disk)?;
        let sanitize_failed = readiness::check_sanitize(&mut link, &found)?;
        let hidden = HiddenAreas::new(&found, may_remove);
        Ok(Self { link, found, hidden, limits: Vec::new(), may_remove, sanitize_failed })
    }

    /// Adds the capacities that the drive would not tell while it was locked or shut.
    pub fn survey_again(&mut self) {
        self.found.fill_in(&mut self.link);
        self.hidden = HiddenAreas::new(&self.found, self.may_remove);
    }

    /// Takes a last look, and adds to `limits` what has become of the drive.
    pub fn closing(&mut self, mut limits: Vec<String>) -> Closing {
        let disk = Survey::take_with_health(&mut self.link).ok().map(|after| after.disk);
        let (before, now) = (&self.found.disk.location, self.link.drive.location());
        if *before != now {
            limits.push(format!("The kernel renamed the drive from {before} to {now} in mid-run."));
        }
        // Asked last, since a power cut at any time before would have brought the boot image back.
        let mut doubts = Vec::new();
        match readiness::is_shadowed(&self.link, &self.found) {
            Some(true) => doubts.push(format!("At the end, {}.", readiness::SHADOWED)),
            Some(false) => {}
            None => limits.push(LOCKS_UNKNOWN.into()),
        }
        Closing { disk, limits, doubts }
    }
}

fn check_geometry(disk: &Disk) -> Result<()> {
    let size = disk.sector_size;
    if !matches!(size, 512 | 1024 | 2048 | 4096 | 8192 | 16384) {
        return Err(Error::refused(
            format!("{size}-byte sectors are not supported"),
            "reformat the drive to 512 or 4096",
        ));
    }
    if !(1..=1 << 48).contains(&disk.visible_sectors) {
        let capacity = units::sectors(disk.visible_sectors);
        return Err(Error::refused(
            format!("the drive reports a capacity of {capacity}"),
            "check that it works",
        ));
    }
    Ok(())
}

impl Visit for AtaVisit<'_> {
    fn found(&self) -> &Disk {
        &self.found.disk
    }

    fn limits(&self) -> Vec<String> {
        self.limits.clone()
    }

    fn open(&mut self) -> io::Result<Scope> {
        let now = self.hidden.open(&mut self.link)?;
        if now.disk.security.locked {
            return Err(io::Error::other("the drive is locked"));
        }
        let whole_sectors = now.disk.visible_sectors.saturating_mul(now.disk.sector_size.into());
        let ragged = self.link.drive.traits().ragged_size;
        let bytes = whole_sectors.min(ragged.unwrap_or(whole_sectors));
        Ok(Scope {
            geometry: Geometry { sector_size: now.disk.sector_size, bytes },
            boundaries: self.hidden.boundaries(),
            unopened: self.hidden.unopened(&now),
        })
    }

    fn commands(&self) -> Vec<CommandRecord> {
        self.link.log.records().to_vec()
    }

    fn close(&mut self) -> Closing {
        let removed =
            self.hidden.removed().then(|| "A DCO or AMAC limit was removed for good.".into());
        let limits = removed.into_iter().chain(self.hidden.put_back(&mut self.link)).collect();
        self.closing(limits)
    }
}
