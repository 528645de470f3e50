//! The port of a drive that the kernel's libata runs.
//!
//! libata checks a drive's size after every error and reset. If the size has changed, it drops
//! the drive, or lifts an HPA by itself. It learns a new size only by attaching the drive anew.

use std::fs::{self, File, TryLockError};
use std::io::{self, PipeWriter};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::drive::sysfs;
use crate::store::Sysfs;
use crate::sys::child::{Child, Program};

/// How long to wait for other drives to get their names back.
const TURN_PATIENCE: Duration = Duration::from_secs(60);
/// Longer than libata goes on resetting a link that does not answer.
const SCAN_PATIENCE: Duration = Duration::from_secs(120);
const TURN_TICK: Duration = Duration::from_millis(50);

/// The files are opened while the drive is there. They go dead with what they belong to, so no
/// write can reach a drive or a controller that has taken its place.
pub struct Port {
    /// The SCSI device's folder in sysfs.
    device: PathBuf,
    delete: File,
    scan: File,
    /// Channel, target and unit, as `scan` takes them.
    address: String,
}

impl Port {
    /// `None` without the right to use it. It is the caller who knows that libata runs `disk`.
    pub fn of(disk: &Sysfs) -> Option<Self> {
        let device = fs::canonicalize(disk.folder().join("device")).ok()?;
        let (_, address) = device.file_name()?.to_str()?.split_once(':')?;
        let host = device.ancestors().nth(2)?;
        let open = |path: PathBuf| File::options().write(true).open(path).ok();
        Some(Self {
            scan: open(host.join("scsi_host").join(host.file_name()?).join("scan"))?,
            // By way of the disk, whose name no other can take while it is open.
            delete: open(disk.folder().join("device/delete"))?,
            address: address.replace(':', " "),
            device,
        })
    }

    pub fn leads_to(&self, disk: &Sysfs) -> bool {
        disk.folder().starts_with(&self.device)
    }

    /// A scan resets the link, which must not happen to a neighbour on the same cable or port
    /// multiplier: it may be in the middle of an erase.
    pub fn is_shared(&self) -> bool {
        let Some(host) = self.device.ancestors().nth(2) else { return true };
        let Ok(entries) = sysfs::entries(host) else { return true };
        entries.iter().any(|entry| {
            entry.name().starts_with("target") && !self.device.starts_with(entry.folder())
        })
    }

    /// Detaches the disk, calls `let_go` to close it, and has the kernel look for it again.
    pub fn reattach(&self, let_go: impl FnOnce()) -> io::Result<()> {
        let scanner = self.scan_when_released();
        let deleted = self.delete.write_all_at(b"1", 0);
        if deleted.is_ok() {
            let_go();
        }
        match scanner {
            Ok((scanner, input)) => {
                if deleted.is_err() {
                    scanner.kill();
                }
                drop(input);
                // If it fails to scan, the search scans again.
                let _ = scanner.wait(SCAN_PATIENCE, &|| true);
            }
            Err(_) => self.scan_if_empty(),
        }
        deleted
    }

    /// A process that scans once its input closes. It is the one child that must outlive a kill:
    /// that closes its input too, and would otherwise leave the disk detached.
    fn scan_when_released(&self) -> io::Result<(Child, PipeWriter)> {
        let (input, held_open) = io::pipe()?;
        let scanner = Program::new("/bin/sh")
            .args(["-c", r#"trap '' HUP INT TERM; read -r _; echo "$0""#, &self.address])
            .input(input)
            .output(self.scan.try_clone()?)
            .outliving_us()
            .start()?;
        if !scanner.starts_within(SCAN_PATIENCE) {
            scanner.kill();
            return Err(io::Error::other("/bin/sh has not started"));
        }
        Ok((scanner, held_open))
    }

    pub fn scan_if_empty(&self) {
        if !self.device.exists() && !self.is_shared() {
            // A controller that is gone has nothing to scan.
            let _ = self.scan.write_all_at(self.address.as_bytes(), 0);
        }
    }
}

/// The kernel gives a new disk the first free name, so two drives that are detached at once can
/// swap names. Whoever holds this lock, in any process, is the only one to detach a drive.
pub fn take_turn() -> Option<File> {
    let lock = File::open("/sys/class/scsi_host").ok()?;
    let deadline = Instant::now() + TURN_PATIENCE;
    while matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) && Instant::now() < deadline {
        std::thread::sleep(TURN_TICK);
    }
    Some(lock)
}
