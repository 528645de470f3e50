//! The one erase procedure. This file admits an erase; `run` carries it out.

mod judge;
mod run;

use super::look::{self, EraseOptions};
use super::{Filed, Job};
use crate::ata::{Command, Credential};
use crate::base::{Error, Result};
use crate::drive::{Link, Survey};
use crate::erase::{Method, Order, security};
use crate::verify::ReadBack;
use run::Run;

/// How the run gets past the drive's password.
#[derive(Clone, PartialEq)]
enum Access {
    /// Nothing stands in the way.
    Open,
    /// The drive has accepted this password.
    Checked(Credential),
    /// Only the erasing command itself can tell whether the drive will take it, so nothing may
    /// be changed before that command.
    Blind(Credential),
}

impl Job<'_> {
    /// Erases the disk whose serial the user has confirmed, and reads it back.
    pub fn erase(&self, options: &EraseOptions, confirmed_serial: &str) -> Result<Filed> {
        let mut link = Link::new(self.drive);
        let (mut found, method) = look::look(&mut link, self.filing, options)?;
        found.disk.confirm(confirmed_serial)?;
        let access = authenticate(&mut link, &found, method, options.credential.as_ref())?;
        if found.disk.security.locked && matches!(access, Access::Checked(_)) {
            found.fill_in(&mut link);
        }
        Run::begin(self, link, found, EraseOptions { method, ..options.clone() }, access, None)?
            .carry_out()
    }

    /// Carries out a client's own erasing command, and reads the disk back. The client asked for
    /// that command and no more, so a DCO stays.
    pub fn intercept(&self, order: Order, read_back: &ReadBack) -> Result<Filed> {
        let mut link = Link::new(self.drive);
        let found = look::survey_for_reading(&mut link, self.filing)?;
        let acceptable = look::check_method(&mut link, &found, order.method);
        if order.method == Method::FormatUnit {
            acceptable.clone()?;
        }
        // Witnesses destroy data, so they go in only if the drive is sure to accept the command.
        // A locked drive is not asked, since a wrong guess there costs an attempt.
        let state = found.disk.security;
        let sure = acceptable.is_ok() && !state.locked;
        let access = match order.password_block().map(|block| block.credential) {
            None if sure => Access::Open,
            Some(given)
                if sure
                    && security::can_check(&state, &given)
                    && security::unlock(&mut link, Some(&given)).is_ok() =>
            {
                Access::Checked(given)
            }
            given => Access::Blind(given.unwrap_or_else(Credential::temporary)),
        };
        let options = EraseOptions {
            method: order.method,
            read_back: read_back.clone(),
            keep_dco: true,
            ..EraseOptions::default()
        };
        Run::begin(self, link, found, options, access, Some(order))?.carry_out()
    }
}

/// Checks the drive's present password, if it matters, before anything is changed.
fn authenticate(
    link: &mut Link,
    found: &Survey,
    method: Method,
    given: Option<&Credential>,
) -> Result<Access> {
    let state = &found.disk.security;
    if !look::wants_password(&found.disk, method) {
        // The password is no obstacle, but it may be ours, from an erase that was cut short.
        let may_be_ours = security::can_check(state, &Credential::temporary());
        let ours = may_be_ours.then(|| security::unlock(link, None).ok()).flatten();
        return Ok(ours.map_or(Access::Open, Access::Checked));
    }
    match given {
        Some(given) if security::can_check(state, given) => {
            security::unlock(link, Some(given)).map(Access::Checked)
        }
        Some(given) if method.command() == Some(Command::EraseUnit) => {
            Ok(Access::Blind(given.clone()))
        }
        Some(_) => Err(Error::refused(
            "at level Maximum the master password cannot unlock the drive",
            "give the user password, or use --method security",
        )),
        None => security::unlock(link, None).map(Access::Checked),
    }
}
