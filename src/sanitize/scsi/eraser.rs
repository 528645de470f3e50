//! One erase of a SCSI drive.

use std::io;

use super::methods::{self, sanitize_action};
use super::rewrite::{self, Probe};
use super::session::ScsiSession;
use super::{firmware, plan};
use crate::base::{Error, IoFault, Result};
use crate::drive::CommandRecord;
use crate::drive::opal::Port;
use crate::drive::scsi::{Identity, Survey};
use crate::finding::{Doubt, DriveLimit};
use crate::sanitize::offer::Reach;
use crate::sanitize::revert::reaches_further;
use crate::sanitize::{
    EraseEnd, Eraser, Method, Offer, Request, Scope, Session, Undo, Watcher, host,
};
use crate::store::Blocks;
use crate::store::blocks::is_zeros;
use crate::wire::scsi::Condition;

pub struct ScsiEraser<'a> {
    session: ScsiSession<'a>,
    method: Method,
    /// The most that the erase covers.
    bytes: u64,
    /// Where the witnesses are.
    witnesses: Vec<u64>,
}

impl<'a> ScsiEraser<'a> {
    pub fn new(mut session: ScsiSession<'a>, request: &Request) -> Result<(Offer, Self)> {
        match session.condition() {
            Some(Condition::FormatCorrupt) if request.method == Method::ScsiFormat => {}
            Some(Condition::SanitizeFailed) => {}
            Some(Condition::Locked) if request.psid.is_some() => {}
            _ => session.check_usable()?,
        }
        let choice = methods::choose(&mut session.link, &session.found, request)?;
        let offer = plan::offer(&session, choice);
        let Offer { method, bytes, .. } = offer;
        Ok((offer, Self { session, method, bytes, witnesses: Vec::new() }))
    }

    fn erase_by_firmware(&mut self, watcher: &dyn Watcher) -> Option<EraseEnd> {
        let command = firmware::command(self.method, &self.session.found)?;
        let ScsiSession { link, hidden, found, .. } = &mut self.session;
        let is_unopened = self.witnesses.is_empty() || hidden.needs_format();
        if self.method == Method::ScsiFormat && is_unopened {
            // One format then does for the whole drive, and a second could take another day.
            hidden.open_for_format(link, found.disk.sector_size);
        }
        let total = link.drive.size().max(self.bytes);
        let end = firmware::erase(link, &command, &|share, waited| match share {
            // The drive cannot be stopped, whatever the answer.
            Some(share) => drop(
                watcher.progress(((u128::from(total) * u128::from(share)) >> 16) as u64, total),
            ),
            None => watcher.waiting(waited),
        });
        if matches!(end, EraseEnd::Done) {
            watcher.progress(total, total);
        }
        Some(end)
    }

    /// Writes zeros if the erased drive reads nothing until then.
    fn make_readable(&mut self, watcher: &dyn Watcher) -> io::Result<()> {
        let announced = rewrite::is_announced(&self.session, self.method);
        if self.method == Method::Overwrite {
            return Ok(());
        }
        // A drive that gives no survey gives no read-back either, which then says why.
        let now = Survey::take(&mut self.session.link).ok();
        let Some(capacity) = now.and_then(|now| now.capacity) else { return Ok(()) };
        let drive = self.session.link.drive;
        let probe = Probe::take(drive, capacity, &self.witnesses, announced);
        if !probe.needs_rewrite() {
            return Ok(());
        }
        self.session.changes.push(probe.limit());
        probe.rewrite(drive, watcher)
    }

    /// Whether the erase left something else than zeros, which only witnesses can vouch for.
    fn left_a_pattern(&self) -> bool {
        let mut first = vec![0; self.session.found.disk.sector_size as usize];
        let read = self.session.link.drive.read_back(&mut first, 0);
        read.is_ok() && !is_zeros(&first)
    }
}

impl Eraser for ScsiEraser<'_> {
    fn session(&self) -> &dyn Session {
        &self.session
    }

    fn session_mut(&mut self) -> &mut dyn Session {
        &mut self.session
    }

    fn check_identity(&mut self) -> io::Result<()> {
        Identity::ask(&mut self.session.link).map(drop)
    }

    /// A controller might hand a volume's commands to any of its drives.
    fn opal(&mut self) -> Option<&mut dyn Port> {
        self.session.found.volume.is_none().then_some(&mut self.session.link)
    }

    fn reach_of_revert(&self, request: &Request) -> Result<Reach> {
        let ScsiSession { link, found, .. } = &self.session;
        methods::other_units(link, found, request)
            .map_err(|unnamed| reaches_further(&format!("{unnamed}, of the same drive")))?;
        Ok(Reach { disks: link.drive.attachment.other_units.clone(), warnings: Vec::new() })
    }

    fn unlock(&mut self, _: &Undo) -> Result<()> {
        let session = &mut self.session;
        if session.condition() != Some(Condition::SanitizeFailed) {
            return Ok(());
        }
        if firmware::exit_failure(&mut session.link) {
            session.changes.push(DriveLimit::FailedSanitizeCleared);
            if session.survey_again().is_ok() {
                return session.check_usable();
            }
        }
        sanitize_action(self.method).map(drop).ok_or_else(|| {
            let cause = "the drive's last SANITIZE failed, and it takes nothing but another one";
            Error::refused(cause, "use a sanitize-* method; if that fails too, destroy the drive")
        })
    }

    fn why_unwritable(&self) -> Option<&'static str> {
        match self.session.condition()? {
            Condition::FormatCorrupt => Some("the drive's format was corrupt"),
            Condition::SanitizeFailed => Some("a failed SANITIZE had left the drive unwritable"),
            _ => None,
        }
    }

    fn planted(&mut self, lbas: &[u64]) {
        self.witnesses = lbas.to_vec();
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let drive = self.session.link.drive;
        self.erase_by_firmware(watcher).unwrap_or_else(|| host::overwrite(drive.store(), watcher))
    }

    fn erased_by_sibling(&mut self, commands: &[CommandRecord]) {
        commands.iter().for_each(|command| self.session.link.log.add(command.clone()));
        // This unit may end a little later. If it ends badly, the read-back cannot start.
        let _ = firmware::follow(&mut self.session.link, &|_, _| {});
    }

    fn wants_second_erase(&mut self) -> bool {
        if self.session.survey_again().is_err() || self.why_unwritable().is_some() {
            return false;
        }
        let visible = self.session.found.disk.visible_sectors;
        let grows = |scope: Scope| scope.geometry.sectors() > visible;
        self.left_a_pattern() || self.session.open().is_ok_and(grows)
    }

    fn settle(&mut self, end: &EraseEnd, watcher: &dyn Watcher) -> Option<Doubt> {
        match end {
            EraseEnd::Done => self.make_readable(watcher).err().map(rewrite::doubt),
            EraseEnd::Broken(error) if IoFault::of(error) != IoFault::Lost => {
                let link = &mut self.session.link;
                match link.state().ok()?.condition()? {
                    Condition::SanitizeFailed if !firmware::exit_failure(link) => {
                        Some(Doubt::DriveUnusable("a SANITIZE"))
                    }
                    Condition::FormatCorrupt => Some(Doubt::DriveUnusable("a format")),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}
