//! The [`Medium`] of a SCSI drive.

use super::eraser::ScsiEraser;
use super::hidden::Opening;
use super::recover::recover;
use super::session::{ScsiSession, survey};
use crate::base::Result;
use crate::drive::Disk;
use crate::drive::scsi::{Drive, Link};
use crate::sanitize::{Eraser, Medium, Offer, Recovery, Request, Session, Undo, Unlock};
use crate::store::{Blocks, Store};

pub struct Scsi(pub Drive);

impl Medium for Scsi {
    fn sectors(&self) -> &dyn Blocks {
        self.0.store()
    }

    fn store(&self) -> &dyn Store {
        self.0.store()
    }

    fn describe(&self) -> Result<Disk> {
        Ok(survey(&mut Link::new(&self.0))?.disk)
    }

    fn eraser(&self, request: &Request) -> Result<(Offer, Box<dyn Eraser + '_>)> {
        let opening = if request.keep_dco { Opening::LookAndPutBack } else { Opening::Restore };
        let (offer, eraser) = ScsiEraser::new(ScsiSession::new(&self.0, opening)?, request)?;
        Ok((offer, Box::new(eraser)))
    }

    fn session(&self, unlock: &Unlock) -> Result<Box<dyn Session + '_>> {
        let opening = if unlock.restore_dco { Opening::Restore } else { Opening::Leave };
        let session = ScsiSession::new(&self.0, opening)?;
        session.check_usable()?;
        Ok(Box::new(session))
    }

    fn recover(&self, _: &Undo) -> Result<Recovery> {
        recover(&mut Link::new(&self.0))
    }
}
