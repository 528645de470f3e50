//! One erase of an ATA drive: its password, its erasing command, and what follows that.

use std::io;
use std::ops::Range;

use super::order::Order;
use super::session::AtaSession;
use super::{methods, readiness, recover, security};
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::drive::Disk;
use crate::drive::opal::Port;
use crate::finding::{Doubt, DriveLimit};
use crate::sanitize::{EraseEnd, Eraser, Leaves, Method, Offer, Request, Session, Undo, Watcher};
use crate::store::blocks::is_zeros;
use crate::store::{Contents, Progress, Store};
use crate::verify::read_sector;
use crate::wire::ata::{Command, Credential};

/// How often resets may cut the erasing command short before the erase counts as failed.
const MOST_RESETS: u32 = 2;

const SHUT_WARNING: &str = "The drive's last SANITIZE failed, so it serves no data and may not \
    show its hidden areas yet. This erase opens any that it shows once that state is cleared.";

const HIDES_METHODS: &str = "While Opal is on, a drive may hide its methods and its full size. \
    They are asked for again after the revert, and the plan may change with them.";
const PARTLY_LOCKED: &str = "Opal has locked some of the drive's sectors, so this erase is likely \
    to fail. --psid-file removes the locks with the PSID printed on the drive's label.";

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

pub struct AtaEraser<'a> {
    session: AtaSession<'a>,
    method: Method,
    authority: Authority,
    /// A client's command, which replaces ours.
    intercepted: Option<Order>,
    /// Nothing that was found speaks against the drive taking the command.
    acceptable: bool,
    /// The password on the drive may be the temporary one, which is ours to remove.
    temporary_password: bool,
}

impl<'a> AtaEraser<'a> {
    pub fn requested(mut session: AtaSession<'a>, request: &Request) -> Result<(Offer, Self)> {
        let traits = session.link.drive.traits();
        let method = methods::choose(request.method, &session.found.identify, traits);
        let reverts = request.psid.is_some();
        // First, since a drive that Opal has locked may hide its methods.
        if !session.sanitize_failed && !reverts {
            readiness::check_serves_data(&session.link, &session.found)?;
        }
        let is_undecided = reverts && request.method == Method::Auto;
        match methods::check(&mut session.link, &session.found, method) {
            Err(hidden) if is_undecided && hidden.obstacle() == Some(Obstacle::Unsupported) => {}
            checked => checked?,
        }
        if (method != Method::Overwrite || reverts) && !request.allow_bridge {
            traits.check_no_bridge()?;
        }
        let wants_password = methods::wants_password(&session.found.disk, method);
        if wants_password {
            security::check_attempts(&session.found.disk.security)?;
        }
        let mut offer = methods::offer(&session.found, method, session.may_remove);
        offer.needs_password = wants_password && session.given.is_none();
        if reverts {
            offer.warnings = vec![HIDES_METHODS.into()];
        } else if readiness::is_locked_by_opal(&session.link, &session.found) {
            offer.warnings.push(PARTLY_LOCKED.into());
        }
        if session.sanitize_failed {
            let step = "Clear the state in which a failed SANITIZE has left the drive";
            offer.preparation.insert(0, step.into());
            offer.warnings = vec![SHUT_WARNING.into()];
        }
        Ok((offer, Self::new(session, method)))
    }

    pub fn intercepted(mut session: AtaSession<'a>, order: Order) -> Result<(Offer, Self)> {
        let acceptable = methods::check(&mut session.link, &session.found, order.method);
        if order.method == Method::FormatUnit {
            acceptable.clone()?;
        }
        let mut offer = methods::offer(&session.found, order.method, session.may_remove);
        offer.intercepted = true;
        if session.found.disk.is_plain() {
            offer.leaves = Leaves::Exactly(order.fill());
        }
        let eraser = Self::new(session, order.method);
        Ok((offer, Self { intercepted: Some(order), acceptable: acceptable.is_ok(), ..eraser }))
    }

    fn new(session: AtaSession<'a>, method: Method) -> Self {
        Self {
            session: AtaSession { erases: true, ..session },
            method,
            authority: Authority::Open,
            intercepted: None,
            acceptable: true,
            temporary_password: false,
        }
    }

