//! Bytes of a real drive, as READ and WRITE commands that its adapter can carry.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::device::Device;
use crate::drive::ata::COMMAND_TIMEOUT;
use crate::store::{Blocks, Progress, Zeroing};
use crate::sys::AlignedBuffer;
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Registers, Width};

/// Stays clear of a count of zero, which means 256 to a drive but nothing to some bridges.
const MAX_SECTORS_28_BIT: usize = 128;

/// Part of a transfer: whole sectors that fit one command, or some bytes of one sector.
struct Piece {
    lba: u64,
    /// Where the piece starts in its sector.
    skip: usize,
    /// Where it lies in the transfer.
    span: Range<usize>,
}

impl Device {
    fn sector_size(&self) -> usize {
        self.translator.sector_size as usize
    }

    fn width(&self) -> Width {
        self.identify.read().width()
    }

    fn check_range(&self, offset: u64, length: u64) -> io::Result<()> {
        if offset.checked_add(length).is_some_and(|end| end <= self.size()) {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::InvalidInput, "the range ends past the drive's limit"))
    }

    fn pieces(&self, offset: u64, length: usize) -> io::Result<impl Iterator<Item = Piece>> {
        self.check_range(offset, length as u64)?;
        let sector = self.sector_size();
        let longest = match self.width() {
            Width::Lba28 => self.max_transfer.min(MAX_SECTORS_28_BIT * sector),
            Width::Lba48 => self.max_transfer,
        };
        let mut done = 0;
        Ok(std::iter::from_fn(move || {
            let position = offset + done as u64;
            let (skip, left) = ((position % sector as u64) as usize, length - done);
            let bytes = match (skip, left.min(longest) / sector) {
                (0, sectors @ 1..) => sectors * sector,
                _ => left.min(sector - skip),
            };
            let span = done..done + bytes;
            done = span.end;
            (bytes > 0).then_some(Piece { lba: position / sector as u64, skip, span })
        }))
    }

    /// Runs a transfer by DMA, or by PIO if the adapter turns DMA down.
    fn transfer(
        &self,
        command: impl Fn(bool) -> Command,
        mut run: impl FnMut(&Command) -> io::Result<Registers>,
    ) -> io::Result<()> {
        self.check_same_drive()?;
        let dma = self.dma.load(Relaxed);
        let registers = match run(&command(dma)) {
            Err(error) if dma && error.kind() == ErrorKind::Unsupported => {
                run(&command(false)).inspect(|_| self.dma.store(false, Relaxed))
            }
            other => other,
        }?;
        if registers.succeeded() { Ok(()) } else { Err(self.media_error(&command(dma), registers)) }
    }

    fn read_sectors(&self, buffer: &mut [u8], lba: u64) -> io::Result<()> {
        let (width, sectors) = (self.width(), (buffer.len() / self.sector_size()) as u32);
        self.transfer(
            |dma| Command::Read { width, dma, lba, sectors },
            |command| self.translator.read(command, buffer, COMMAND_TIMEOUT),
        )
    }

    fn write_sectors(&self, data: &[u8], lba: u64) -> io::Result<()> {
        let (width, sectors) = (self.width(), (data.len() / self.sector_size()) as u32);
        self.transfer(
            |dma| Command::Write { width, dma, lba, sectors },
            |command| self.translator.run(command, Data::Out(data), COMMAND_TIMEOUT),
        )
    }

    fn read_sector(&self, lba: u64) -> io::Result<Vec<u8>> {
        let mut sector = vec![0; self.sector_size()];
        self.read_sectors(&mut sector, lba)?;
        Ok(sector)
    }

    pub(super) fn write_zeros(&self, range: Range<u64>, progress: Progress<'_>) -> io::Result<()> {
        let total = range.end.checked_sub(range.start).ok_or(ErrorKind::InvalidInput)?;
        self.check_range(range.start, total)?;
        let zeros = AlignedBuffer::new(self.max_transfer / self.sector_size() * self.sector_size());
        for done in (0..total).step_by(zeros.len()) {
            if !progress(done, total) {
                return Err(ErrorKind::Interrupted.into());
            }
            let length = (total - done).min(zeros.len() as u64) as usize;
            self.write_at(&zeros[..length], range.start + done)?;
            self.overwrite_log.wrote(length as u64);
        }
        progress(total, total);
        Ok(())
    }
}

impl Blocks for Device {
    fn size(&self) -> u64 {
        self.identify.read().sectors().saturating_mul(self.translator.sector_size.into())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        for Piece { lba, skip, span } in self.pieces(offset, buffer.len())? {
            let part = &mut buffer[span];
            if part.len() < self.sector_size() {
                part.copy_from_slice(&self.read_sector(lba)?[skip..skip + part.len()]);
            } else {
                self.read_sectors(part, lba)?;
            }
        }
        Ok(())
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.check_writable()?;
        let _writing = self.writing.lock();
        for Piece { lba, skip, span } in self.pieces(offset, data.len())? {
            let part = &data[span];
            if part.len() < self.sector_size() {
                let mut sector = self.read_sector(lba)?;
                sector[skip..skip + part.len()].copy_from_slice(part);
                self.write_sectors(&sector, lba)?;
            } else {
                self.write_sectors(part, lba)?;
            }
        }
        Ok(())
    }

    /// Never TRIM, after which a drive may return zeros for data that it still holds.
    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        if how.fast_only {
            return Err(ErrorKind::Unsupported.into());
        }
        self.write_zeros(range, &|_, _| true)
    }

    fn flush(&self) -> io::Result<()> {
        self.check_same_drive()?;
        if self.flush_failed.load(Relaxed) {
            return Err(io::Error::other("an earlier flush failed, so writes may have been lost"));
        }
        // Word 83 offers FLUSH CACHE EXT in bit 13 and FLUSH CACHE in bit 12.
        let offered = self.identify.read().word(83);
        let has = |bit: u16| offered >> 14 == 1 && offered >> bit & 1 != 0;
        let command = Command::Flush(if has(13) { self.width() } else { Width::Lba28 });
        let error = match self.translator.run(&command, Data::None, COMMAND_TIMEOUT) {
            Ok(registers) if registers.succeeded() => return Ok(()),
            Ok(registers) if registers.aborted() && !has(12) && !has(13) => return Ok(()),
            Ok(registers) => self.media_error(&command, registers),
            Err(error) => error,
        };
        self.flush_failed.fetch_or(error.kind() != ErrorKind::PermissionDenied, Relaxed);
        Err(error)
    }
}
