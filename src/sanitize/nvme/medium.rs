//! The [`Medium`] of an NVMe namespace.

use super::eraser::NvmeEraser;
use super::session::{NvmeSession, unusable};
use super::{recover, remedies};
use crate::base::Result;
use crate::drive::Disk;
use crate::drive::nvme::{Device, Link, Survey};
use crate::sanitize::{Eraser, Medium, Offer, Recovery, Request, Session, Undo, Unlock};
use crate::store::{Blocks, Store};

pub struct Nvme(pub Device);

impl Medium for Nvme {
    fn sectors(&self) -> &dyn Blocks {
        self.0.store()
    }

    fn store(&self) -> &dyn Store {
        self.0.store()
    }

    fn describe(&self) -> Result<Disk> {
        let survey = Survey::take(&mut Link::new(&*self.0.transport), &self.0);
        survey.map(|found| found.disk).map_err(|error| unusable(&self.0, &error))
    }

    fn eraser(&self, request: &Request) -> Result<(Offer, Box<dyn Eraser + '_>)> {
        let (offer, eraser) =
            NvmeEraser::new(NvmeSession::new(&self.0, request.psid.is_some())?, request)?;
        Ok((offer, Box::new(eraser)))
    }

    fn session(&self, _: &Unlock) -> Result<Box<dyn Session + '_>> {
        let session = NvmeSession::new(&self.0, false)?;
        if session.is_shut { Err(remedies::sanitize_failed()) } else { Ok(Box::new(session)) }
    }

    fn recover(&self, _: &Undo) -> Result<Recovery> {
        recover::recover(&self.0)
    }
}
