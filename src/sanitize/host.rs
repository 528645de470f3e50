//! Zeros written by the host, for a disk that takes no erasing command.

use std::io;
use std::sync::Arc;

use super::{
    Attempt, Closing, EraseEnd, Leaves, Method, Offer, Recovery, Request, Sanitizer, Scope, Undo,
    Unlock, Visit, Watcher,
};
use crate::base::{Error, Obstacle, Result};
use crate::drive::{CommandRecord, Disk};
use crate::store::device::thin::DeviceOverwrite;
use crate::store::{Blocks, Origin, Overwritten, Store};
use crate::verify::{Fill, Geometry};

const NOT_ASKED: &str = "The target takes no drive commands, so it could not be asked about \
    hidden areas. Any that it has are unknown, and were neither erased nor read.";

pub struct Host {
    store: Arc<dyn Store>,
}

impl Host {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store }
    }

    fn hold(&self, warnings: Vec<String>, plan: DeviceOverwrite) -> Result<HostAttempt<'_>> {
        if self.store.size() == 0 {
            let cause = format!("{} is empty", self.store.origin().location);
            return Err(Error::refused(cause, "name a disk that has at least one byte"));
        }
        let (warnings, limits) = (
            [warnings, plan.warnings.clone()].concat(),
            plan.limits.iter().map(ToString::to_string).collect(),
        );
        let offer = Offer { warnings, limits, ..overwrite_offer(self.store.size()) };
        Ok(HostAttempt { store: &*self.store, found: self.describe()?, offer, plan })
    }
}

/// The offer to write zeros over `bytes` from the host.
pub fn overwrite_offer(bytes: u64) -> Offer {
    let destruction = "Destroy all data by writing zeros from the host".into();
    let offer = Offer::new(Method::Overwrite, Leaves::Exactly(Fill::zeros()), bytes, destruction);
    Offer { cancellable: true, ..offer }
}

/// The warning for a method that this disk cannot run, and that becomes an overwrite.
pub fn overwrites_instead(asked: Method) -> String {
    format!(
        "The target cannot run {asked}. The host will write zeros instead, and the report will \
         say overwrite."
    )
}

impl Sanitizer for Host {
    fn origin(&self) -> &Origin {
        self.store.origin()
    }

    fn sectors(&self) -> &dyn Blocks {
        &*self.store
    }

    fn store(&self) -> Option<&dyn Store> {
        Some(&*self.store)
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.store.drop_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.store.reread_partitions()
    }

    fn describe(&self) -> Result<Disk> {
        Ok(Disk::of_origin(self.store.origin(), self.store.size()))
    }

    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>> {
        let warnings = match request.method {
            Method::Auto | Method::Overwrite => Vec::new(),
            // Scripts have always been able to name these for any target.
            asked @ (Method::Security
            | Method::SecurityEnhanced
            | Method::SanitizeOverwrite
            | Method::SanitizeBlock
            | Method::SanitizeCrypto) => vec![overwrites_instead(asked)],
            asked => {
                let cause = format!("the target takes no drive commands, so it cannot run {asked}");
                let refusal = Error::refused(cause, "use --method overwrite");
                return Err(refusal.because(Obstacle::Unsupported));
            }
        };
        Ok(Box::new(self.hold(warnings, DeviceOverwrite::plan(&*self.store)?)?))
    }

    fn visit(&self, _: &Unlock) -> Result<Box<dyn Visit + '_>> {
        Ok(Box::new(self.hold(Vec::new(), DeviceOverwrite::default())?))
    }

    fn recover(&self, _: &Undo) -> Result<Recovery> {
        Ok(Vec::new())
    }
}

struct HostAttempt<'a> {
    store: &'a dyn Store,
    found: Disk,
    offer: Offer,
    plan: DeviceOverwrite,
}

impl Visit for HostAttempt<'_> {
    fn found(&self) -> &Disk {
        &self.found
    }

    fn limits(&self) -> Vec<String> {
        vec![NOT_ASKED.into()]
    }

    fn open(&mut self) -> io::Result<Scope> {
        Ok(Scope::whole(Geometry { sector_size: self.found.sector_size, bytes: self.store.size() }))
    }

    fn commands(&self) -> Vec<CommandRecord> {
        Vec::new()
    }

    fn close(&mut self) -> Closing {
        let disk = self.store.check_unchanged().ok().map(|()| self.found.clone());
        Closing { disk, ..Closing::default() }
    }
}

impl Attempt for HostAttempt<'_> {
    fn offer(&self) -> &Offer {
        &self.offer
    }

    fn check_identity(&mut self) -> io::Result<()> {
        self.store.check_unchanged()
    }

    fn authenticate(&mut self, _: &Undo) -> Result<()> {
        self.store.overwrite_log().clear();
        Ok(())
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let progress = |done, total| watcher.progress(done, total);
        let written = self.plan.run(self.store, &progress);
        written.map_or_else(EraseEnd::Broken, |()| EraseEnd::Done)
    }

    fn overwritten(&self) -> Option<Overwritten> {
        Some(self.store.overwrite_log().read())
    }
}
