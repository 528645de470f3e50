//! Transfers that only the page cache may answer (`RWF_NOWAIT`).

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::io::{Errno, ReadWriteFlags, preadv2, pwritev2};

/// Remembers which directions a file system does not offer, to save the system call.
#[derive(Default)]
pub struct NoWait {
    cannot_read: AtomicBool,
    cannot_write: AtomicBool,
}

impl NoWait {
    pub fn read(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let done = attempt(&self.cannot_read, || {
            preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
        })?;
        if done == buffer.len() { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    /// A write that has begun is finished, even if that means waiting.
    pub fn write(&self, file: &File, data: &[u8], offset: u64) -> io::Result<()> {
        let done = attempt(&self.cannot_write, || {
            pwritev2(file, &[IoSlice::new(data)], offset, ReadWriteFlags::NOWAIT)
        })?;
        file.write_all_at(&data[done..], offset + done as u64)
    }
}

fn attempt(
    unsupported: &AtomicBool,
    transfer: impl FnOnce() -> rustix::io::Result<usize>,
) -> io::Result<usize> {
    if !unsupported.load(Relaxed) {
        match transfer() {
            Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS) => unsupported.store(true, Relaxed),
            other => return Ok(other?),
        }
    }
    Err(ErrorKind::WouldBlock.into())
}
