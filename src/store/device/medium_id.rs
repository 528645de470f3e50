//! Tells whether two names lead to one file or device.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::inquiry;
use super::sysfs::Sysfs;
use crate::sys;

/// A medium under any of its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MediumId {
    File { dev: u64, ino: u64 },
    Device(u64),
}

impl MediumId {
    pub fn of(metadata: &Metadata) -> Self {
        if metadata.file_type().is_block_device() {
            Self::Device(metadata.rdev())
        } else {
            Self::File { dev: metadata.dev(), ino: metadata.ino() }
        }
    }

    pub fn at(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::of)
    }

    /// What a loop device maps. If the device cannot be asked, the path has to do.
    pub fn behind(device: &Sysfs) -> Option<Self> {
        let (path, node) = (device.backing_path()?, device.node());
        // In a container, the kernel's name for a device may be given to another.
        let opened = (Self::at(&node) == device.number().map(Self::Device))
            .then(|| inquiry::permitted(&node, File::open(&node)));
        // A device whose file is on a dead mount cannot answer.
        match opened.flatten().and_then(|file| sys::block::loop_backing(&file).ok()) {
            Some(backing) if backing.rdev != 0 => Some(Self::Device(backing.rdev)),
            Some(backing) => Some(Self::File { dev: backing.dev, ino: backing.ino }),
            None => Self::at(&path),
        }
    }
}
