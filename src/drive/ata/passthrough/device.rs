//! The [`Drive`] for a real ATA drive.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::connection::Known;
use super::media::Media;
use super::unflushed::Written;
use crate::base::IoFault;
use crate::drive::CommandRecord;
use crate::drive::ata::{Drive, Traits};
use crate::store::{Access, Blocks, Contents, Overwrite, OverwriteLog, Progress, Zeroing};
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Registers, Transfer};
use crate::wire::locking::Locking;

/// The most zeros that a client's request writes before another request gets its turn.
const ZEROS_AT_ONCE: usize = 1 << 20;

pub struct Device {
    /// One request at a time, each to its end. Pass-through is never queued in any case.
    media: Mutex<Media>,
    known: Arc<Mutex<Known>>,
    traits: Traits,
    access: Access,
    max_transfer: usize,
    overwrite_log: OverwriteLog,
    pub(super) returns_wide_registers: bool,
}

/// Part of a transfer: whole sectors, or some bytes of one sector.
struct Piece {
    lba: u64,
    /// Where the piece starts in its sector.
    skip: usize,
    /// Where it lies in the transfer.
    span: Range<usize>,
}

impl Device {
    pub(super) fn new(media: Media, traits: Traits, max_transfer: usize, access: Access) -> Self {
        Self {
            known: media.connection.known.clone(),
            media: Mutex::new(media),
            traits,
            access,
            max_transfer,
            overwrite_log: OverwriteLog::default(),
            returns_wide_registers: true,
        }
    }

    fn sector_size(&self) -> usize {
        self.traits.origin.sector_size as usize
    }

    /// SG_IO itself ignores the mode in which the device was opened.
    fn check_writable(&self) -> io::Result<()> {
        if self.access.writes() {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the drive is open for reading only"))
    }

    fn check_range(&self, range: &Range<u64>) -> io::Result<()> {
        if range.start <= range.end && range.end <= self.size() {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::InvalidInput, "the range ends past the drive's limit"))
    }

    fn check_request(&self, command: &Command, data: &[u8]) -> io::Result<()> {
        let invalid = |why| Err(io::Error::new(ErrorKind::InvalidInput, why));
        if command.erases() || matches!(command, Command::Write { .. } | Command::SetPassword) {
            self.check_writable()?;
        }
        if data.len() != command.transfer(self.traits.origin.sector_size).bytes() {
            invalid(format!("{} bytes are the wrong length for {}", data.len(), command.name()))
        } else if data.len() > self.max_transfer {
            invalid(format!("the adapter moves at most {} bytes at once", self.max_transfer))
        } else if *command == Command::FormatUnit && !self.traits.format_unit {
            invalid("this model is not known to have FORMAT UNIT".into())
        } else {
            Ok(())
        }
    }

    fn pieces(&self, offset: u64, length: usize) -> io::Result<impl Iterator<Item = Piece>> {
        self.check_range(&(offset..offset.saturating_add(length as u64)))?;
        let (sector, mut done) = (self.sector_size(), 0);
        Ok(std::iter::from_fn(move || {
            let position = offset + done as u64;
            let (skip, left) = ((position % sector as u64) as usize, length - done);
            let bytes = match (skip, left / sector) {
                (0, sectors @ 1..) => sectors * sector,
                _ => left.min(sector - skip),
            };
            let span = done..done + bytes;
            done = span.end;
            (bytes > 0).then_some(Piece { lba: position / sector as u64, skip, span })
        }))
    }

    fn read(&self, media: &mut Media, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        for Piece { lba, skip, span } in self.pieces(offset, buffer.len())? {
            let part = &mut buffer[span];
            if part.len() < self.sector_size() {
                let mut sector = vec![0; self.sector_size()];
                media.read(&mut sector, lba)?;
                part.copy_from_slice(&sector[skip..skip + part.len()]);
            } else {
                media.read(part, lba)?;
            }
        }
        Ok(())
    }

