//! The [`Medium`] of an eMMC. The host overwrites each of its areas.

use std::io;

use super::host;
use super::{
    Closing, EraseEnd, Eraser, Medium, Offer, Recovery, Request, Scope, Session, Undo, Unlock,
    Watcher,
};
use crate::base::{Error, Result, units};
use crate::drive::mmc::{Area, Device, Lock};
use crate::drive::{CommandRecord, Disk, Protocol};
use crate::finding::{Doubt, DriveLimit, Limit};
use crate::store::{Blocks, Store};
use crate::verify::Geometry;

/// A boot area has a few MiB, in units of this.
const BOOT_UNIT: usize = 128 << 10;

pub struct Mmc(pub Device);

/// What a run does with the areas beyond the user area.
#[derive(Clone, Copy, PartialEq)]
enum Areas {
    Read,
    Erase,
    Keep,
}

impl Mmc {
    fn begin(&self, areas: Areas) -> Result<MmcSession<'_>> {
        Ok(MmcSession { card: &self.0, found: self.describe()?, areas, unguarded: Vec::new() })
    }
}

impl Medium for Mmc {
    fn store(&self) -> &dyn Store {
        &self.0
    }

    fn sectors(&self) -> &dyn Blocks {
        &self.0
    }

    fn describe(&self) -> Result<Disk> {
        let (user_area, all) = (&self.0.user_area, self.0.boundaries().pop());
        Ok(Disk {
            protocol: Some(Protocol::Mmc),
            firmware: self.0.firmware.clone(),
            native_sectors: all,
            factory_sectors: all,
            ..Disk::of_origin(user_area.origin(), user_area.size())
        })
    }

    fn session(&self, _: &Unlock) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self.begin(Areas::Read)?))
    }

    fn eraser(&self, request: &Request) -> Result<(Offer, Box<dyn Eraser + '_>)> {
        let mut warnings = host::warnings_for(request.method)?;
        let session = self.begin(if request.keep_dco { Areas::Keep } else { Areas::Erase })?;
        let (found, further) = (&session.found, described(&self.0.areas));
        let mut sectors = found.visible_sectors;
        let mut preparation = Vec::new();
        if !further.is_empty() && request.keep_dco {
            preparation.push(format!("Keep {further}, so the verdict cannot be passed"));
        } else if !further.is_empty() {
            sectors = found.native_sectors.unwrap_or(sectors);
            preparation.push(format!("Open {further}, to be erased too"));
            warnings.extend(self.0.areas.iter().any(Area::is_boot).then(|| {
                "The eMMC's boot areas are erased too. A board that starts from them will not start \
                 until its boot loader is written again. --keep-dco spares them."
                    .into()
            }));
        }
        let offer = Offer::overwrite(found, sectors * u64::from(found.sector_size));
        let keeps_hidden = request.keep_dco && !further.is_empty();
        Ok((Offer { preparation, warnings, keeps_hidden, ..offer }, Box::new(session)))
    }

    fn recover(&self, undo: &Undo) -> Result<Recovery> {
        let guard = |area: &Area| match area.set_guard(true) {
            Ok(()) => Ok(format!("{} is read-only again.", area.name())),
            Err(error) => Err(Error::refused(
                format!("cannot make {} read-only again: {error}", area.name()),
                "restart the computer, which does so too",
            )),
        };
        left_unguarded(&self.0, undo).map(guard).collect()
    }
}

fn left_unguarded<'a>(card: &'a Device, undo: &Undo) -> impl Iterator<Item = &'a Area> + use<'a> {
    let was_interrupted = undo.found.is_some();
    card.areas.iter().filter(move |area| was_interrupted && area.is_boot() && !area.is_guarded())
}

fn describe(area: &Area) -> String {
    let kind = if area.is_boot() { "boot" } else { "general-purpose" };
    format!("the {kind} area {} ({})", area.name(), units::bytes(area.store.size()))
}

fn described(areas: &[Area]) -> String {
    areas.iter().map(describe).collect::<Vec<_>>().join(", then ")
}

