//! Reads a few sectors for a person to look at, those in hidden areas too.

use std::io;
use std::ops::Range;

use crate::base::{Error, IoFault, Result, units};
use crate::sanitize::{Sanitizer, Unlock, Visit};
use crate::sys::AlignedBuffer;
use crate::verify::try_read_sector;

/// All of it is read before any is shown, so that a hidden area is open only briefly.
const MAX_SECTORS: u64 = 65_536;
/// Each can take half a minute.
const MAX_FAILURES: usize = 16;

pub struct Dump {
    pub sector_size: u32,
    /// From the first that was asked for. It ends early at the end of the disk, and after
    /// several that could not be read.
    pub sectors: Vec<io::Result<Vec<u8>>>,
    /// What the reader should know, as sentences.
    pub remarks: Vec<String>,
}

pub fn dump(sanitizer: &dyn Sanitizer, unlock: &Unlock, lba: u64, count: u64) -> Result<Dump> {
    if !(1..=MAX_SECTORS).contains(&count) {
        let cause = format!("a dump shows 1 to {}", units::sectors(MAX_SECTORS));
        return Err(Error::usage(cause, "give another --sectors"));
    }
    let mut visit = sanitizer.visit(unlock)?;
    let dump = open_and_read(sanitizer, &mut *visit, lba..lba.saturating_add(count));
    let limits = visit.close().limits;
    dump.map(|dump| Dump { remarks: [dump.remarks, limits].concat(), ..dump })
}

fn open_and_read(
    sanitizer: &dyn Sanitizer,
    visit: &mut dyn Visit,
    asked: Range<u64>,
) -> Result<Dump> {
    let scope = sanitizer.drop_caches().and_then(|()| visit.open()).map_err(|error| {
        Error::inconclusive(format!("cannot read the disk: {error}"), "check its connection")
    })?;
    let (geometry, end) = (scope.geometry, scope.geometry.sectors());
    if asked.start >= end {
        let cause = format!(
            "LBA {} is past the last that can be read, {}",
            asked.start,
            end.saturating_sub(1)
        );
        let remedy = match scope.unopened.is_empty() {
            true => "give a lower --lba",
            false => {
                "give a lower --lba, or remove a DCO or AMAC limit for good with --restore-dco"
            }
        };
        return Err(Error::refused(cause, remedy));
    }
    let read = |lba: u64| {
        let bytes = geometry.byte_range(&(lba..lba + 1));
        if bytes.end - bytes.start == u64::from(geometry.sector_size) {
            return try_read_sector(sanitizer.sectors(), geometry.sector_size, lba);
        }
        let mut short = AlignedBuffer::new((bytes.end - bytes.start) as usize);
        sanitizer.sectors().read_back(&mut short, bytes.start).map(|()| short.to_vec())
    };
    let (mut sectors, mut remarks, mut failures) = (Vec::new(), Vec::new(), 0);
    for lba in asked.start..asked.end.min(end) {
        let sector = read(lba);
        let is_lost = sector.as_ref().is_err_and(|error| IoFault::of(error) == IoFault::Lost);
        failures += usize::from(sector.is_err());
        sectors.push(sector);
        if is_lost || failures == MAX_FAILURES {
            remarks.push(format!("Reading stopped at LBA {lba}, because of the errors."));
            break;
        }
    }
    if asked.end > end {
        remarks.push(format!("The last sector that can be read is LBA {}.", end - 1));
        remarks.extend(scope.unopened);
    }
    Ok(Dump { sector_size: geometry.sector_size, sectors, remarks })
}
