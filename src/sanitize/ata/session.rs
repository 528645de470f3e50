//! One run's use of an ATA drive: the survey, and the hidden areas that it opens and shuts.

use std::io;

use super::hidden::HiddenAreas;
use super::survey::Survey;
use super::{readiness, security};
use crate::base::{Error, Result, units};
use crate::drive::ata::{Drive, Link};
use crate::drive::{CommandRecord, Disk};
use crate::finding::{DriveLimit, Limit};
use crate::sanitize::{Closing, Scope, Session};
use crate::verify::Geometry;
use crate::wire::ata::Credential;

pub struct AtaSession<'a> {
    pub link: Link<'a>,
    pub found: Survey,
    pub hidden: HiddenAreas,
    /// The password that the user says the drive has.
    pub given: Option<Credential>,
    /// The drive was found locked, and has taken a password since.
    pub was_unlocked: bool,
    /// What else this run has done to the drive.
    pub changes: Vec<DriveLimit>,
    /// The run erases, and so ends an HPA with the DCO beyond it, and answers for a password.
    pub erases: bool,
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

impl<'a> AtaSession<'a> {
    /// Surveys a drive that is to be read, and refuses one that cannot be.
    pub fn new(drive: &'a dyn Drive, may_remove: bool, given: Option<Credential>) -> Result<Self> {
        let mut link = Link::new(drive);
        let found = survey(&mut link)?;
        check_geometry(&found.disk)?;
        let sanitize_failed = readiness::check_sanitize(&mut link, &found)?;
        let hidden = HiddenAreas::new(&found, may_remove);
        Ok(Self {
            link,
            found,
            hidden,
            given,
            was_unlocked: false,
            changes: Vec::new(),
            erases: false,
            may_remove,
            sanitize_failed,
        })
    }

    /// Adds the capacities that the drive would not tell while it was locked or shut.
    pub fn survey_again(&mut self) {
        self.found.fill_in(&mut self.link);
        self.hidden = HiddenAreas::new(&self.found, self.may_remove);
    }

    /// Tries one password, once: `given`, or else the temporary one.
    pub fn try_password(&mut self, given: Option<&Credential>) -> Result<Credential> {
        let accepted = security::unlock(&mut self.link, given)?;
        if self.found.disk.security.locked {
            self.was_unlocked = true;
            readiness::check_serves_data_unlocked(&self.link, &self.found)?;
            self.survey_again();
        }
        Ok(accepted)
    }

    /// Puts back the limits that were only lifted, and names those that are gone.
    fn shut_hidden_areas(&mut self) -> Vec<DriveLimit> {
        let removed = self.hidden.removed();
        if removed && self.erases {
            return vec![DriveLimit::DcoAndHpaRemoved];
        }
        let removed = removed.then_some(DriveLimit::DcoRemoved);
        removed.into_iter().chain(self.hidden.put_back(&mut self.link)).collect()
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

impl Session for AtaSession<'_> {
    fn found(&self) -> &Disk {
        &self.found.disk
    }

    fn limits(&self) -> Vec<Limit> {
        Vec::from_iter(self.found.disk.is_plain().then(|| DriveLimit::ImageHasNoDrive.into()))
    }

    fn unlock(&mut self) -> Result<()> {
        if self.found.disk.security.locked {
            self.try_password(self.given.clone().as_ref())?;
        }
        Ok(())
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

    fn has_changed(&self) -> bool {
        self.was_unlocked || !self.changes.is_empty() || self.hidden.has_changed()
    }

    fn commands(&self) -> Vec<CommandRecord> {
        self.link.log.records().to_vec()
    }

    fn close(&mut self) -> Closing {
        let mut limits = [self.changes.clone(), self.shut_hidden_areas()].concat();
        let disk = Survey::take_with_health(&mut self.link).ok().map(|after| after.disk);
        let after = disk.as_ref().map(|disk| disk.security);
        if self.was_unlocked && after.is_none_or(|it| it.enabled && !it.locked) {
            limits.push(DriveLimit::LeftUnlocked);
        }
        if self.erases && after.is_some_and(|it| it.enabled) {
            limits.push(DriveLimit::PasswordRemains);
        }
        let (before, now) = (self.found.disk.location.clone(), self.link.drive.location());
        limits.extend((before != now).then_some(DriveLimit::DriveRenamed { before, now }));
        let is_shadowed = readiness::is_shadowed(&self.link, &self.found);
        Closing::of_drive(disk, limits.into_iter().map(Limit::from).collect(), is_shadowed)
    }
}
