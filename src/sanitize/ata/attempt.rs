//! One erase of an ATA drive: its password, its erasing command, and what follows that.

use std::io;

use super::order::Order;
use super::visit::AtaVisit;
use super::{methods, readiness, recover, security};
use crate::base::{Error, IoFault, Result};
use crate::drive::{CommandRecord, Disk};
use crate::sanitize::{
    Attempt, Closing, EraseEnd, Method, Offer, Request, Scope, Undo, Visit, Watcher,
};
use crate::store::Overwritten;
use crate::verify::read_sector;
use crate::wire::ata::{Command, Credential};

/// How often resets may cut the erasing command short before the erase counts as failed.
const MOST_RESETS: u32 = 2;

const SHUT_WARNING: &str = "The drive's last SANITIZE failed, so it serves no data and may not \
    show its hidden areas yet. This erase opens any that it shows once that state is cleared.";

/// How the run gets past the drive's password.
#[derive(Clone, PartialEq)]
enum Authority {
    /// Nothing stands in the way.
    Open,
    /// The drive has accepted this password.
    Checked(Credential),
    /// Only the erasing command itself can tell whether the drive will take it, so nothing may
    /// be changed before that command.
    Blind(Credential),
}

pub struct AtaAttempt<'a> {
    visit: AtaVisit<'a>,
    offer: Offer,
    given: Option<Credential>,
    authority: Authority,
    /// A client's command, which replaces ours.
    intercepted: Option<Order>,
    /// Nothing that was found speaks against the drive taking the command.
    acceptable: bool,
    /// The password on the drive may be the temporary one, which is ours to remove.
    temporary_password: bool,
    /// How often the erasing command was cut short, and sent again.
    resets: u32,
}

impl<'a> AtaAttempt<'a> {
    pub fn requested(mut visit: AtaVisit<'a>, request: &Request) -> Result<Self> {
        let traits = visit.link.drive.traits();
        let method = methods::choose(request.method, &visit.found.identify, traits);
        methods::check(&mut visit.link, &visit.found, method)?;
        if method != Method::Overwrite && !request.allow_bridge {
            traits.check_no_bridge()?;
        }
        if !visit.sanitize_failed {
            readiness::check_serves_data(&visit.link, &visit.found)?;
        }
        let wants_password = methods::wants_password(&visit.found.disk, method);
        if wants_password {
            security::check_attempts(&visit.found.disk.security)?;
        }
        let mut attempt = Self::new(visit, method, request.credential.clone());
        attempt.offer.needs_password = wants_password && attempt.given.is_none();
        if attempt.visit.sanitize_failed {
            let step = "Clear the state in which a failed SANITIZE has left the drive";
            attempt.offer.preparation.insert(0, step.into());
            attempt.offer.warnings = vec![SHUT_WARNING.into()];
        }
        Ok(attempt)
    }

    pub fn intercepted(mut visit: AtaVisit<'a>, order: Order) -> Result<Self> {
        let acceptable = methods::check(&mut visit.link, &visit.found, order.method);
        if order.method == Method::FormatUnit {
            acceptable.clone()?;
        }
        let given = order.password_block().map(|block| block.credential);
        let mut attempt = Self::new(visit, order.method, given);
        attempt.offer.intercepted = true;
        if attempt.visit.found.disk.is_plain() {
            attempt.offer.leaves = methods::leaves_on_plain(order.command);
        }
        Ok(Self { intercepted: Some(order), acceptable: acceptable.is_ok(), ..attempt })
    }

    fn new(visit: AtaVisit<'a>, method: Method, given: Option<Credential>) -> Self {
        Self {
            offer: methods::offer(&visit.found, method, visit.may_remove),
            visit,
            given,
            authority: Authority::Open,
            intercepted: None,
            acceptable: true,
            temporary_password: false,
            resets: 0,
        }
    }

    /// Checks the drive's present password, if it matters.
    fn own_authority(&mut self) -> Result<Authority> {
        let (link, disk) = (&mut self.visit.link, &self.visit.found.disk);
        if !methods::wants_password(disk, self.offer.method) {
            // The password is no obstacle, but it may be ours, from an erase that was cut short.
            let may_be_ours = security::can_check(&disk.security, &Credential::temporary());
            let ours = may_be_ours.then(|| security::unlock(link, None).ok()).flatten();
            return Ok(ours.map_or(Authority::Open, Authority::Checked));
        }
        match &self.given {
            Some(given) if security::can_check(&disk.security, given) => {
                security::unlock(link, Some(given)).map(Authority::Checked)
            }
            Some(given) if methods::uses_password(self.offer.method) => {
                Ok(Authority::Blind(given.clone()))
            }
            Some(_) => Err(Error::refused(
                "at level Maximum the master password cannot unlock the drive",
                "give the user password, or use --method security",
            )),
            None => security::unlock(link, None).map(Authority::Checked),
        }
    }

