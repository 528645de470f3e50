//! The [`Sanitizer`] of a SCSI drive.

use std::io;

use super::attempt::ScsiAttempt;
use super::hidden::Opening;
use super::recover::recover;
use super::visit::{ScsiVisit, survey};
use crate::base::Result;
use crate::drive::Disk;
use crate::drive::scsi::{Drive, Link};
use crate::sanitize::{Attempt, Recovery, Request, Sanitizer, Undo, Unlock, Visit};
use crate::store::{Blocks, Origin, OverwriteLog, Store};

pub struct Scsi(pub Drive);

impl Sanitizer for Scsi {
    fn origin(&self) -> &Origin {
        &self.0.origin
    }

    fn sectors(&self) -> &dyn Blocks {
        self.0.store()
    }

    fn store(&self) -> Option<&dyn Store> {
        None
    }

    fn overwrite_log(&self) -> Option<&OverwriteLog> {
        Some(self.0.overwrite_log())
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.0.drop_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.0.reread_partitions()
    }

    fn describe(&self) -> Result<Disk> {
        Ok(survey(&mut Link::new(&self.0))?.disk)
    }

    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>> {
        let opening = if request.keep_dco { Opening::LookAndPutBack } else { Opening::Restore };
        Ok(Box::new(ScsiAttempt::new(ScsiVisit::new(&self.0, opening)?, request)?))
    }

    fn visit(&self, unlock: &Unlock) -> Result<Box<dyn Visit + '_>> {
        let opening = if unlock.restore_dco { Opening::Restore } else { Opening::Leave };
        let visit = ScsiVisit::new(&self.0, opening)?;
        visit.check_usable()?;
        Ok(Box::new(visit))
    }

    fn recover(&self, _: &Undo) -> Result<Recovery> {
        recover(&mut Link::new(&self.0))
    }
}
