//! The layers that make an honest drive lie.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::Fault;
use super::device::Emulated;
use super::eraser::{ErasePass, Eraser, Honest, PassData, PassEnd, part_way};
use crate::base::{Result, random_bytes};
use crate::drive::CommandRecord;
use crate::drive::ata::{Drive, Traits};
use crate::store::blocks::span;
use crate::store::{Blocks, Contents, Extent, Progress, Store, Zeroing};
use crate::wire::ata::{Command, Registers, TaskFile};
use crate::wire::locking::Locking;

/// What a failed read leaves in the buffer: neither the data nor zeros.
const GARBAGE: u8 = 0xEE;

pub fn eraser(store: Arc<dyn Store>, faults: &[Fault], sector_size: u32) -> Box<dyn Eraser> {
    let honest = Honest(store);
    if faults.is_empty() {
        return Box::new(honest);
    }
    Box::new(LyingEraser { honest, faults: faults.to_vec(), sector_size: sector_size.into() })
}

pub fn drive(honest: Emulated, faults: &[Fault], sector_size: u32) -> Arc<dyn Drive> {
    let sector_size = u64::from(sector_size);
    let unreadable: Vec<_> = faults
        .iter()
        .filter(|fault| matches!(fault, Fault::Unreadable(_)))
        .filter_map(|fault| Some(in_bytes(fault.sectors()?, sector_size)))
        .collect();
    let no_native_max = faults.contains(&Fault::NoNativeMax);
    let is_blocker = |it: &&Fault| matches!(it, Fault::BlockerRejects | Fault::BlockerSwallows);
    let blocker = faults.iter().find(is_blocker).cloned();
    if unreadable.is_empty() && !no_native_max && blocker.is_none() {
        return Arc::new(honest);
    }
    Arc::new(FailingDrive { honest, unreadable, no_native_max, blocker, sector_size })
}

fn in_bytes(sectors: &Range<u64>, sector_size: u64) -> Range<u64> {
    sectors.start * sector_size..sectors.end * sector_size
}

struct LyingEraser {
    honest: Honest,
    faults: Vec<Fault>,
    sector_size: u64,
}

impl LyingEraser {
    /// The bytes of `pass` that `fault` keeps from being written.
    fn spared(&self, fault: &Fault, pass: &ErasePass) -> Option<Range<u64>> {
        match fault {
            Fault::NoopErase => Some(pass.range.clone()),
            Fault::SkipHpa => pass.hidden_from.map(|start| start..u64::MAX),
            Fault::Skip(sectors) => Some(in_bytes(sectors, self.sector_size)),
            Fault::ResetMidErase => {
                Some(pass.range.end / self.sector_size / 2 * self.sector_size..u64::MAX)
            }
            _ => None,
        }
    }

    fn written(&self, pass: &ErasePass) -> Vec<Range<u64>> {
        let mut spared: Vec<_> =
            self.faults.iter().filter_map(|fault| self.spared(fault, pass)).collect();
        spared.push(pass.range.end..u64::MAX);
        spared.sort_by_key(|range| range.start);
        let mut position = pass.range.start;
        let gaps = spared.into_iter().map(|range| {
            let gap = position..range.start;
            position = position.max(range.end);
            gap
        });
        gaps.filter(|gap| !gap.is_empty()).collect()
    }

    fn fill(&self, pass: &ErasePass) -> io::Result<PassData> {
        let chosen = self.faults.iter().find_map(|fault| match fault {
            Fault::Fill(pattern) => Some(Ok(PassData::Pattern(pattern.clone()))),
            Fault::RandomFill => Some(random_bytes().map(PassData::Random)),
            _ => None,
        });
        chosen.unwrap_or_else(|| Ok(pass.fill.clone()))
    }
}

impl Eraser for LyingEraser {
    fn erase(&self, pass: &ErasePass, progress: Progress<'_>) -> io::Result<PassEnd> {
        let mut piece = ErasePass { fill: self.fill(pass)?, ..pass.clone() };
        for range in self.written(pass) {
            piece.range = range;
            self.honest.erase(&piece, &|done, total| {
                progress(part_way(&piece.range, done, total), pass.range.end)
            })?;
        }
        let reset = self.faults.contains(&Fault::ResetMidErase);
        Ok(if reset { PassEnd::Reset } else { PassEnd::Complete })
    }
}

