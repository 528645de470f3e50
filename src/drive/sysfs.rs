//! Reads of sysfs that a guard rests on. What cannot be read is an error, and never "none".

use std::path::Path;
use std::{fs, io};

use crate::store::Sysfs;
use crate::store::device::sysfs::{parse_number, trimmed};

/// `None` only if the kernel has no such attribute, or its device has just left.
pub fn bytes(device: &Sysfs, attribute: &str) -> io::Result<Option<Vec<u8>>> {
    let path = device.folder().join(attribute);
    match fs::read(&path) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) => match error.raw_os_error() {
            // Older kernels show every page of vital product data, and fail the absent ones.
            Some(libc::ENOENT | libc::ENOTDIR | libc::ENODEV | libc::EINVAL) => Ok(None),
            _ => Err(unreadable(&path, &error)),
        },
    }
}

pub fn text(device: &Sysfs, attribute: &str) -> io::Result<Option<String>> {
    Ok(bytes(device, attribute)?.as_deref().and_then(trimmed))
}

/// The device's number, unless it has just left.
pub fn number(device: &Sysfs) -> io::Result<Option<u64>> {
    Ok(text(device, "dev")?.as_deref().and_then(parse_number))
}

pub fn entries(folder: &Path) -> io::Result<Vec<Sysfs>> {
    let listed = fs::read_dir(folder)
        .and_then(|entries| entries.map(|entry| Ok(Sysfs::at(entry?.path()))).collect());
    listed.map_err(|error| unreadable(folder, &error))
}

/// Every whole device.
pub fn disks() -> io::Result<Vec<Sysfs>> {
    entries(Path::new("/sys/block"))
}

/// The other SCSI disks. A listing that lacks `disk` itself may lack them too.
pub fn scsi_disks_beside(disk: &Sysfs) -> io::Result<Vec<Sysfs>> {
    let mut disks = disks()?;
    if !disks.contains(disk) {
        return Err(incomplete("the disk"));
    }
    disks.retain(|other| other != disk && other.is_scsi());
    Ok(disks)
}

pub fn incomplete(missing: &str) -> io::Error {
    io::Error::other(format!("sysfs does not show {missing}"))
}

/// The kind of error is dropped, since it says nothing about the drive.
fn unreadable(path: &Path, error: &io::Error) -> io::Error {
    io::Error::other(format!("cannot read {}: {error}", path.display()))
}
