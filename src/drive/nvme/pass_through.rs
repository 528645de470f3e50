//! A namespace's blocks, read and written with NVMe commands, past the kernel's block layer.
//!
//! The block layer fails reads whose protection information an erase has spoilt, shows a namespace
//! with inline metadata as empty, and hides metadata that can hold a user's data. Here a sector is
//! a block's data, followed by whatever of its metadata is not protection information.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Transfer, Transport};
use crate::base::IoFault;
use crate::finding::{Limit, StorageLimit};
use crate::store::{
    Blocks, Contents, DiskFile, Leftovers, Origin, Overwrite, OverwriteLog, Progress, Purpose,
    Store, WriteCount, Zeroing,
};
use crate::sys::AlignedBuffer;
use crate::wire::nvme::{BlockFormat, Command, Namespace, Status};

/// Generous, because a timeout resets the controller under all its namespaces.
const TIMEOUT: Duration = Duration::from_mins(10);
const WRITES_IN_FLIGHT: u64 = 8;
/// Protection information of all ones is never checked, as after a Format.
const UNCHECKED: u8 = 0xFF;
/// NVMe does not say how much a read transferred. What it left out must not look erased.
const UNFILLED: u8 = 0xA7;

pub struct PassThrough {
    transport: Arc<dyn Transport>,
    namespace: u32,
    blocks: u64,
    format: BlockFormat,
    /// The part of a block's metadata that belongs to the sector.
    user_metadata: Range<usize>,
    blocks_per_command: usize,
    writable: bool,
    origin: Origin,
    /// Held while part of a sector is changed.
    patching: Mutex<()>,
    overwrite_log: OverwriteLog,
}

/// What the kernel and the drive say about transfers.
pub struct Terms {
    pub protection_bytes: u16,
    pub max_transfer: usize,
    pub writable: bool,
}

/// Blocks as they travel.
struct Staged {
    data: AlignedBuffer,
    metadata: AlignedBuffer,
}

impl Staged {
    fn transfer(&mut self) -> Transfer<'_> {
        Transfer { data: &mut self.data, metadata: &mut self.metadata }
    }
}

impl PassThrough {
    pub fn new(
        transport: Arc<dyn Transport>,
        (namespace, identified): (u32, &Namespace),
        origin: &Origin,
        terms: Terms,
    ) -> Self {
        let format = identified.format;
        let metadata = usize::from(format.metadata_bytes);
        let protection = usize::from(terms.protection_bytes).min(metadata);
        let user_metadata =
            if format.protection_first { protection..metadata } else { 0..metadata - protection };
        let sector_size = format.data_bytes + user_metadata.len() as u32;
        let block_bytes = format.data_bytes as usize + metadata;
        Self {
            transport,
            namespace,
            blocks: identified.blocks,
            format,
            user_metadata,
            blocks_per_command: (terms.max_transfer / block_bytes).clamp(1, u16::MAX.into()),
            writable: terms.writable,
            origin: Origin { sector_size, physical_sector_size: sector_size, ..origin.clone() },
            patching: Mutex::default(),
            overwrite_log: OverwriteLog::default(),
        }
    }

    /// The status with which the drive answers a read of one block.
    pub fn probe(&self, lba: u64) -> io::Result<Status> {
        let read = Command::Read { namespace: self.namespace, lba, blocks: 1 };
        Ok(self.transport.send(read, self.stage(1).transfer(), TIMEOUT)?.status)
    }

    fn sector_size(&self) -> usize {
        self.origin.sector_size as usize
    }

    /// The sizes of one block in the data buffer and in the metadata buffer.
    fn strides(&self) -> (usize, usize) {
        let (data, metadata) = (self.format.data_bytes as usize, self.format.metadata_bytes.into());
        if self.format.inline_metadata { (data + metadata, 0) } else { (data, metadata) }
    }

    fn stage(&self, blocks: usize) -> Staged {
        let (data, metadata) = self.strides();
        Staged {
            data: AlignedBuffer::new(blocks * data),
            metadata: AlignedBuffer::new(blocks * metadata),
        }
    }

