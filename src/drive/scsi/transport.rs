//! The way from this program to a SCSI drive.

use std::fs::File;
use std::io;
use std::time::Duration;

use crate::drive::diagnostics::send_scsi;
use crate::store::Sysfs;
use crate::sys::sg::{Completion, Data};

/// What the kernel does for a drive.
pub trait Transport: Send + Sync {
    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Completion>;

    /// Lets time pass. Every wait for a drive goes through here, so a simulation takes none.
    fn pause(&self, time: Duration);

    /// Makes the kernel ask the drive for its capacity again.
    fn rescan(&self) -> io::Result<()>;
}

pub struct Kernel {
    pub device: File,
    pub sysfs: Sysfs,
}

impl Transport for Kernel {
    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Completion> {
        send_scsi(&self.device, cdb, data, timeout)
    }

    fn pause(&self, time: Duration) {
        std::thread::sleep(time);
    }

    fn rescan(&self) -> io::Result<()> {
        std::fs::write(self.sysfs.folder().join("device/rescan"), "1")
    }
}
