//! The [`Store`] of a real drive, whichever protocol it speaks.

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use super::writes::WriteCounter;
use crate::base::IoFault;
use crate::finding::{DeviceLimit, Limit};
use crate::store::blocks::{check_range, check_writable, span, write_plain_zeros, zero_data};
use crate::store::{
    Access, Blocks, Contents, DiskFile, Leftovers, Origin, Overwrite, OverwriteLog, Progress,
    Purpose, Store, WriteCount, Zeroing,
};

/// What one protocol does for a [`DriveStore`]. No method has a default.
pub trait SectorIo: Send + Sync + 'static {
    const WRITES_IN_FLIGHT: u64;
    /// If not, the report can say no more of the drive than of its block device.
    const TAKES_COMMANDS: bool;

    fn identity(&self) -> &Origin;

    /// The size of a sector and their number, as the drive last stated them. It never waits.
    fn extent(&self) -> (u32, u64);

    /// Fills whole sectors. `go_on` is asked before each command.
    fn read_sectors(
        &self,
        sectors: &mut [u8],
        lba: u64,
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<()>;

    fn write_sectors(&self, sectors: &[u8], lba: u64) -> io::Result<()>;

    fn flush_writes(&self) -> io::Result<()>;

    /// A flush that may come in any state of the drive, also before anything was written.
    fn empty_cache(&self) -> io::Result<()>;

    /// Every block device of the drive that is claimed now.
    fn paths(&self) -> Vec<Arc<dyn Store>>;

    /// The block device, where sectors travel through it and not by command.
    fn block_layer(&self) -> Option<&dyn Store>;

    /// Has the kernel learn the drive's size, before it looks for partitions.
    fn update_kernel(&self) -> io::Result<()>;

    /// Fails if another drive answers, or this one states another size than [`Self::extent`].
    fn check_same_drive(&self) -> io::Result<()>;

    /// Cuts short whatever the protocol is waiting for. It never waits.
    fn stop(&self);
}

/// It dereferences to its protocol, for the commands that move no sectors.
pub struct DriveStore<P> {
    protocol: P,
    /// Pass-through ignores the mode in which the device was opened.
    pub access: Access,
    /// Held alone while part of a sector is changed.
    writing: RwLock<()>,
    overwrite_log: OverwriteLog,
    stop_asked: Mutex<Option<Instant>>,
    writes: Mutex<WriteCounter>,
}

/// Part of a transfer: whole sectors, or some bytes of one sector.
struct Piece {
    lba: u64,
    /// Where the piece starts in its sector.
    skip: usize,
    /// Where it lies in the transfer.
    span: Range<usize>,
}

impl<P: SectorIo> DriveStore<P> {
    pub(super) fn over(protocol: P, access: Access) -> Self {
        let (writing, overwrite_log, stop_asked, writes) = Default::default();
        Self { protocol, access, writing, overwrite_log, stop_asked, writes }
    }

    fn sector_size(&self) -> usize {
        self.extent().0.max(1) as usize
    }

    fn pieces(&self, bytes: Range<u64>) -> io::Result<impl Iterator<Item = Piece>> {
        check_range(&bytes, self.size())?;
        let (sector, mut done) = (self.sector_size(), 0);
        Ok(std::iter::from_fn(move || {
            let position = bytes.start + done as u64;
            let (skip, left) =
                ((position % sector as u64) as usize, (bytes.end - position) as usize);
            let length = match (skip, left / sector) {
                (0, sectors @ 1..) => sectors * sector,
                _ => left.min(sector - skip),
            };
            let span = done..done + length;
            done = span.end;
            (length > 0).then_some(Piece { lba: position / sector as u64, skip, span })
        }))
    }

    fn read(&self, buffer: &mut [u8], offset: u64, go_on: &dyn Fn() -> bool) -> io::Result<()> {
        for Piece { lba, skip, span } in self.pieces(span(offset, buffer))? {
            let part = &mut buffer[span];
            if part.len() < self.sector_size() {
                let mut sector = vec![0; self.sector_size()];
                self.read_sectors(&mut sector, lba, go_on)?;
                part.copy_from_slice(&sector[skip..][..part.len()]);
            } else {
                self.read_sectors(part, lba, go_on)?;
            }
        }
        Ok(())
    }

    /// The block device that stands for a drive which takes no commands.
    fn plain_device(&self) -> Option<&dyn Store> {
        self.block_layer().filter(|_| !P::TAKES_COMMANDS)
    }
}