    /// The data and all the metadata of one staged block.
    fn block<'a>(&self, staged: &'a mut Staged, index: usize) -> (&'a mut [u8], &'a mut [u8]) {
        let (data_stride, metadata_stride) = self.strides();
        let block = &mut staged.data[index * data_stride..][..data_stride];
        match metadata_stride {
            0 => block.split_at_mut(self.format.data_bytes as usize),
            stride => (block, &mut staged.metadata[index * stride..][..stride]),
        }
    }

    fn run(&self, command: Command, transfer: Transfer<'_>) -> io::Result<()> {
        match self.transport.send(command, transfer, TIMEOUT)?.status {
            status if status.succeeded() => Ok(()),
            status => Err(status.fault().error(format!("{} failed: {status}", command.name()))),
        }
    }

    fn read_sectors(&self, sectors: &mut [u8], lba: u64) -> io::Result<()> {
        let blocks = sectors.len() / self.sector_size();
        let mut staged = self.stage(blocks);
        staged.data.fill(UNFILLED);
        staged.metadata.fill(UNFILLED);
        let command = Command::Read { namespace: self.namespace, lba, blocks: blocks as u16 };
        self.run(command, staged.transfer())?;
        for (index, sector) in sectors.chunks_mut(self.sector_size()).enumerate() {
            let (data, metadata) = self.block(&mut staged, index);
            let (head, tail) = sector.split_at_mut(data.len());
            head.copy_from_slice(data);
            tail.copy_from_slice(&metadata[self.user_metadata.clone()]);
        }
        Ok(())
    }

    fn write_sectors(&self, sectors: &[u8], lba: u64) -> io::Result<()> {
        let blocks = sectors.len() / self.sector_size();
        let mut staged = self.stage(blocks);
        for (index, sector) in sectors.chunks(self.sector_size()).enumerate() {
            let (data, metadata) = self.block(&mut staged, index);
            let (head, tail) = sector.split_at(data.len());
            data.copy_from_slice(head);
            metadata.fill(UNCHECKED);
            metadata[self.user_metadata.clone()].copy_from_slice(tail);
        }
        let command = Command::Write { namespace: self.namespace, lba, blocks: blocks as u16 };
        self.run(command, staged.transfer())
    }

    /// Cuts a transfer into whole sectors that fit one command, and parts of single sectors.
    /// `each` gets the first LBA, the offset into that sector, and the place in the transfer.
    fn in_pieces(
        &self,
        offset: u64,
        length: usize,
        mut each: impl FnMut(u64, usize, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        if offset.checked_add(length as u64).is_none_or(|end| end > self.size()) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let (sector, mut done) = (self.sector_size(), 0);
        while done < length {
            let position = offset + done as u64;
            let (skip, left) = ((position % sector as u64) as usize, length - done);
            let whole = if skip == 0 { self.blocks_per_command.min(left / sector) } else { 0 };
            // A power of two of them: with other counts, QEMU 7.2 drops most of the metadata.
            let bytes = whole.checked_ilog2().map_or(left.min(sector - skip), |log| sector << log);
            each(position / sector as u64, skip, done..done + bytes)?;
            done += bytes;
        }
        Ok(())
    }

    fn read_one(&self, lba: u64) -> io::Result<Vec<u8>> {
        let mut sector = vec![0; self.sector_size()];
        self.read_sectors(&mut sector, lba).map(|()| sector)
    }
}

impl Blocks for PassThrough {
    fn size(&self) -> u64 {
        self.blocks * u64::from(self.origin.sector_size)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.in_pieces(offset, buffer.len(), |lba, skip, place| {
            if place.len() >= self.sector_size() {
                return self.read_sectors(&mut buffer[place], lba);
            }
            let length = place.len();
            buffer[place].copy_from_slice(&self.read_one(lba)?[skip..][..length]);
            Ok(())
        })
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if !self.writable {
            return Err(io::Error::from_raw_os_error(libc::EROFS));
        }
        self.in_pieces(offset, data.len(), |lba, skip, place| {
            if place.len() >= self.sector_size() {
                return self.write_sectors(&data[place], lba);
            }
            let _alone = self.patching.lock();
            let mut sector = self.read_one(lba)?;
            sector[skip..][..place.len()].copy_from_slice(&data[place]);
            self.write_sectors(&sector, lba)
        })
    }

    /// Never Write Zeroes, which a drive may carry out by unmapping.
    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        if how.fast_only {
            return Err(IoFault::Unsupported.error("zeros must be written out"));
        }
        let zeros = vec![0; self.blocks_per_command * self.sector_size()];
        range.clone().step_by(zeros.len()).try_for_each(|offset| {
            self.write_at(&zeros[..(range.end - offset).min(zeros.len() as u64) as usize], offset)
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.run(Command::Flush(self.namespace), Transfer::default())
    }
}

impl Store for PassThrough {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        let pass = Overwrite {
            contents,
            total: range.end - range.start,
            in_flight: WRITES_IN_FLIGHT,
            progress,
            write: &|data, offset| self.write_at(data, offset),
            log: &self.overwrite_log,
        };
        let written =
            pass.run_in_sectors(self.origin.sector_size, Box::new([Ok(range)].into_iter()));
        written.and(self.flush().map_err(IoFault::of_last_flush))
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    fn reclaim(&self, _: Range<u64>) -> io::Result<()> {
        Err(IoFault::Unsupported.error("it cannot free blocks"))
    }

    fn limits(&self, _: Purpose) -> Vec<Limit> {
        Vec::new()
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.flush()
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        Ok(())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {}

    fn is_in_memory(&self) -> bool {
        false
    }

    fn uses_page_cache(&self) -> bool {
        false
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        Ok(WriteCount::Unobservable(StorageLimit::WritesUnseen("nothing counts them").into()))
    }

    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