/// The honest drive always answers first, so that its locks, limits and pairing rules hold.
struct FailingDrive {
    honest: Emulated,
    unreadable: Vec<Range<u64>>,
    no_native_max: bool,
    blocker: Option<Fault>,
    sector_size: u64,
}

impl FailingDrive {
    fn first_unreadable(&self, range: &Range<u64>) -> Option<u64> {
        let overlaps =
            self.unreadable.iter().map(|bad| bad.start.max(range.start)..bad.end.min(range.end));
        overlaps.filter(|overlap| !overlap.is_empty()).map(|overlap| overlap.start).min()
    }

    fn unless_blocked(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        match self.blocker {
            None => change(),
            Some(Fault::BlockerSwallows) => Ok(()),
            Some(_) => Err(io::Error::from_raw_os_error(libc::EROFS)),
        }
    }

    fn spoil(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self.first_unreadable(&span(offset, buffer)).is_none() {
            return Ok(());
        }
        buffer.fill(GARBAGE);
        Err(io::Error::from_raw_os_error(libc::EIO))
    }
}

impl Blocks for FailingDrive {
    fn size(&self) -> u64 {
        self.honest.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.honest.read_at(buffer, offset).and_then(|()| self.spoil(buffer, offset))
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.honest.read_back(buffer, offset).and_then(|()| self.spoil(buffer, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.unless_blocked(|| self.honest.write_at(data, offset))
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.honest.read_now(buffer, offset).and_then(|()| self.spoil(buffer, offset))
    }

    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.unless_blocked(|| self.honest.write_now(data, offset))
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.unless_blocked(|| self.honest.write_zeroes(range, how))
    }

    fn flush(&self) -> io::Result<()> {
        self.unless_blocked(|| self.honest.flush())
    }

    /// An unreadable sector is never a hole, or a client would take it for zeros.
    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        let mut extents = self.honest.extents(range, limit)?;
        for extent in &mut extents {
            extent.hole &= self.first_unreadable(&extent.range).is_none();
        }
        Ok(extents)
    }
}

impl Drive for FailingDrive {
    fn traits(&self) -> &Traits {
        self.honest.traits()
    }

    fn execute(
        &self,
        command: &Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Registers> {
        if let Some(blocker) = self.blocker.as_ref().filter(|_| !command.only_reads()) {
            let swallows = *blocker == Fault::BlockerSwallows;
            return Ok(if swallows { Registers::OK } else { Registers::ABORTED });
        }
        let asks_native = matches!(command, Command::ReadNativeMax(_) | Command::AmacGetNative);
        if asks_native && self.no_native_max {
            return self.honest.execute(&Command::Unknown(TaskFile::default()), data, timeout);
        }
        let answer = self.honest.execute(command, data, timeout)?;
        if let Command::Read { lba, .. } = command
            && answer.succeeded()
            && let Some(bad) = self.first_unreadable(&span(lba * self.sector_size, data))
        {
            data.fill(GARBAGE);
            return Ok(Registers { lba: bad / self.sector_size, ..Registers::UNCORRECTABLE });
        }
        Ok(answer)
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        self.unless_blocked(|| self.honest.overwrite(range, contents, progress))
    }

    fn location(&self) -> String {
        self.honest.location()
    }

    fn take_repairs(&self) -> Vec<CommandRecord> {
        self.honest.take_repairs()
    }

    fn returns_wide_registers(&self) -> bool {
        self.honest.returns_wide_registers()
    }

    fn locking(&self) -> Option<Locking> {
        self.honest.locking()
    }

    fn erase_progress(&self) -> Option<(u64, u64)> {
        self.honest.erase_progress()
    }

    fn store(&self) -> &dyn Store {
        self.honest.store()
    }

    fn power_cycle(&self) -> Result<()> {
        self.honest.power_cycle()
    }
}