impl<P> Deref for DriveStore<P> {
    type Target = P;

    fn deref(&self) -> &P {
        &self.protocol
    }
}

impl<P: SectorIo> Blocks for DriveStore<P> {
    fn size(&self) -> u64 {
        let (sector_size, sectors) = self.extent();
        sectors.saturating_mul(sector_size.into())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self.block_layer() {
            Some(device) => device.read_at(buffer, offset),
            None => self.read(buffer, offset, &|| true),
        }
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let began = Instant::now();
        match self.block_layer() {
            Some(device) => device.read_back(buffer, offset),
            None => self.read(buffer, offset, &|| *self.stop_asked.lock() < Some(began)),
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if let Some(device) = self.block_layer() {
            return device.write_at(data, offset);
        }
        check_writable(self.access.writes())?;
        for Piece { lba, skip, span } in self.pieces(span(offset, data))? {
            let part = &data[span];
            if part.len() < self.sector_size() {
                let (_alone, mut sector) = (self.writing.write(), vec![0; self.sector_size()]);
                self.read_sectors(&mut sector, lba, &|| true)?;
                sector[skip..][..part.len()].copy_from_slice(part);
                self.write_sectors(&sector, lba)?;
            } else {
                let _shared = self.writing.read();
                self.write_sectors(part, lba)?;
            }
        }
        Ok(())
    }

    /// Ordinary writes. After TRIM, UNMAP, WRITE SAME or Write Zeroes, a drive may return zeros
    /// for data that it still holds.
    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        if how.fast_only {
            return Err(IoFault::Unsupported.error("the zeros would have to be written"));
        }
        check_range(&range, self.size())?;
        if how.allocate { write_plain_zeros(self, range) } else { zero_data(self, range) }
    }

    fn flush(&self) -> io::Result<()> {
        self.block_layer().map_or_else(|| self.flush_writes(), |device| device.flush())
    }
}

impl<P: SectorIo> Store for DriveStore<P> {
    fn origin(&self) -> &Origin {
        self.identity()
    }

    fn files(&self) -> Vec<DiskFile> {
        Vec::new()
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        if let Some(device) = self.block_layer() {
            return device.overwrite(range, contents, progress);
        }
        check_writable(self.access.writes())?;
        check_range(&range, self.size())?;
        let written = Overwrite {
            contents,
            total: range.end - range.start,
            in_flight: P::WRITES_IN_FLIGHT,
            progress,
            write: &|data, offset| self.write_at(data, offset),
            log: &self.overwrite_log,
        }
        .run_in_sectors(self.sector_size() as u32, Box::new(std::iter::once(Ok(range))));
        // What did get written must last, whatever did not.
        written.and(self.flush().map_err(IoFault::of_last_flush))
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        self.block_layer().map_or(&self.overwrite_log, Store::overwrite_log)
    }

    fn drop_caches(&self) -> io::Result<()> {
        let dropped = self.drop_page_caches();
        if self.access != Access::Evidence {
            self.empty_cache()?;
        }
        // If the disk had gone, the flush has found it again.
        dropped.or_else(|_| self.drop_page_caches())
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        self.paths().iter().try_for_each(|path| path.drop_page_caches())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.update_kernel()?;
        self.paths().iter().try_for_each(|path| path.reread_partitions())
    }

    fn stop_waiting(&self) {
        *self.stop_asked.lock() = Some(Instant::now());
        self.block_layer().inspect(|device| device.stop_waiting());
        self.stop();
    }

    fn is_in_memory(&self) -> bool {
        false
    }

    fn uses_page_cache(&self) -> bool {
        false
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn reclaim(&self, range: Range<u64>) -> io::Result<()> {
        let refusal = || IoFault::Unsupported.error("it cannot free blocks");
        self.plain_device().ok_or_else(refusal)?.reclaim(range)
    }

    fn limits(&self, purpose: Purpose) -> Vec<Limit> {
        match self.plain_device() {
            Some(device) => device.limits(purpose),
            None => vec![DeviceLimit::SpareSectors.into(), DeviceLimit::UncountedWrites.into()],
        }
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        self.writes.lock().read(&self.paths())
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.check_same_drive()?;
        self.block_layer().map_or(Ok(()), Store::check_unchanged)
    }

    fn device(&self) -> Option<&File> {
        self.plain_device()?.device()
    }
}

/// The error for a command that would change the state of a drive that is evidence.
pub fn kept_from_evidence() -> io::Error {
    IoFault::Unsupported.error("--evidence sends nothing that changes the drive's state")
}