    /// Witnesses destroy data, so they go in only if the drive is sure to accept the client's
    /// command. A locked drive is not asked, since a wrong guess there costs an attempt.
    fn clients_authority(&mut self) -> Authority {
        let state = self.visit.found.disk.security;
        let sure = self.acceptable && !state.locked;
        match self.given.clone() {
            None if sure => Authority::Open,
            Some(given)
                if sure
                    && security::can_check(&state, &given)
                    && security::unlock(&mut self.visit.link, Some(&given)).is_ok() =>
            {
                Authority::Checked(given)
            }
            given => Authority::Blind(given.unwrap_or_else(Credential::temporary)),
        }
    }

    fn credential(&self) -> Credential {
        match &self.authority {
            Authority::Open => Credential::temporary(),
            Authority::Checked(credential) | Authority::Blind(credential) => credential.clone(),
        }
    }

    /// Whether an erase of a locked drive has left nothing that a second one could add: there
    /// was no hidden area to open, and the fill is zeros, which needs no witness to name it.
    fn blind_erase_was_enough(&self) -> bool {
        let (found, drive) = (&self.visit.found, self.visit.link.drive);
        let hides_nothing = found.largest() == found.disk.visible_sectors;
        hides_nothing
            && read_sector(drive, found.disk.sector_size, 0)
                .is_some_and(|sector| sector.iter().all(|&byte| byte == 0))
    }

    /// A reset locks the drive. The user's password opens it for the read-back, and stays set.
    fn regain_access(&mut self) {
        if let Authority::Checked(credential) = &self.authority
            && !self.temporary_password
            && self.visit.link.identify().is_ok_and(|now| now.security().locked)
        {
            // If this fails the read-back finds nothing readable, and says so.
            let _ = security::unlock(&mut self.visit.link, Some(credential));
        }
    }

    /// An erase that was killed may have left an HPA lifted. Once that is back, this run finds it
    /// as its own, and its journal has it in case it is killed too.
    fn take_over_limit(&mut self, earlier: &Disk) {
        let visit = &mut self.visit;
        if visit.found.disk.visible_sectors > earlier.visible_sectors
            && recover::restore_limit(&mut visit.link, earlier).unwrap_or(false)
        {
            visit.found.disk.visible_sectors = earlier.visible_sectors;
            visit.survey_again();
            let limit = "An interrupted run had left the HPA lifted. It was put back first.";
            visit.limits.push(limit.into());
        }
    }

    fn order(&self) -> Order {
        let own = || Order::new(self.offer.method, &self.credential());
        self.intercepted.clone().unwrap_or_else(own)
    }

    fn send_order(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let order = self.order();
        let mut send = || order.carry_out(&mut self.visit.link, &self.visit.found, watcher);
        let end = send();
        // The password is known to be right, so an abort most likely means that another program's
        // command came between F3h and its partner.
        let paired = matches!(order.command, Some(Command::EraseUnit | Command::FormatUnit));
        let sure = self.intercepted.is_none() && !matches!(self.authority, Authority::Blind(_));
        if paired && sure && matches!(end, EraseEnd::Rejected(_)) { send() } else { end }
    }

    /// An emulated drive has no link, so what looks like a reset there would only happen again.
    fn was_cut_short_by_reset(&self, end: &EraseEnd) -> bool {
        matches!(end, EraseEnd::Broken(error) if IoFault::of(error) == IoFault::Transport)
            && self.offer.method != Method::Overwrite
            && !self.visit.found.disk.emulated
    }

    fn prepare_to_send_again(&mut self, watcher: &dyn Watcher) -> io::Result<()> {
        self.order().await_idle(&mut self.visit.link, &self.visit.found, watcher);
        let state = self.visit.link.identify()?.security();
        // The erase may have ended, and taken the password with it, with only its answer lost.
        if methods::uses_password(self.offer.method) && !state.enabled && self.intercepted.is_none()
        {
            (self.authority, self.temporary_password) = (Authority::Open, true);
            security::set_temporary(&mut self.visit.link)?;
        }
        Ok(())
    }
}

impl Visit for AtaAttempt<'_> {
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
        let mut closing = if self.visit.hidden.removed() {
            let limit = "A DCO or AMAC limit was removed for good, and any HPA with it.";
            self.visit.closing(vec![limit.into()])
        } else {
            self.visit.close()
        };
        if self.resets > 0 {
            let limit = "A reset of the drive cut the erasing command short, so it was sent again.";
            closing.limits.push(limit.into());
        }
        // Writing to a pending sector makes the drive replace it.
        let remapped =
            closing.disk.as_ref().and_then(|it| methods::remapped_limit(self.offer.method, it));
        let news = remapped.filter(|limit| !self.offer.limits.contains(limit));
        closing.limits.extend(news.map(|limit| format!("After the erase: {limit}")));
        if closing.disk.as_ref().is_some_and(|disk| disk.security.enabled) {
            closing
                .limits
                .push("The drive still has a password, and will lock at power-on.".into());
        }
        closing
    }
}