    /// `keep` makes what stands for whole sectors of `data` until they are flushed.
    fn write(&self, data: &[u8], offset: u64, keep: fn(&[u8]) -> Written) -> io::Result<()> {
        self.check_writable()?;
        let mut media = self.media.lock();
        for Piece { lba, skip, span } in self.pieces(offset, data.len())? {
            let part = &data[span];
            if part.len() < self.sector_size() {
                let mut sector = vec![0; self.sector_size()];
                media.read(&mut sector, lba)?;
                sector[skip..skip + part.len()].copy_from_slice(part);
                media.write(&sector, lba, Written::Data(sector.clone()))?;
            } else {
                media.write(part, lba, keep(part))?;
            }
        }
        Ok(())
    }

    fn write_zeros(&self, zeros: &[u8], offset: u64) -> io::Result<()> {
        self.write(zeros, offset, |zeros| Written::Zeros(zeros.len()))
    }
}

impl Blocks for Device {
    fn size(&self) -> u64 {
        self.known.lock().identify.sectors().saturating_mul(self.sector_size() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(&mut self.media.lock(), buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        // In a bad area, each read that was waiting its turn could cost a timeout of its own.
        let (asked, mut media) = (Instant::now(), self.media.lock());
        IoFault::unless_stopped(!media.connection.is_stopped(asked))?;
        self.read(&mut media, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write(data, offset, |data| Written::Data(data.to_vec()))
    }

    /// Never TRIM, after which a drive may return zeros for data that it still holds.
    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        if how.fast_only {
            return Err(ErrorKind::Unsupported.into());
        }
        self.check_range(&range)?;
        let zeros = vec![0; ZEROS_AT_ONCE];
        range.clone().step_by(ZEROS_AT_ONCE).try_for_each(|offset| {
            let length = (range.end - offset).min(ZEROS_AT_ONCE as u64);
            self.write_zeros(&zeros[..length as usize], offset)
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.media.lock().flush()
    }
}

impl Drive for Device {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn execute(
        &self,
        command: &Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Registers> {
        self.check_request(command, data)?;
        let mut data = match command.transfer(self.traits.origin.sector_size) {
            Transfer::None => Data::None,
            Transfer::ToDrive(_) => Data::Out(data),
            Transfer::FromDrive(_) => Data::In(data),
        };
        self.media.lock().execute(command, &mut data, timeout)
    }

    fn location(&self) -> String {
        self.known.lock().location.clone()
    }

    fn announce_size(&self) {
        self.media.lock().connection.correct_kernel();
    }

    fn take_repairs(&self) -> Vec<CommandRecord> {
        std::mem::take(&mut self.known.lock().repairs)
    }

    fn stop_waiting(&self) {
        self.known.lock().stop_asked = Some(Instant::now());
    }

    fn locking(&self) -> Option<Locking> {
        self.media.lock().connection.locking()
    }

    fn returns_wide_registers(&self) -> bool {
        self.returns_wide_registers
    }

    fn overwrite(&self, range: Range<u64>, progress: Progress<'_>) -> io::Result<()> {
        self.check_writable()?;
        self.check_range(&range)?;
        let written = Overwrite {
            contents: Contents::Zeros,
            total: range.end - range.start,
            in_flight: 1,
            progress,
            write: &|zeros, offset| self.write_zeros(zeros, offset),
            log: &self.overwrite_log,
        }
        .run_in_sectors(self.traits.origin.sector_size, Box::new(std::iter::once(Ok(range))));
        // What did get written must last, whatever did not.
        written.and(self.flush().map_err(IoFault::of_last_flush))
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    fn reread_partitions(&self) -> io::Result<()> {
        let connection = &mut self.media.lock().connection;
        connection.announce_unlocking();
        connection.transport().reread_partitions()
    }

    fn drop_caches(&self) -> io::Result<()> {
        let mut media = self.media.lock();
        // The flush comes first, since it finds the disk again if that has gone.
        let flushed = media.flush();
        media.connection.transport().drop_page_cache()?;
        match flushed {
            // A drive that takes no writes has none to flush.
            Err(error) if IoFault::of(&error) == IoFault::Shut => Ok(()),
            other => other,
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let connection = &mut self.media.get_mut().connection;
        connection.announce_unlocking();
        // Whoever else read the device meanwhile left pages that our writes went past.
        if self.access.writes()
            && let Err(error) = connection.transport().drop_page_cache()
        {
            tracing::warn!("cannot drop the cache of {}: {error}", self.traits.origin.location);
        }
    }
}
