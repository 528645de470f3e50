//! One erase of a SCSI drive.

use std::io;

use super::methods::{self, sanitize_action};
use super::rewrite::{self, Probe};
use super::visit::ScsiVisit;
use super::{firmware, plan};
use crate::base::{Error, IoFault, Result};
use crate::drive::scsi::{Identity, State, Survey};
use crate::drive::{CommandRecord, Disk};
use crate::sanitize::{
    Attempt, Closing, EraseEnd, Method, Offer, Request, Scope, Undo, Visit, Watcher,
};
use crate::store::{Blocks, Contents, Overwritten};
use crate::wire::scsi::Condition;

pub struct ScsiAttempt<'a> {
    visit: ScsiVisit<'a>,
    offer: Offer,
    /// Where the witnesses are.
    witnesses: Vec<u64>,
    /// The report's sentence, once the host has written zeros after the drive's erase.
    rewritten: Option<String>,
}

impl<'a> ScsiAttempt<'a> {
    pub fn new(mut visit: ScsiVisit<'a>, request: &Request) -> Result<Self> {
        match visit.condition() {
            Some(Condition::FormatCorrupt) if request.method == Method::ScsiFormat => {}
            Some(Condition::SanitizeFailed) => {}
            _ => visit.check_usable()?,
        }
        let choice = methods::choose(&mut visit.link, &visit.found, request)?;
        let offer = plan::offer(&visit, choice);
        Ok(Self { visit, offer, witnesses: Vec::new(), rewritten: None })
    }

    fn erase_by_firmware(&mut self, watcher: &dyn Watcher) -> Option<EraseEnd> {
        let command = firmware::command(self.offer.method, &self.visit.found)?;
        let ScsiVisit { link, hidden, found, .. } = &mut self.visit;
        let is_unopened = self.witnesses.is_empty() || hidden.needs_format();
        if self.offer.method == Method::ScsiFormat && is_unopened {
            // One format then does for the whole drive, and a second could take another day.
            hidden.open_for_format(link, found.disk.sector_size);
        }
        let total = link.drive.size().max(self.offer.bytes);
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
        let announced = rewrite::is_announced(&self.visit, self.offer.method);
        if self.offer.method == Method::Overwrite {
            return Ok(());
        }
        // A drive that gives no survey gives no read-back either, which then says why.
        let now = Survey::take(&mut self.visit.link).ok();
        let Some(capacity) = now.and_then(|now| now.capacity) else { return Ok(()) };
        let drive = self.visit.link.drive;
        let probe = Probe::take(drive, capacity, &self.witnesses, announced);
        if !probe.needs_rewrite() {
            return Ok(());
        }
        self.rewritten = Some(probe.limit());
        probe.rewrite(drive, watcher)
    }

    /// Whether the erase left something else than zeros, which only witnesses can vouch for.
    fn left_a_pattern(&self) -> bool {
        let mut first = vec![0; self.visit.found.disk.sector_size as usize];
        let read = self.visit.link.drive.read_back(&mut first, 0);
        read.is_ok() && first.iter().any(|&byte| byte != 0)
    }
}

impl Visit for ScsiAttempt<'_> {
    fn found(&self) -> &Disk {
        self.visit.found()
    }

    fn limits(&self) -> Vec<String> {
        self.visit.limits()
    }

    fn open(&mut self) -> io::Result<Scope> {
        self.visit.open()
    }

    fn commands(&self) -> Vec<CommandRecord> {
        self.visit.commands()
    }

    fn close(&mut self) -> Closing {
        let mut closing = self.visit.close();
        closing.limits.extend(self.rewritten.clone());
        closing
    }
}

impl Attempt for ScsiAttempt<'_> {
    fn offer(&self) -> &Offer {
        &self.offer
    }

    fn check_identity(&mut self) -> io::Result<()> {
        Identity::ask(&mut self.visit.link).map(drop)
    }

    fn authenticate(&mut self, _: &Undo) -> Result<()> {
        let visit = &mut self.visit;
        visit.link.drive.store().overwrite_log().clear();
        if visit.condition() != Some(Condition::SanitizeFailed) {
            return Ok(());
        }
        if firmware::exit_failure(&mut visit.link) && visit.survey_again().is_ok() {
            return visit.check_usable();
        }
        sanitize_action(self.offer.method).map(drop).ok_or_else(|| {
            let cause = "the drive's last SANITIZE failed, and it takes nothing but another one";
            Error::refused(cause, "use a sanitize-* method; if that fails too, destroy the drive")
        })
    }

    fn why_unwritable(&self) -> Option<&'static str> {
        match self.visit.condition()? {
            Condition::FormatCorrupt => Some("the drive's format was corrupt"),
            Condition::SanitizeFailed => Some("a failed SANITIZE had left the drive unwritable"),
            _ => None,
        }
    }

    fn planted(&mut self, lbas: &[u64]) {
        self.witnesses = lbas.to_vec();
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        self.erase_by_firmware(watcher).unwrap_or_else(|| {
            let drive = self.visit.link.drive;
            let written =
                drive.store().overwrite(0..drive.size(), Contents::Zeros, &|done, all| {
                    watcher.progress(done, all)
                });
            written.map_or_else(EraseEnd::Broken, |()| EraseEnd::Done)
        })
    }

    fn erased_by_sibling(&mut self, commands: &[CommandRecord], _: &EraseEnd) {
        commands.iter().for_each(|command| self.visit.link.log.add(command.clone()));
        // This unit may end a little later. If it ends badly, the read-back cannot start.
        let _ = firmware::follow(&mut self.visit.link, &|_, _| {});
    }

    fn wants_second_erase(&mut self) -> bool {
        if self.visit.survey_again().is_err() || self.why_unwritable().is_some() {
            return false;
        }
        let visible = self.visit.found.disk.visible_sectors;
        let grows = |scope: Scope| scope.geometry.sectors() > visible;
        self.left_a_pattern() || self.visit.open().is_ok_and(grows)
    }

    fn settle(&mut self, end: &EraseEnd, watcher: &dyn Watcher) -> Vec<String> {
        match end {
            EraseEnd::Done => {
                self.make_readable(watcher).err().iter().map(rewrite::doubt).collect()
            }
            EraseEnd::Broken(error) if IoFault::of(error) != IoFault::Lost => {
                let link = &mut self.visit.link;
                let remedy = match link.state().ok().and_then(State::condition) {
                    Some(Condition::SanitizeFailed) if !firmware::exit_failure(link) => {
                        "The drive stays unusable until a SANITIZE succeeds."
                    }
                    Some(Condition::FormatCorrupt) => {
                        "The drive stays unusable until a format succeeds."
                    }
                    _ => return Vec::new(),
                };
                vec![remedy.into()]
            }
            _ => Vec::new(),
        }
    }

    fn overwritten(&self) -> Option<Overwritten> {
        let host_wrote = self.offer.method == Method::Overwrite || self.rewritten.is_some();
        host_wrote.then(|| self.visit.link.drive.store().overwrite_log().read())
    }
}
