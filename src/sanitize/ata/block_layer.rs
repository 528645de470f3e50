//! An ATA drive behind an adapter whose pass-through is unusable. Only the block layer reaches it.

use std::io;
use std::sync::Arc;

use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::sanitize::host::Host;
use crate::sanitize::{Attempt, Method, Recovery, Request, Sanitizer, Undo, Unlock, Visit};
use crate::store::{Blocks, Origin, Store};

/// Unlike a plain block device, it is overwritten only if that is asked for by name: its firmware
/// could do better on another port.
pub struct BlockLayerOnly {
    host: Host,
    /// Why pass-through cannot be used.
    why: Error,
}

impl BlockLayerOnly {
    pub fn new(store: Arc<dyn Store>, why: Error) -> Self {
        Self { host: Host::new(store), why }
    }
}

impl Sanitizer for BlockLayerOnly {
    fn origin(&self) -> &Origin {
        self.host.origin()
    }

    fn sectors(&self) -> &dyn Blocks {
        self.host.sectors()
    }

    fn store(&self) -> Option<&dyn Store> {
        self.host.store()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.host.drop_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.host.reread_partitions()
    }

    fn describe(&self) -> Result<Disk> {
        self.host.describe()
    }

    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>> {
        if matches!(request.method, Method::Overwrite | Method::LuksKeys) {
            return self.host.begin(request);
        }
        let remedy = format!(
            "{}; or use --method overwrite, which cannot reach hidden areas or spare sectors",
            self.why.remedy()
        );
        Err(Error::refused(self.why.cause(), remedy).because(Obstacle::Bridge))
    }

    fn visit(&self, unlock: &Unlock) -> Result<Box<dyn Visit + '_>> {
        self.host.visit(unlock)
    }

    fn recover(&self, undo: &Undo) -> Result<Recovery> {
        if undo.temporary_password {
            return Err(self.why.clone());
        }
        Ok(vec![format!("The drive's password could not be checked: {}.", self.why.cause())])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Memory;

    #[test]
    fn only_an_overwrite_asked_for_by_name_is_offered() {
        let why = Error::refused("no registers", "use a SATA port");
        let disk = BlockLayerOnly::new(Memory::new(vec![1; 4096]), why);
        let begin = |method| disk.begin(&Request { method, ..Request::default() });
        for method in [Method::Auto, Method::Security, Method::SanitizeBlock] {
            assert!(begin(method).err().unwrap().remedy().contains("--method overwrite"));
        }
        let read_back = disk.visit(&Unlock::default()).unwrap();
        for limits in [begin(Method::Overwrite).unwrap().limits(), read_back.limits()] {
            assert!(limits.concat().contains("hidden areas"), "{limits:?}");
        }
    }
}
