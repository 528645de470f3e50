//! A disk that NVMe commands cannot reach. It is erased as any other, but a request for one of
//! those commands is refused with the true reason.

use std::io;
use std::sync::Arc;

use super::methods::Firmware;
use super::remedies::OVERWRITE_INSTEAD;
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::sanitize::{Attempt, Method, Recovery, Request, Sanitizer, Undo, Unlock, Visit};
use crate::store::{Blocks, MediumId, Origin, OverwriteLog, Store, Sysfs};

pub struct OutOfReach {
    inner: Arc<dyn Sanitizer>,
    refusal: fn(Method) -> Option<Error>,
    /// Stay claimed, so that nothing uses the disk through them.
    other_paths: Vec<Arc<dyn Store>>,
}

impl OutOfReach {
    /// For a namespace to which this process may send no commands.
    pub fn forbidden(
        inner: Arc<dyn Sanitizer>,
        other_paths: Vec<Arc<dyn Store>>,
    ) -> Arc<dyn Sanitizer> {
        let refusal = |method| {
            Firmware::of(method).map(|_| {
                Error::refused(
                    format!("{method} is an NVMe command, which this process may not send"),
                    format!("run as root, or with CAP_SYS_ADMIN; or {OVERWRITE_INSTEAD}"),
                )
            })
        };
        Arc::new(Self { inner, refusal, other_paths })
    }

    /// An NVMe drive in a USB enclosure looks like a SCSI disk. Any other disk stays as it is.
    pub fn if_on_usb(inner: Arc<dyn Sanitizer>) -> Arc<dyn Sanitizer> {
        let Some(MediumId::Device(number)) = inner.origin().medium else { return inner };
        let is_bus =
            |name: &str| name.strip_prefix("usb").is_some_and(|n| n.parse::<u32>().is_ok());
        if !Sysfs::of(number).folder().iter().filter_map(|name| name.to_str()).any(is_bus) {
            return inner;
        }
        let refusal = |method| {
            matches!(Firmware::of(method), Some(Firmware::Format(_))).then(|| {
                Error::refused(
                    format!(
                        "the disk is behind a USB bridge, which cannot be trusted with {method}"
                    ),
                    format!("put an NVMe drive into an M.2 or PCIe slot; or {OVERWRITE_INSTEAD}"),
                )
                .because(Obstacle::Bridge)
            })
        };
        Arc::new(Self { inner, refusal, other_paths: Vec::new() })
    }
}

impl Sanitizer for OutOfReach {
    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>> {
        (self.refusal)(request.method).map_or_else(|| self.inner.begin(request), Err)
    }

    fn origin(&self) -> &Origin {
        self.inner.origin()
    }

    fn sectors(&self) -> &dyn Blocks {
        self.inner.sectors()
    }

    fn store(&self) -> Option<&dyn Store> {
        self.inner.store()
    }

    fn overwrite_log(&self) -> Option<&OverwriteLog> {
        self.inner.overwrite_log()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.other_paths.iter().try_for_each(|path| path.drop_page_caches())?;
        self.inner.drop_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.inner.reread_partitions()
    }

    fn describe(&self) -> Result<Disk> {
        self.inner.describe()
    }

    fn visit(&self, unlock: &Unlock) -> Result<Box<dyn Visit + '_>> {
        self.inner.visit(unlock)
    }

    fn recover(&self, undo: &Undo) -> Result<Recovery> {
        self.inner.recover(undo)
    }
}
