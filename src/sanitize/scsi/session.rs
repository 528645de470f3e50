//! One run's use of a SCSI drive: the survey, and the capacity that it restores.

use std::io;

use super::hidden::{HiddenCapacity, Opening};
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::drive::scsi::{Drive, Failure, Link, State, Survey};
use crate::drive::{CommandRecord, Disk, opal};
use crate::finding::{DriveLimit, Limit};
use crate::sanitize::revert::USE_PSID;
use crate::sanitize::{Closing, Scope, Session};
use crate::verify::Geometry;
use crate::wire::scsi::{Command, Condition};

pub struct ScsiSession<'a> {
    pub link: Link<'a>,
    pub found: Survey,
    pub hidden: HiddenCapacity,
    /// Why the drive's first sector could not be read, in a drive that was ready.
    pub first_sector: Option<Failure>,
    /// What this run has done to the drive, beside its capacity and its erase.
    pub changes: Vec<DriveLimit>,
}

pub fn survey(link: &mut Link) -> Result<Survey> {
    Survey::take(link).map_err(|error| {
        let cause = format!("{} does not answer: {error}", link.drive.origin.location);
        Error::refused(cause, "check its cable, its power and the kernel's log")
    })
}

impl<'a> ScsiSession<'a> {
    pub fn new(drive: &'a Drive, opening: Opening) -> Result<Self> {
        let mut link = Link::new(drive);
        let mut found = survey(&mut link)?;
        // Starting the motor is what the first read does to an ATA drive.
        if found.state.condition() == Some(Condition::Stopped)
            && link.run(&Command::StartUnit).is_ok()
        {
            found = survey(&mut link)?;
        }
        let size = found.disk.sector_size;
        if !Geometry::takes_sectors_of(size) {
            let cause = format!("the drive has {size}-byte sectors, which are not supported");
            return Err(Error::refused(cause, "reformat it with `sg_format --format --size=512`"));
        }
        let can_be_read = found.state == State::Ready && found.capacity.is_some();
        let first_sector = can_be_read.then(|| drive.try_reading(0).err()).flatten();
        Ok(Self {
            hidden: HiddenCapacity::new(&found, opening),
            link,
            found,
            first_sector,
            changes: Vec::new(),
        })
    }

    /// What keeps the drive from serving its sectors, as far as it says.
    pub fn condition(&self) -> Option<Condition> {
        let of_first_sector = self.first_sector.as_ref().filter(|it| it.fault() == IoFault::Shut);
        let condition =
            self.found.state.condition().or(of_first_sector.and_then(Failure::condition));
        // Some drives show an interrupted format only by having no capacity.
        let has_no_format = self.found.state == State::Ready && self.found.capacity.is_none();
        condition
            .or((has_no_format && self.found.volume.is_none()).then_some(Condition::FormatCorrupt))
    }

    /// Refuses a drive whose sectors cannot be reached.
    pub fn check_usable(&self) -> Result<()> {
        if self.found.state == State::Reserved
            || matches!(self.first_sector, Some(Failure::Reserved))
        {
            let remedy = "make sure that no other host uses it, and clear the reservation there or \
                with `sg_persist`";
            return Err(
                Error::refused(Failure::Reserved.to_string(), remedy).because(Obstacle::InUse)
            );
        }
        let Some(condition) = self.condition() else {
            let empty =
                || Error::refused("the volume has no capacity", "check it on its controller");
            return self.found.capacity.map(drop).ok_or_else(empty);
        };
        let cause = match self.found.state {
            State::Unready(sense) => match sense.progress {
                Some(share) => format!("{condition} ({}% done)", (u32::from(share) * 100) >> 16),
                None => sense.to_string(),
            },
            _ => condition.to_string(),
        };
        let refusal = |remedy: &str| Error::refused(cause, remedy);
        Err(match condition {
            // Only sectors that were not written since are out of reach, and the run says which.
            Condition::WriteRequired => return Ok(()),
            Condition::Sanitizing | Condition::Formatting => {
                refusal("wait for it to end, as `nullproof recover` does").because(Obstacle::Busy)
            }
            Condition::FormatCorrupt => {
                refusal("only a new format makes it usable: erase it with --method scsi-format")
            }
            Condition::SanitizeFailed => refusal(
                "run `nullproof recover`; if it stays so, erase it with a sanitize-* method",
            ),
            Condition::Locked => refusal(&format!("unlock it where it was locked, or {USE_PSID}"))
                .because(Obstacle::Locked),
            Condition::Stopped => refusal("start it with `sg_start --start`, and try again"),
            Condition::Starting => {
                refusal("wait until its motor has started, and try again").because(Obstacle::Busy)
            }
            Condition::Absent => refusal("insert its medium, or attach it again"),
            Condition::WriteProtected => refusal("lift its write protection"),
            _ => refusal("check its power and what its controller says of it, and try again"),
        })
    }

