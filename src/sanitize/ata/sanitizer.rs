//! The [`Sanitizer`] of an ATA drive.

use std::io;
use std::sync::Arc;

use super::attempt::AtaAttempt;
use super::order::Order;
use super::visit::{AtaVisit, survey};
use super::{readiness, recover, security};
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::drive::ata::{Drive, Link};
use crate::sanitize::{Attempt, Recovery, Request, Sanitizer, Undo, Unlock, Visit};
use crate::store::{Blocks, Origin, OverwriteLog, Store};

pub struct Ata {
    drive: Arc<dyn Drive>,
    /// A client's command, which replaces ours.
    intercepted: Option<Order>,
}

impl Ata {
    pub fn new(drive: Arc<dyn Drive>) -> Self {
        Self { drive, intercepted: None }
    }

    /// Erases with a client's own command, whatever the request says.
    pub fn intercepting(drive: Arc<dyn Drive>, order: Order) -> Self {
        Self { drive, intercepted: Some(order) }
    }
}

impl Sanitizer for Ata {
    fn origin(&self) -> &Origin {
        &self.drive.traits().origin
    }

    fn sectors(&self) -> &dyn Blocks {
        &*self.drive
    }

    fn store(&self) -> Option<&dyn Store> {
        Some(self.drive.store())
    }

    fn overwrite_log(&self) -> Option<&OverwriteLog> {
        Some(self.drive.store().overwrite_log())
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.drive.store().drop_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.drive.store().reread_partitions()
    }

    fn stop_waiting(&self) {
        self.drive.store().stop_waiting();
    }

    fn describe(&self) -> Result<Disk> {
        survey(&mut Link::new(&*self.drive)).map(|found| found.disk)
    }

    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>> {
        // A client asked for its command and no more, so a DCO stays.
        let may_remove = !request.keep_dco && self.intercepted.is_none();
        let visit = AtaVisit::new(&*self.drive, may_remove)?;
        Ok(Box::new(match &self.intercepted {
            Some(order) => AtaAttempt::intercepted(visit, order.clone())?,
            None => AtaAttempt::requested(visit, request)?,
        }))
    }

    fn visit(&self, unlock: &Unlock) -> Result<Box<dyn Visit + '_>> {
        let mut visit = AtaVisit::new(&*self.drive, unlock.restore_dco)?;
        if visit.sanitize_failed {
            return Err(readiness::sanitize_failed());
        }
        readiness::check_serves_data(&visit.link, &visit.found)?;
        let state = visit.found.disk.security;
        if state.locked {
            let remedy = "give its password with --password-file, unlock it with `nullproof ata \
                TARGET unlock`, or run `nullproof recover` if an erase was interrupted";
            let locked = || Error::refused("the drive is locked", remedy).because(Obstacle::Locked);
            let credential = unlock.credential.as_ref().ok_or_else(locked)?;
            security::check_attempts(&state)?;
            security::unlock(&mut visit.link, Some(credential))?;
            readiness::check_serves_data_unlocked(&visit.link, &visit.found)?;
            visit.survey_again();
            let limit = "The drive was unlocked for this run, and stays so until it loses power.";
            visit.limits.push(limit.into());
        }
        Ok(Box::new(visit))
    }

    fn recover(&self, undo: &Undo) -> Result<Recovery> {
        recover::recover(&mut Link::new(&*self.drive), undo)
    }
}