fn holds_data(area: &Area) -> io::Result<bool> {
    let mut piece = vec![0; BOOT_UNIT];
    for offset in (0..area.store.size()).step_by(BOOT_UNIT) {
        piece.truncate((area.store.size() - offset) as usize);
        area.store.read_back(&mut piece, offset)?;
        // Flash that was never written reads as all zeros or all ones.
        if ![0, 0xFF].iter().any(|blank| piece.iter().all(|byte| byte == blank)) {
            return Ok(true);
        }
    }
    Ok(false)
}

struct MmcSession<'a> {
    card: &'a Device,
    found: Disk,
    areas: Areas,
    /// Those whose guard against writes this run has lifted.
    unguarded: Vec<&'a Area>,
}

impl MmcSession<'_> {
    fn lift_guards(&mut self) -> io::Result<()> {
        for area in self.card.areas.iter().filter(|area| area.is_guarded()) {
            self.unguarded.push(area);
            area.set_guard(false).map_err(|error| {
                io::Error::other(format!("{} cannot be made writable: {error}", area.name()))
            })?;
        }
        Ok(())
    }

    fn restore_guards(&mut self) -> Vec<Limit> {
        let failed = self.unguarded.drain(..).filter(|area| area.set_guard(true).is_err());
        failed.map(|area| DriveLimit::AreaLeftWritable(area.name()).into()).collect()
    }
}

impl Session for MmcSession<'_> {
    fn found(&self) -> &Disk {
        &self.found
    }

    fn limits(&self) -> Vec<Limit> {
        let card = self.card;
        let locked = card.locked.iter().map(|area| DriveLimit::LockedArea {
            area: describe(area),
            is_for_good: area.lock == Some(Lock::ForGood),
        });
        let has_boot = card.areas.iter().chain(&card.locked).any(Area::is_boot);
        let is_joined = self.areas != Areas::Keep && !card.areas.is_empty();
        let others = [
            is_joined.then(|| DriveLimit::AreasJoined(described(&card.areas))),
            (!has_boot).then_some(DriveLimit::BootAreasNotShown),
            (card.rpmb_bytes > 0).then_some(DriveLimit::Rpmb(card.rpmb_bytes)),
        ];
        locked.chain(others.into_iter().flatten()).map(Limit::from).collect()
    }

    fn unlock(&mut self) -> Result<()> {
        Ok(())
    }

    fn open(&mut self) -> io::Result<Scope> {
        let shut = match self.areas {
            Areas::Read => None,
            Areas::Erase => self.lift_guards().err().map(|error| error.to_string()),
            Areas::Keep => Some("the boot and general-purpose areas were to be kept".into()),
        };
        self.card.set_open(shut.is_none());
        let (first, mut boundaries) = (self.found.visible_sectors, self.card.boundaries());
        let sectors = boundaries.pop().unwrap_or(first) - first;
        boundaries.retain(|_| shut.is_none());
        let shut = shut.filter(|_| sectors > 0);
        let unopened = shut.map(|cause| Doubt::HiddenAreaUnopened { sectors, first, cause });
        let kept = self.card.locked.iter().filter(|area| holds_data(area).unwrap_or(true));
        let kept = kept.map(|area| Doubt::LockedAreaNotBlank(area.name()));
        Ok(Scope {
            geometry: Geometry { sector_size: self.found.sector_size, bytes: self.card.size() },
            boundaries,
            unopened: unopened.into_iter().chain(kept).collect(),
        })
    }

    fn has_changed(&self) -> bool {
        false
    }

    fn commands(&self) -> Vec<CommandRecord> {
        Vec::new()
    }

    fn close(&mut self) -> Closing {
        self.card.set_open(false);
        let disk = self.card.check_unchanged().ok().map(|()| self.found.clone());
        Closing { disk, limits: self.restore_guards(), doubts: Vec::new() }
    }
}

impl Eraser for MmcSession<'_> {
    fn session(&self) -> &dyn Session {
        self
    }

    fn session_mut(&mut self) -> &mut dyn Session {
        self
    }

    /// Takes over the guards that a killed run left lifted, to put them back at the end.
    fn unlock(&mut self, earlier: &Undo) -> Result<()> {
        self.unguarded.extend(left_unguarded(self.card, earlier));
        Ok(())
    }

    /// The kernel makes new disks for another card, which the store notices.
    fn check_identity(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        host::overwrite(self.card, watcher)
    }
}
