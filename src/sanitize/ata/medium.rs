//! The [`Medium`] of an ATA drive.

use std::sync::Arc;

use super::eraser::AtaEraser;
use super::session::{AtaSession, survey};
use super::{readiness, recover, security};
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::drive::ata::{Drive, Link};
use crate::sanitize::{Eraser, Medium, Offer, Recovery, Request, Session, Undo, Unlock};
use crate::store::{Blocks, Store};

pub struct Ata(pub Arc<dyn Drive>);

impl Medium for Ata {
    fn store(&self) -> &dyn Store {
        self.0.store()
    }

    fn sectors(&self) -> &dyn Blocks {
        &*self.0
    }

    fn describe(&self) -> Result<Disk> {
        survey(&mut Link::new(&*self.0)).map(|found| found.disk)
    }

    fn session(&self, unlock: &Unlock) -> Result<Box<dyn Session + '_>> {
        let session = AtaSession::new(&*self.0, unlock.restore_dco, unlock.credential.clone())?;
        if session.sanitize_failed {
            return Err(readiness::sanitize_failed());
        }
        readiness::check_serves_data(&session.link, &session.found)?;
        let state = &session.found.disk.security;
        if state.locked && self.0.traits().is_evidence {
            let cause = "the drive is locked, and unlocking it would change its state";
            let remedy =
                "if your procedure allows that, give --password-file in place of --evidence";
            return Err(Error::refused(cause, remedy).because(Obstacle::Locked));
        }
        if state.locked && session.given.is_none() {
            let remedy = "give its password with --password-file, unlock it with `nullproof ata \
                TARGET unlock`, or run `nullproof recover` if an erase was interrupted";
            return Err(Error::refused("the drive is locked", remedy).because(Obstacle::Locked));
        }
        if state.locked {
            security::check_attempts(state)?;
        }
        Ok(Box::new(session))
    }

    fn eraser(&self, request: &Request) -> Result<(Offer, Box<dyn Eraser + '_>)> {
        let (offer, eraser) = match &request.order {
            Some(order) => {
                let given = order.password_block().map(|block| block.credential);
                // A client asked for its command and no more, so a DCO stays.
                AtaEraser::intercepted(AtaSession::new(&*self.0, false, given)?, order.clone())?
            }
            None => {
                let given = request.credential.clone();
                AtaEraser::requested(AtaSession::new(&*self.0, !request.keep_dco, given)?, request)?
            }
        };
        Ok((offer, Box::new(eraser)))
    }

    fn recover(&self, undo: &Undo) -> Result<Recovery> {
        recover::recover(&mut Link::new(&*self.0), undo)
    }
}
