//! Zeros written by the host, for a disk that takes no erasing command.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{
    Closing, EraseEnd, Eraser, Medium, Method, Offer, Recovery, Request, Scope, Session, Undo,
    Unlock, Watcher,
};
use crate::base::{Error, Obstacle, Result};
use crate::drive::{CommandRecord, Disk};
use crate::finding::{DriveLimit, Limit};
use crate::store::device::thin::DeviceOverwrite;
use crate::store::{Blocks, Contents, Progress, Store};
use crate::verify::Geometry;

pub struct Host(pub Arc<dyn Store>);

/// The warning for a method that this disk cannot run, and that becomes an overwrite.
pub fn overwrites_instead(asked: Method) -> String {
    format!(
        "The target cannot run {asked}. The host will write zeros instead, and the report will \
         say overwrite."
    )
}

/// For a disk that can only be overwritten. Refuses a method that cannot become an overwrite.
pub fn warnings_for(asked: Method) -> Result<Vec<String>> {
    match asked {
        Method::Auto | Method::Overwrite => Ok(Vec::new()),
        // Scripts have always been able to name these for any target.
        Method::Security
        | Method::SecurityEnhanced
        | Method::SanitizeOverwrite
        | Method::SanitizeBlock
        | Method::SanitizeCrypto => Ok(vec![overwrites_instead(asked)]),
        _ => {
            let cause = format!("the target takes no drive commands, so it cannot run {asked}");
            Err(Error::refused(cause, "use --method overwrite").because(Obstacle::Unsupported))
        }
    }
}

/// Writes zeros over all of a real drive.
pub fn overwrite(drive: &dyn Store, watcher: &dyn Watcher) -> EraseEnd {
    let progress = |done, total| watcher.progress(done, total);
    let written = drive.overwrite(0..drive.size(), Contents::Zeros, &progress);
    written.map_or_else(EraseEnd::Broken, |()| EraseEnd::Done)
}

impl Medium for Host {
    fn store(&self) -> &dyn Store {
        &*self.0
    }

    fn sectors(&self) -> &dyn Blocks {
        &*self.0
    }

    fn describe(&self) -> Result<Disk> {
        Ok(Disk::of_origin(self.0.origin(), self.0.size()))
    }

    fn session(&self, _: &Unlock) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(HostSession::new(self)?))
    }

    fn eraser(&self, request: &Request) -> Result<(Offer, Box<dyn Eraser + '_>)> {
        let warnings = warnings_for(request.method)?;
        let (plan, session) = (DeviceOverwrite::plan(&*self.0)?, HostSession::new(self)?);
        let offer = Offer {
            warnings: [warnings, plan.warnings.clone()].concat(),
            limits: plan.limits.clone(),
            ..Offer::overwrite(&session.found, self.0.size())
        };
        Ok((offer, Box::new(HostEraser { session, plan })))
    }

    fn recover(&self, _: &Undo) -> Result<Recovery> {
        Ok(Vec::new())
    }
}

struct HostSession<'a> {
    store: &'a dyn Store,
    found: Disk,
}

impl<'a> HostSession<'a> {
    fn new(host: &'a Host) -> Result<Self> {
        if host.0.size() == 0 {
            let cause = format!("{} is empty", host.0.origin().location);
            return Err(Error::refused(cause, "name a disk that has at least one byte"));
        }
        Ok(Self { store: host.store(), found: host.describe()? })
    }
}

impl Session for HostSession<'_> {
    fn found(&self) -> &Disk {
        &self.found
    }

    fn limits(&self) -> Vec<Limit> {
        vec![DriveLimit::HiddenAreasUnasked.into()]
    }

    fn unlock(&mut self) -> Result<()> {
        Ok(())
    }

    fn open(&mut self) -> io::Result<Scope> {
        Ok(Scope::whole(Geometry { sector_size: self.found.sector_size, bytes: self.store.size() }))
    }

    fn has_changed(&self) -> bool {
        false
    }

    fn commands(&self) -> Vec<CommandRecord> {
        Vec::new()
    }

    fn close(&mut self) -> Closing {
        let disk = self.store.check_unchanged().ok().map(|()| self.found.clone());
        Closing { disk, ..Closing::default() }
    }
}

struct HostEraser<'a> {
    session: HostSession<'a>,
    plan: DeviceOverwrite,
}

impl Eraser for HostEraser<'_> {
    fn session(&self) -> &dyn Session {
        &self.session
    }

    fn session_mut(&mut self) -> &mut dyn Session {
        &mut self.session
    }

    /// There is no drive to ask.
    fn check_identity(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn write_pass(
        &mut self,
        store: &dyn Store,
        range: Range<u64>,
        contents: Contents,
        progress: Progress,
    ) -> io::Result<()> {
        self.plan.run_over(store, range, contents, progress)
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let written =
            self.plan.run(self.session.store, &|done, total| watcher.progress(done, total));
        written.map_or_else(EraseEnd::Broken, |()| EraseEnd::Done)
    }
}
