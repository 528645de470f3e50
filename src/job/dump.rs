//! Reads a few sectors for a person to look at, those in hidden areas too.

use std::io;
use std::ops::Range;

use super::Job;
use crate::base::{Error, IoFault, Result, units};
use crate::finding::Findings;
use crate::sanitize::{Scope, Unlock};
use crate::store::Blocks;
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

impl Job<'_> {
    pub fn dump(&self, unlock: &Unlock, lba: u64, count: u64) -> Result<Dump> {
        if !(1..=MAX_SECTORS).contains(&count) {
            let cause = format!("a dump shows 1 to {}", units::sectors(MAX_SECTORS));
            return Err(Error::usage(cause, "give another --sectors"));
        }
        let (medium, asked) = (&self.disk.medium, lba..lba.saturating_add(count));
        let (mut session, mut findings) = (self.disk.session(unlock)?, Findings::default());
        let found = session.found();
        // Known before a limit is removed for the sake of a sector that is not there.
        if let Some(end) = found.factory_sectors.filter(|end| lba >= *end) {
            return Err(past_the_end(lba, end, "give a lower --lba"));
        }
        let (dump, closing) =
            self.unlock_and_read(&mut *session, None, &mut findings, |reading| {
                // What was not opened matters only to a dump that reaches it.
                reading.findings.doubts.retain(|doubt| !reading.scope.unopened.contains(doubt));
                Ok(read(medium.sectors(), reading.scope, asked))
            })?;
        let doubts = findings.doubts.iter().chain(&closing.doubts).map(ToString::to_string);
        let remarks = Vec::from_iter(doubts.chain(closing.limits.iter().map(ToString::to_string)));
        match dump {
            Some(Ok(dump)) => Ok(Dump { remarks: [dump.remarks, remarks].concat(), ..dump }),
            Some(Err(refusal)) if !session.has_changed() => Err(refusal),
            Some(Err(error)) => Err(Error::inconclusive(
                format!("{}. {}", error.cause(), remarks.join(" ").trim_end_matches('.')),
                error.remedy(),
            )),
            None => Err(Error::inconclusive(
                format!("cannot read the disk. {}", remarks.join(" ").trim_end_matches('.')),
                "check its connection",
            )),
        }
    }
}

fn past_the_end(lba: u64, end: u64, remedy: &str) -> Error {
    let last = end.saturating_sub(1);
    Error::refused(format!("LBA {lba} is past the last that can be read, {last}"), remedy)
}

fn read(disk: &dyn Blocks, scope: Scope, asked: Range<u64>) -> Result<Dump> {
    let (geometry, end) = (scope.geometry, scope.geometry.sectors());
    if asked.start >= end {
        let remedy = match scope.unopened.is_empty() {
            true => "give a lower --lba",
            false => {
                "give a lower --lba, or remove a DCO or AMAC limit for good with --restore-dco"
            }
        };
        return Err(past_the_end(asked.start, end, remedy));
    }
    let read = |lba: u64| {
        let bytes = geometry.byte_range(&(lba..lba + 1));
        if bytes.end - bytes.start == u64::from(geometry.sector_size) {
            return try_read_sector(disk, geometry.sector_size, lba);
        }
        let mut short = AlignedBuffer::new((bytes.end - bytes.start) as usize);
        disk.read_back(&mut short, bytes.start).map(|()| short.to_vec())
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
        remarks.extend(scope.unopened.iter().map(ToString::to_string));
    }
    Ok(Dump { sector_size: geometry.sector_size, sectors, remarks })
}
