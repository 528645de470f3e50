//! The operations on an open `disk` file, which behaves as a block device does.

use std::cell::RefCell;
use std::io::{self, ErrorKind};

use fuser::Errno;
use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};

use crate::serve::export::Session;
use crate::serve::gate::Permit;
use crate::store::Zeroing;

/// Extents fetched at a time in a search for data or a hole.
const EXTENT_BATCH: usize = 16;

pub struct OpenDisk(pub Session);

impl OpenDisk {
    fn with_permit<T>(&self, work: impl FnOnce(&Permit) -> io::Result<T>) -> Result<T, Errno> {
        self.0.enter().and_then(|permit| work(&permit)).map_err(errno)
    }

    /// How much of `length` bytes from `offset` is on the disk.
    fn clip(&self, offset: u64, length: u64) -> u64 {
        self.0.export().size().saturating_sub(offset).min(length)
    }

    /// The permit lasts until `deliver` returns, so that no data arrives once an erase has begun.
    pub fn read(&self, offset: u64, length: u32, deliver: impl FnOnce(Result<&[u8], Errno>)) {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let length = self.clip(offset, length.into()) as usize;
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(length), 0);
            let data = &mut buffer[..length];
            let held = self.0.enter().and_then(|permit| match length {
                0 => Ok(permit),
                _ => permit.read_at(data, offset).map(|()| permit),
            });
            match held {
                Ok(_permit) => deliver(Ok(data)),
                Err(error) => deliver(Err(errno(error))),
            }
        });
    }

    /// Gives the number of bytes that fitted.
    pub fn write(&self, offset: u64, data: &[u8], sync: bool) -> Result<usize, Errno> {
        match self.clip(offset, data.len() as u64) as usize {
            0 => Err(Errno::ENOSPC),
            fit => self.with_permit(|permit| {
                permit.write_at(&data[..fit], offset)?;
                if sync { permit.flush().map(|()| fit) } else { Ok(fit) }
            }),
        }
    }

    pub fn sync(&self) -> Result<(), Errno> {
        self.with_permit(|permit| permit.flush())
    }

    pub fn may_have_unsaved(&self) -> bool {
        self.0.export().may_have_unsaved()
    }

    pub fn close(&self) -> Result<(), Errno> {
        self.0.export().save().map_err(errno)
    }

    pub fn fallocate(&self, offset: u64, length: u64, mode: i32) -> Result<(), Errno> {
        let fit = self.clip(offset, length);
        if fit < length && mode & FALLOC_FL_KEEP_SIZE == 0 {
            return Err(Errno::ENOSPC);
        }
        let allocate = match mode & !FALLOC_FL_KEEP_SIZE {
            FALLOC_FL_PUNCH_HOLE if fit > 0 => false,
            FALLOC_FL_ZERO_RANGE if fit > 0 => true,
            // Every byte of a disk exists already.
            0 | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE => return self.with_permit(|_| Ok(())),
            _ => return Err(Errno::EOPNOTSUPP),
        };
        let how = Zeroing { allocate, ..Zeroing::default() };
        self.with_permit(|permit| permit.write_zeroes(offset..offset + fit, how))
    }

    /// `SEEK_HOLE` or `SEEK_DATA`.
    pub fn seek(&self, mut offset: u64, hole: bool) -> Result<u64, Errno> {
        let size = self.0.export().size();
        if offset >= size {
            return Err(Errno::ENXIO);
        }
        while offset < size {
            for extent in self.with_permit(|permit| permit.extents(offset..size, EXTENT_BATCH))? {
                if extent.hole == hole {
                    return Ok(extent.range.start);
                }
                offset = extent.range.end;
            }
        }
        if hole { Ok(size) } else { Err(Errno::ENXIO) }
    }
}

/// The store's own number is not passed on: ENOSYS, say, would turn `fsync` off for good.
fn errno(error: io::Error) -> Errno {
    match error.kind() {
        ErrorKind::PermissionDenied => Errno::EACCES,
        ErrorKind::ReadOnlyFilesystem => Errno::EROFS,
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            Errno::ENOSPC
        }
        _ => Errno::EIO,
    }
}