    /// Checks the drive's present password, if it matters.
    fn own_authority(&mut self) -> Result<Authority> {
        let (state, session) = (self.session.found.disk.security, &mut self.session);
        if !methods::wants_password(&session.found.disk, self.method) {
            // The password is no obstacle, but it may be ours, from an erase that was cut short.
            let may_be_ours = security::can_check(&state, &Credential::temporary());
            let ours = may_be_ours.then(|| session.try_password(None).ok()).flatten();
            return Ok(ours.map_or(Authority::Open, Authority::Checked));
        }
        match session.given.clone() {
            Some(given) if security::can_check(&state, &given) => {
                session.try_password(Some(&given)).map(Authority::Checked)
            }
            Some(given) if methods::uses_password(self.method) => Ok(Authority::Blind(given)),
            Some(_) => Err(Error::refused(
                "at level Maximum the master password cannot unlock the drive",
                "give the user password, or use --method security",
            )),
            None => session.try_password(None).map(Authority::Checked),
        }
    }

    /// Witnesses destroy data, so they go in only if the drive is sure to accept the client's
    /// command. A locked drive is not asked, since a wrong guess there costs an attempt.
    fn clients_authority(&mut self) -> Authority {
        let state = self.session.found.disk.security;
        let sure = self.acceptable && !state.locked;
        match self.session.given.clone() {
            None if sure => Authority::Open,
            Some(given)
                if sure
                    && security::can_check(&state, &given)
                    && security::unlock(&mut self.session.link, Some(&given)).is_ok() =>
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
        let (found, drive) = (&self.session.found, self.session.link.drive);
        let hides_nothing = found.largest() == found.disk.visible_sectors;
        hides_nothing
            && read_sector(drive, found.disk.sector_size, 0).is_some_and(|sector| is_zeros(&sector))
    }

    /// A reset locks the drive. The user's password opens it for the read-back, and stays set.
    fn regain_access(&mut self) {
        if let Authority::Checked(credential) = &self.authority
            && !self.temporary_password
            && self.session.link.identify().is_ok_and(|now| now.security().locked)
        {
            // If this fails the read-back finds nothing readable, and says so.
            let _ = security::unlock(&mut self.session.link, Some(credential));
        }
    }

    /// An erase that was killed may have left an HPA lifted. Once that is back, this run finds it
    /// as its own, and its journal has it in case it is killed too.
    fn take_over_limit(&mut self, earlier: &Disk) {
        let session = &mut self.session;
        if session.found.disk.visible_sectors > earlier.visible_sectors
            && recover::restore_limit(&mut session.link, earlier).unwrap_or(false)
        {
            session.found.disk.visible_sectors = earlier.visible_sectors;
            session.survey_again();
            session.changes.push(DriveLimit::HpaFoundLifted);
        }
    }

    fn order(&self) -> Order {
        let own = || Order::new(self.method, &self.credential());
        self.intercepted.clone().unwrap_or_else(own)
    }

    fn send_order(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let order = self.order();
        let mut send = || order.carry_out(&mut self.session.link, &self.session.found, watcher);
        let end = send();
        // The password is known to be right, so an abort most likely means that another program's
        // command came between F3h and its partner.
        let paired = matches!(order.command, Some(Command::EraseUnit | Command::FormatUnit));
        let sure = self.intercepted.is_none() && !matches!(self.authority, Authority::Blind(_));
        if paired && sure && end.erased_nothing() {
            return match (end, send()) {
                (first @ EraseEnd::Rejected(_), EraseEnd::Unsent(_)) => first,
                (_, second) => second,
            };
        }
        end
    }

    /// An emulated drive has no link, so what looks like a reset there would only happen again.
    fn was_cut_short_by_reset(&self, end: &EraseEnd) -> bool {
        matches!(end, EraseEnd::Broken(error) if IoFault::of(error) == IoFault::Transport)
            && self.method != Method::Overwrite
            && !self.session.found.disk.emulated
    }

    fn prepare_to_send_again(&mut self, watcher: &dyn Watcher) -> io::Result<()> {
        self.order().await_idle(&mut self.session.link, &self.session.found, watcher);
        let state = self.session.link.identify()?.security();
        // The erase may have ended, and taken the password with it, with only its answer lost.
        if methods::uses_password(self.method) && !state.enabled && self.intercepted.is_none() {
            (self.authority, self.temporary_password) = (Authority::Open, true);
            security::set_temporary(&mut self.session.link)?;
        }
        Ok(())
    }
}

impl Eraser for AtaEraser<'_> {
    fn session(&self) -> &dyn Session {
        &self.session
    }

