//! Reads that only the page cache may answer (`RWF_NOWAIT`).

use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// Remembers that a file system does not offer them, to save the system call.
#[derive(Default)]
pub struct NoWait {
    unsupported: AtomicBool,
}

impl NoWait {
    pub fn read(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if !self.unsupported.load(Relaxed) {
            match preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) {
                Ok(done) if done == buffer.len() => return Ok(()),
                Ok(_) => {}
                Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS) => {
                    self.unsupported.store(true, Relaxed)
                }
                Err(error) => return Err(error.into()),
            }
        }
        Err(ErrorKind::WouldBlock.into())
    }
}
