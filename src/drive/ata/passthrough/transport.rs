//! The way from this program to a drive, through the kernel.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::store::Store;
use crate::sys;
use crate::sys::sg::{Completion, Data};

/// What the kernel does for a drive.
pub trait Transport: Send + Sync {
    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Completion>;

    /// Writes out and forgets the device's page cache.
    fn drop_page_cache(&self) -> io::Result<()>;

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Kernel {
    pub device: File,
    /// Holds the locks.
    pub store: Arc<dyn Store>,
}

impl Transport for Kernel {
    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Completion> {
        sys::sg::send(&self.device, cdb, data, timeout)
    }

    fn drop_page_cache(&self) -> io::Result<()> {
        self.store.drop_page_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.store.reread_partitions()
    }
}
