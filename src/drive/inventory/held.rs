//! Whether another run holds a disk, found without opening the disk.
//!
//! An onlooker's command could part a pair of commands, or time out and reset a drive in mid-erase.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{major, minor};

use crate::base::{Error, Obstacle, Result};
use crate::drive::nvme::Topology;
use crate::store::{MediumId, Sysfs};

/// Refuses a disk that is held. Otherwise no run can take it until the result is dropped.
pub fn keep_runs_out(node: &Path) -> Result<Option<File>> {
    // Whoever asks the disk next will say why it cannot be opened.
    let Some(MediumId::Device(number)) = MediumId::at(node) else { return Ok(None) };
    let disk = Sysfs::of(number);
    // One NVMe controller serves all the namespaces of its drive.
    let drive = Topology::of(&disk).map_err(|error| unknown(node, error))?;
    let namespaces = drive.into_iter().flat_map(|drive| drive.nodes);
    let disks = namespaces.filter_map(|node| node.sysfs()).chain([disk.clone()]);
    let devices: Vec<_> = disks.flat_map(with_all_above).collect();
    let locks = match fs::read_to_string("/proc/locks") {
        // The disk's own lock is tried below.
        Err(_) if devices.iter().all(|device| *device == disk) => String::new(),
        locks => locks.map_err(|error| unknown(node, format!("/proc/locks: {error}")))?,
    };
    if let Some(node) = devices.iter().map(Sysfs::node).find(|node| is_locked(&locks, node)) {
        return Err(in_use(&node));
    }
    let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(node);
    let Ok(file) = opened else { return Ok(None) };
    match file.try_lock_shared() {
        Err(TryLockError::WouldBlock) => Err(in_use(node)),
        Err(TryLockError::Error(error)) => Err(unknown(node, error)),
        Ok(()) => Ok(Some(file)),
    }
}

fn unknown(node: &Path, why: impl Display) -> Error {
    let cause = format!("cannot tell whether another program is erasing {}: {why}", node.display());
    Error::refused(cause, "check that /proc and /sys are mounted, and try again")
}

/// The device, its partitions, and whatever is built on those.
fn with_all_above(device: Sysfs) -> Vec<Sysfs> {
    let above = device.partitions().into_iter().chain(device.holders());
    above.flat_map(with_all_above).chain([device]).collect()
}

/// A run takes an exclusive lock. udev and QEMU take shared ones.
fn is_locked(locks: &str, node: &Path) -> bool {
    let Ok(node) = fs::metadata(node) else { return false };
    let inode = format!("{:02x}:{:02x}:{}", major(node.dev()), minor(node.dev()), node.ino());
    let has = |row: &str, word: &str| row.split_whitespace().any(|field| field == word);
    locks.lines().any(|row| has(row, "WRITE") && has(row, &inode))
}

/// The refusal of a disk that another run holds.
pub fn in_use(node: &Path) -> Error {
    Error::refused(
        format!("another program has locked {}, and may be erasing it", node.display()),
        "wait for it to finish; if it is a nullproof server, ask that with --control",
    )
    .because(Obstacle::InUse)
}
