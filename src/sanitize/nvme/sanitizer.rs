//! The [`Sanitizer`] of an NVMe namespace.

use std::io;

use super::attempt::NvmeAttempt;
use super::visit::{NvmeVisit, unusable};
use super::{recover, remedies};
use crate::base::Result;
use crate::drive::Disk;
use crate::drive::nvme::{Device, Link, Survey};
use crate::sanitize::{Attempt, Recovery, Request, Sanitizer, Undo, Unlock, Visit};
use crate::store::{Blocks, Origin, OverwriteLog, Store};

pub struct Nvme(pub Device);

impl Sanitizer for Nvme {
    fn origin(&self) -> &Origin {
        self.0.store().origin()
    }

    fn sectors(&self) -> &dyn Blocks {
        self.0.store()
    }

    fn store(&self) -> Option<&dyn Store> {
        None
    }

    fn overwrite_log(&self) -> Option<&OverwriteLog> {
        Some(self.0.store().overwrite_log())
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.0.store().drop_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.0.store().reread_partitions()
    }

    fn describe(&self) -> Result<Disk> {
        let survey = Survey::take(&mut Link::new(&*self.0.transport), &self.0);
        survey.map(|found| found.disk).map_err(|error| unusable(&self.0, &error))
    }

    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>> {
        Ok(Box::new(NvmeAttempt::new(NvmeVisit::new(&self.0)?, request)?))
    }

    fn visit(&self, _: &Unlock) -> Result<Box<dyn Visit + '_>> {
        let visit = NvmeVisit::new(&self.0)?;
        if visit.is_shut { Err(remedies::sanitize_failed()) } else { Ok(Box::new(visit)) }
    }

    fn recover(&self, _: &Undo) -> Result<Recovery> {
        recover::recover(&self.0)
    }
}
