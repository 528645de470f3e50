//! Lets the imago crate work on storage of ours. Its trait has `unsafe` methods, so this is here.
//!
//! imago's own file type zeroes and discards by punching holes, which would hand blocks to the
//! host with data still in them. This one keeps the trait's defaults: real zeros, no discard.

use std::sync::Arc;
use std::{fmt, io};

use imago::io_buffers::{IoVector, IoVectorMut};
use imago::storage::drivers::CommonStorageHelper;

/// What imago needs of a file.
pub trait ImageBytes: Send + Sync {
    fn length(&self) -> u64;
    /// Gives zeros past the end.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Grows the file as needed.
    fn write(&self, data: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub struct ImageFile {
    bytes: Arc<dyn ImageBytes>,
    helper: CommonStorageHelper,
}

impl ImageFile {
    pub fn new(bytes: Arc<dyn ImageBytes>) -> Self {
        Self { bytes, helper: CommonStorageHelper::default() }
    }
}

impl fmt::Debug for ImageFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for ImageFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the image")
    }
}

// SAFETY: the `unsafe` methods only put duties on their callers; these bodies are safe code.
impl imago::Storage for ImageFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes.length())
    }

    unsafe fn pure_readv(&self, buffers: IoVectorMut<'_>, mut offset: u64) -> io::Result<()> {
        for mut buffer in buffers.into_inner() {
            self.bytes.read(&mut buffer, offset)?;
            offset = offset.saturating_add(buffer.len() as u64);
        }
        Ok(())
    }

    unsafe fn pure_writev(&self, buffers: IoVector<'_>, mut offset: u64) -> io::Result<()> {
        for buffer in buffers.into_inner() {
            self.bytes.write(&buffer, offset)?;
            offset = offset.saturating_add(buffer.len() as u64);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.bytes.sync()
    }

    unsafe fn invalidate_cache(&self) -> io::Result<()> {
        Ok(())
    }

    fn get_storage_helper(&self) -> &CommonStorageHelper {
        &self.helper
    }
}