    /// Starts afresh from the drive as it is now, which has come out of a state that hid its facts.
    pub fn survey_again(&mut self) -> io::Result<()> {
        let now = Survey::take(&mut self.link)?;
        if now.state == State::Ready && now.capacity.is_some() {
            self.hidden = HiddenCapacity::new(&now, self.hidden.opening());
            self.first_sector = self.link.drive.try_reading(0).err();
            let before = std::mem::replace(&mut self.found, now).disk.health;
            self.found.disk.health = before.or(self.found.disk.health.take());
        }
        Ok(())
    }

    fn with_full_capacity(&self, disk: Disk) -> Disk {
        let full = self.hidden.full_sectors().map(|full| full.max(disk.visible_sectors));
        Disk { native_sectors: full, factory_sectors: full, ..disk }
    }
}

impl Session for ScsiSession<'_> {
    fn found(&self) -> &Disk {
        &self.found.disk
    }

    fn limits(&self) -> Vec<Limit> {
        let of_capacity = match (self.found.volume, self.hidden.opening()) {
            (Some(volume), _) => Some(DriveLimit::BehindVolume(volume)),
            _ if self.found.units > 1 => Some(DriveLimit::OtherLogicalUnits(self.found.units)),
            (_, Opening::Leave) if self.hidden.full_sectors().is_none() => {
                Some(DriveLimit::CapacityUnasked)
            }
            _ => None,
        };
        let is_protected = self.found.capacity.is_some_and(|it| it.protection.kind != 0);
        let of_protection = is_protected.then_some(DriveLimit::ProtectionUnread);
        of_capacity.into_iter().chain(of_protection).map(Limit::from).collect()
    }

    fn unlock(&mut self) -> Result<()> {
        Ok(())
    }

    fn open(&mut self) -> io::Result<Scope> {
        let now = Survey::take(&mut self.link)?;
        now.state.check()?;
        let now = self.hidden.open(&mut self.link, now)?;
        now.state.check()?;
        let capacity =
            now.capacity.ok_or_else(|| IoFault::Shut.error("the drive has no capacity"))?;
        if capacity.sector_size != self.found.disk.sector_size {
            let cause = format!("its sectors have changed to {} bytes", capacity.sector_size);
            return Err(IoFault::Lost.error(cause));
        }
        self.found.disk = self.with_full_capacity(self.found.disk.clone());
        Ok(Scope {
            geometry: Geometry { sector_size: capacity.sector_size, bytes: capacity.bytes() },
            boundaries: self.hidden.boundaries(),
            unopened: self.hidden.unopened(&now).into_iter().collect(),
        })
    }

    fn has_changed(&self) -> bool {
        !self.changes.is_empty() || self.hidden.has_changed()
    }

    fn commands(&self) -> Vec<CommandRecord> {
        self.link.log.records().to_vec()
    }

    fn close(&mut self) -> Closing {
        let now = Survey::take(&mut self.link).ok();
        let limits = self.changes.iter().cloned().chain(self.hidden.outcome(now.as_ref()));
        let limits = limits.map(Limit::from).collect();
        let is_volume = now.as_ref().unwrap_or(&self.found).volume.is_some();
        let is_shadowed = if is_volume { Some(false) } else { is_shadowed(&mut self.link) };
        let disk = now.map(|now| self.with_full_capacity(now.disk));
        Closing::of_drive(disk, limits, is_shadowed)
    }
}

/// Most drives have no Opal, and turn the question down. A bridge to an NVMe drive passes it on.
/// `None` if the question failed in any other way.
fn is_shadowed(link: &mut Link) -> Option<bool> {
    match opal::discover(link) {
        Ok(locking) => Some(locking.shadowed),
        Err(error) => (IoFault::of(&error) == IoFault::Unsupported).then_some(false),
    }
}
