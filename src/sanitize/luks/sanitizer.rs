//! The [`Sanitizer`] that adds `luks-keys` to any other.

use std::io;
use std::sync::Arc;

use super::attempt::LuksAttempt;
use crate::base::Result;
use crate::drive::Disk;
use crate::sanitize::{Attempt, Method, Recovery, Request, Sanitizer, Undo, Unlock, Visit};
use crate::store::{Blocks, Origin, OverwriteLog, Store};

pub struct Luks(Arc<dyn Sanitizer>);

impl Luks {
    pub fn around(inner: Arc<dyn Sanitizer>) -> Arc<dyn Sanitizer> {
        Arc::new(Self(inner))
    }
}

impl Sanitizer for Luks {
    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>> {
        match request.method {
            Method::LuksKeys => Ok(Box::new(LuksAttempt::new(&*self.0)?)),
            _ => self.0.begin(request),
        }
    }

    fn describe(&self) -> Result<Disk> {
        self.0.describe()
    }

    fn visit(&self, unlock: &Unlock) -> Result<Box<dyn Visit + '_>> {
        self.0.visit(unlock)
    }

    fn recover(&self, undo: &Undo) -> Result<Recovery> {
        self.0.recover(undo)
    }

    fn origin(&self) -> &Origin {
        self.0.origin()
    }

    fn store(&self) -> Option<&dyn Store> {
        self.0.store()
    }

    fn sectors(&self) -> &dyn Blocks {
        self.0.sectors()
    }

    fn overwrite_log(&self) -> Option<&OverwriteLog> {
        self.0.overwrite_log()
    }

    fn stop_waiting(&self) {
        self.0.stop_waiting();
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.0.drop_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.0.reread_partitions()
    }
}