    fn session_mut(&mut self) -> &mut dyn Session {
        &mut self.session
    }

    fn check_identity(&mut self) -> io::Result<()> {
        let (now, then) = (self.session.link.identify()?, &self.session.found.identify);
        if !now.is_same_drive(then) {
            return Err(io::Error::other(format!(
                "another drive, with serial {:?}, now answers at this address",
                now.serial()
            )));
        }
        Ok(())
    }

    fn opal(&mut self) -> Option<&mut dyn Port> {
        self.session.found.identify.has_trusted_computing().then_some(&mut self.session.link)
    }

    fn unlock(&mut self, earlier: &Undo) -> Result<()> {
        if self.intercepted.is_some() {
            self.authority = self.clients_authority();
            return Ok(());
        }
        if self.session.sanitize_failed {
            readiness::clear_failed_sanitize(&mut self.session.link, &self.session.found)?;
            self.session.changes.push(DriveLimit::FailedSanitizeCleared);
            self.session.survey_again();
        }
        self.authority = self.own_authority()?;
        if let Some(found) = &earlier.found {
            self.take_over_limit(found);
        }
        self.session.link.drive.announce_size();
        self.temporary_password = match &self.authority {
            Authority::Open => methods::uses_password(self.method),
            Authority::Checked(credential) => *credential == Credential::temporary(),
            Authority::Blind(_) => false,
        };
        Ok(())
    }

    fn has_temporary_password(&self) -> bool {
        self.temporary_password
    }

    fn why_unwritable(&self) -> Option<&'static str> {
        match self.authority {
            Authority::Blind(_) if self.session.found.disk.security.locked => {
                Some("the drive was locked")
            }
            Authority::Blind(_) => Some("nothing could be written before the erasing command"),
            _ => None,
        }
    }

    fn prepare(&mut self, watcher: &dyn Watcher) -> io::Result<()> {
        if self.authority == Authority::Open && methods::uses_password(self.method) {
            watcher.authenticating()?;
            security::set_temporary(&mut self.session.link)?;
        }
        Ok(())
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let mut end = self.send_order(watcher);
        for _ in 0..MOST_RESETS {
            if !self.was_cut_short_by_reset(&end) {
                break;
            }
            self.session.changes.push(DriveLimit::EraseSentAgain);
            if let Err(error) = self.prepare_to_send_again(watcher) {
                return EraseEnd::Broken(error);
            }
            end = match self.send_order(watcher) {
                // The first command may have erased a part.
                EraseEnd::Unsent(error) | EraseEnd::Rejected(error) => EraseEnd::Broken(error),
                end => end,
            };
        }
        end
    }

    fn write_pass(
        &mut self,
        _: &dyn Store,
        range: Range<u64>,
        contents: Contents,
        progress: Progress,
    ) -> io::Result<()> {
        self.session.link.drive.overwrite(range, contents, progress)
    }

    fn refusal(&self, rejection: &io::Error) -> Error {
        let state = &self.session.found.disk.security;
        let wrong = security::wrong_password(&self.credential(), state);
        let spent = security::attempt_spent(state);
        let cause = format!("{rejection}, most likely because the password is wrong{spent}");
        Error::refused(cause, wrong.remedy())
    }

    /// The first erase could not open hidden areas or plant witnesses. If either would have
    /// mattered, it is done again now that the drive is unlocked.
    fn wants_second_erase(&mut self) -> bool {
        self.session.survey_again();
        if self.intercepted.is_some() || self.blind_erase_was_enough() {
            return false;
        }
        (self.authority, self.temporary_password) = (Authority::Open, true);
        true
    }

    fn settle(&mut self, end: &EraseEnd, _: &dyn Watcher) -> Option<Doubt> {
        // Only SECURITY ERASE UNIT takes the password with it.
        if !(matches!(end, EraseEnd::Done) && methods::uses_password(self.method)) {
            self.regain_access();
        }
        if !self.temporary_password {
            return None;
        }
        let failure = security::remove_temporary(&mut self.session.link).err();
        self.temporary_password = failure.is_some();
        failure.map(|error| Doubt::TemporaryPasswordLeft(error.to_string()))
    }
}
