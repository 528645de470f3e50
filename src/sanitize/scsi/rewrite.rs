//! Drives that read no sector after a SANITIZE until it has been written.
//!
//! The host's zeros would also cover a SANITIZE that did nothing. So they are written only if the
//! drive does refuse reads, and a witness that can still be read is left for the job to judge.

use std::io;

use super::methods::sanitize_action;
use super::session::ScsiSession;
use crate::base::IoFault;
use crate::drive::scsi::Drive;
use crate::finding::{Doubt, DriveLimit};
use crate::sanitize::{Method, Watcher};
use crate::store::{Blocks, Contents};
use crate::wire::scsi::{Capacity, Condition};

/// Places that are tried where no witnesses could be planted.
const PROBES: u64 = 16;

/// Whether the drive says, or has shown, that `method` leaves it so.
pub fn is_announced(session: &ScsiSession, method: Method) -> bool {
    let has_shown =
        session.condition() == Some(Condition::WriteRequired) && method.may_leave_random();
    let says = |action| session.found.characteristics.needs_writing_after(action);
    has_shown || sanitize_action(method).is_some_and(says)
}

/// What an erased drive answers at some places that it could read before.
pub struct Probe {
    sector_size: u64,
    tried: usize,
    /// Ascending.
    readable: Vec<u64>,
    /// How many it turned down for want of a write.
    refused: usize,
}

impl Probe {
    /// A drive that has `announced` it may give the answer that a bad sector would.
    pub fn take(drive: &Drive, capacity: Capacity, witnesses: &[u64], announced: bool) -> Self {
        let spread: Vec<_> = (0..PROBES).map(|part| part * (capacity.sectors / PROBES)).collect();
        let places = if witnesses.is_empty() { &spread } else { witnesses };
        let mut probe = Self {
            sector_size: capacity.sector_size.into(),
            tried: places.len(),
            readable: Vec::new(),
            refused: 0,
        };
        let mut bad = 0;
        for &lba in places {
            match drive.try_reading(lba).map_err(|failure| failure.condition()) {
                Ok(()) => probe.readable.push(lba),
                Err(Some(Condition::WriteRequired | Condition::BadProtection)) => {
                    probe.refused += 1
                }
                Err(Some(Condition::BadSector)) => bad += 1,
                // The drive is in no state to be judged, or written.
                Err(_) => return Self { refused: 0, ..probe },
            }
        }
        // A few bad sectors among readable ones are just that.
        if announced && bad > probe.readable.len() {
            probe.refused += bad;
        }
        probe
    }

    pub fn needs_rewrite(&self) -> bool {
        self.refused > 0
    }

    /// Writes zeros over all but the places that could be read.
    pub fn rewrite(&self, drive: &Drive, watcher: &dyn Watcher) -> io::Result<()> {
        let (total, mut start) = (drive.size(), 0);
        for end in self.readable.iter().map(|lba| lba * self.sector_size).chain([total]) {
            if start < end {
                drive.store().overwrite(start..end, Contents::Zeros, &|done, _| {
                    watcher.progress(start + done, total)
                })?;
            }
            start = end + self.sector_size;
        }
        drive.store().drop_caches()
    }

    pub fn limit(&self) -> DriveLimit {
        DriveLimit::RewrittenByHost { refused: self.refused as u64, tried: self.tried as u64 }
    }
}

/// The doubt that a rewrite leaves if it fails.
pub fn doubt(error: io::Error) -> Doubt {
    match IoFault::of(&error) {
        IoFault::Stopped => Doubt::RewriteInterrupted,
        _ => Doubt::RewriteFailed(error.to_string()),
    }
}
