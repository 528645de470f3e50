//! The locks that keep QEMU, udev and other runs off a file or a block device.

use std::fs::File;
use std::io;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};

use super::MediumId;
use super::file_system::{FileSystem, Placement};
use crate::store::Access;
use crate::sys::file::{Lock, Span, lock, lock_conflicts, unlock};

/// QEMU locks byte 100 + N while it uses permission N, and 200 + N to deny it to others.
const QEMU_USES: u8 = 100;
const QEMU_DENIES: u8 = 200;
const QEMU_READ: u8 = 0;
const QEMU_WRITE: u8 = 1;
const QEMU_RESIZE: u8 = 3;

/// udev holds a shared `flock` while it probes a device.
const UDEV_PAUSE: Duration = Duration::from_millis(20);
const UDEV_TRIES: u32 = 150;

/// Who else may read a target while we only read it.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    WithReaders,
    /// A read-back of a drive moves its limits, and udev must keep away meanwhile.
    WithNobody,
}

/// `false` if someone else's lock is in the way. It fails where locks do not work.
pub fn take(file: &File, medium: MediumId, access: Access, sharing: Sharing) -> io::Result<bool> {
    let (byte_locks, operation) = match access {
        Access::Inspect => return Ok(true),
        Access::Read | Access::Evidence if sharing == Sharing::WithReaders => {
            (lock_as_reader(file), FlockOperation::NonBlockingLockShared)
        }
        Access::Read | Access::Evidence => {
            (lock_as_reader(file), FlockOperation::NonBlockingLockExclusive)
        }
        Access::Write => (lock_as_writer(file), FlockOperation::NonBlockingLockExclusive),
        Access::Erase => {
            (lock(file, Lock::Exclusive, Span::WholeFile), FlockOperation::NonBlockingLockExclusive)
        }
    };
    if !is_granted(byte_locks)? {
        return Ok(false);
    }
    // There `flock` would shut out QEMU's readers.
    if FileSystem::of(file).placement == Placement::Network {
        return Ok(true);
    }
    let try_flock = || is_granted(flock(file, operation).map_err(Into::into));
    for _ in 0..if matches!(medium, MediumId::Device(_)) { UDEV_TRIES } else { 0 } {
        if try_flock()? {
            return Ok(true);
        }
        std::thread::sleep(UDEV_PAUSE);
    }
    try_flock()
}

fn is_granted(answer: io::Result<()>) -> io::Result<bool> {
    use io::ErrorKind::{PermissionDenied, WouldBlock};
    match answer {
        Ok(()) => Ok(true),
        // fcntl(2) allows either for a lock that someone else holds, and SMB gives the second.
        Err(error) if matches!(error.kind(), WouldBlock | PermissionDenied) => Ok(false),
        Err(error) => {
            Err(io::Error::other(format!("it cannot be locked (on NFS, start lockd): {error}")))
        }
    }
}

/// Locks first and looks second, as QEMU does, so that of two racing openers one sees the other.
fn lock_as_reader(file: &File) -> io::Result<()> {
    for byte in [QEMU_USES + QEMU_READ, QEMU_DENIES + QEMU_WRITE, QEMU_DENIES + QEMU_RESIZE] {
        lock(file, Lock::Shared, Span::Byte(byte))?;
    }
    let mut conflict = lock_conflicts(file, Lock::Shared, Span::WholeFile)?;
    for byte in [QEMU_DENIES + QEMU_READ, QEMU_USES + QEMU_WRITE, QEMU_USES + QEMU_RESIZE] {
        conflict |= lock_conflicts(file, Lock::Exclusive, Span::Byte(byte))?;
    }
    if conflict { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
}

/// Leaves free the two bytes that `qemu-img --force-share` takes and looks at.
fn lock_as_writer(file: &File) -> io::Result<()> {
    lock(file, Lock::Exclusive, Span::WholeFile)?;
    unlock(file, Span::Byte(QEMU_USES + QEMU_READ))?;
    unlock(file, Span::Byte(QEMU_DENIES + QEMU_READ))
}
