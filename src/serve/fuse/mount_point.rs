//! Makes a folder ready to be mounted on.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use rustix::fs::{AtFlags, CWD, StatxFlags, statfs, statx};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

use crate::base::{Error, Result};
use crate::sys::child::Program;

/// The mount's source, by which a stale one is known to be ours.
pub const NAME: &str = "nullproof";
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(4);

/// Clears away a killed server's mount, and creates the folder if it is missing.
pub fn prepare(folder: &Path) -> Result<()> {
    let attempt = || {
        if matches!(statfs(folder), Err(Errno::NOTCONN)) && is_our_mount(folder)? {
            tracing::warn!("removing a stale mount from {}", folder.display());
            detach(folder)?;
        }
        fs::create_dir_all(folder)?;
        match fs::read_dir(folder)?.next() {
            _ if is_our_mount(folder)? => Err(io::Error::other("another server is using it")),
            None => Ok(()),
            Some(_) => Err(io::Error::other("it is not empty")),
        }
    };
    attempt().map_err(|error| {
        Error::refused(
            format!("cannot mount on {}: {error}", folder.display()),
            "give --fuse an empty folder that you own",
        )
    })
}

pub fn is_our_mount(folder: &Path) -> io::Result<bool> {
    // A dead mount still answers from the kernel's cache.
    let id = statx(CWD, folder, AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID)?.stx_mnt_id;
    let (start, kind) = (format!("{id} "), format!(" - fuse {NAME} "));
    let mounts = fs::read("/proc/self/mountinfo")?;
    let is_ours = |line: &str| line.starts_with(&start) && line.contains(&kind);
    Ok(String::from_utf8_lossy(&mounts).lines().any(is_ours))
}

fn detach(folder: &Path) -> io::Result<()> {
    match unmount(folder, UnmountFlags::DETACH) {
        Err(Errno::PERM) => {
            // It takes no descriptor, but itself checks that the name is a FUSE mount of this user.
            let program = Program::new("fusermount3").args(["-u", "-z", "--"]).args([folder]);
            let ended = program.start()?.wait(UNMOUNT_PATIENCE, &|| true)?;
            if ended.status.success() {
                return Ok(());
            }
            let (status, complaint) = (ended.status, ended.complaint.trim());
            Err(io::Error::other(format!("fusermount3 failed ({status}): {complaint}")))
        }
        other => Ok(other?),
    }
}