impl Attempt for AtaAttempt<'_> {
    fn offer(&self) -> &Offer {
        &self.offer
    }

    /// A drive can be swapped, or a file replaced, at any time.
    fn check_identity(&mut self) -> io::Result<()> {
        let (now, then) = (self.visit.link.identify()?, &self.visit.found.identify);
        if !now.is_same_drive(then) {
            return Err(io::Error::other(format!(
                "another drive, with serial {:?}, now answers at this address",
                now.serial()
            )));
        }
        self.visit.link.drive.store().check_unchanged()
    }

    fn authenticate(&mut self, earlier: &Undo) -> Result<()> {
        self.visit.link.drive.store().overwrite_log().clear();
        if self.intercepted.is_some() {
            self.authority = self.clients_authority();
            return Ok(());
        }
        if self.visit.sanitize_failed {
            readiness::clear_failed_sanitize(&mut self.visit.link, &self.visit.found)?;
            self.visit.survey_again();
        }
        self.authority = self.own_authority()?;
        if self.visit.found.disk.security.locked && matches!(self.authority, Authority::Checked(_))
        {
            readiness::check_serves_data_unlocked(&self.visit.link, &self.visit.found)?;
            self.visit.survey_again();
        }
        if let Some(found) = &earlier.found {
            self.take_over_limit(found);
        }
        self.visit.link.drive.announce_size();
        self.temporary_password = match &self.authority {
            Authority::Open => methods::uses_password(self.offer.method),
            Authority::Checked(credential) => *credential == Credential::temporary(),
            Authority::Blind(_) => false,
        };
        Ok(())
    }

    fn undo(&self) -> Undo {
        Undo { temporary_password: self.temporary_password, found: None }
    }

    fn why_unwritable(&self) -> Option<&'static str> {
        match self.authority {
            Authority::Blind(_) if self.visit.found.disk.security.locked => {
                Some("the drive was locked")
            }
            Authority::Blind(_) => Some("nothing could be written before the erasing command"),
            _ => None,
        }
    }

    fn prepare(&mut self, watcher: &dyn Watcher) -> io::Result<()> {
        if self.authority == Authority::Open && methods::uses_password(self.offer.method) {
            watcher.authenticating()?;
            security::set_temporary(&mut self.visit.link)?;
        }
        Ok(())
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let mut end = self.send_order(watcher);
        while self.resets < MOST_RESETS && self.was_cut_short_by_reset(&end) {
            self.resets += 1;
            if let Err(error) = self.prepare_to_send_again(watcher) {
                return EraseEnd::Broken(error);
            }
            end = match self.send_order(watcher) {
                // The first command may have erased a part.
                EraseEnd::Rejected(error) => EraseEnd::Broken(error),
                end => end,
            };
        }
        end
    }

    fn refusal(&self, rejection: &io::Error) -> Error {
        let state = &self.visit.found.disk.security;
        let wrong = security::wrong_password(&self.credential(), state);
        let spent = security::attempt_spent(state);
        let cause = format!("{rejection}, most likely because the password is wrong{spent}");
        Error::refused(cause, wrong.remedy())
    }

    /// The first erase could not open hidden areas or plant witnesses. If either would have
    /// mattered, it is done again now that the drive is unlocked.
    fn wants_second_erase(&mut self) -> bool {
        self.visit.survey_again();
        if self.intercepted.is_some() || self.blind_erase_was_enough() {
            return false;
        }
        (self.authority, self.temporary_password) = (Authority::Open, true);
        true
    }

    fn settle(&mut self, end: &EraseEnd, _: &dyn Watcher) -> Vec<String> {
        // Only SECURITY ERASE UNIT takes the password with it.
        if !(matches!(end, EraseEnd::Done) && methods::uses_password(self.offer.method)) {
            self.regain_access();
        }
        if !self.temporary_password {
            return Vec::new();
        }
        let failure = security::remove_temporary(&mut self.visit.link).err();
        self.temporary_password = failure.is_some();
        failure.iter().map(security::stranded).collect()
    }

    fn overwritten(&self) -> Option<Overwritten> {
        let by_host = self.visit.found.disk.emulated || self.offer.method == Method::Overwrite;
        by_host.then(|| self.visit.link.drive.store().overwrite_log().read())
    }
}
