//! The sectors of a SCSI drive, as READ and WRITE commands that its adapter can carry.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::device::Drive;
use super::failure::Failure;
use crate::base::{IoFault, random_bytes};
use crate::store::{Blocks, Contents, Overwrite, OverwriteLog, Progress, Zeroing};
use crate::sys::AlignedBuffer;
use crate::sys::sg::Data;
use crate::wire::scsi::{Command, Condition, Sectors};

const WRITES_IN_FLIGHT: u64 = 4;
/// So many sectors of 520 or 528 bytes are a multiple of 512, which the kernel moves without a copy.
const ROUND_SECTORS: u64 = 64;

impl Drive {
    /// The block layer serves a volume well, and a process that may not drop the page cache has
    /// no other way to keep it true. It must see the disk as it is, though.
    fn uses_block_layer(&self) -> bool {
        let layout = *self.layout.read();
        let sees_it_all = self.store.size() == layout.capacity.bytes()
            && self.store.origin().sector_size == layout.capacity.sector_size;
        sees_it_all && (layout.is_volume || !self.attachment.privileged)
    }

    pub fn sectors(&self) -> &dyn Blocks {
        if self.uses_block_layer() { &*self.store } else { self }
    }

    /// What [`Self::write_zeros`] has written, and failed to write.
    pub fn overwrite_log(&self) -> &OverwriteLog {
        if self.uses_block_layer() { self.store.overwrite_log() } else { &self.overwrite_log }
    }

    /// Ordinary writes: after WRITE SAME or UNMAP a drive may return zeros for data that it holds.
    pub fn write_zeros(&self, range: Range<u64>, progress: Progress<'_>) -> io::Result<()> {
        if self.uses_block_layer() {
            return self.store.overwrite(range, Contents::Zeros, progress);
        }
        let overwrite = Overwrite {
            contents: Contents::Zeros,
            total: range.end - range.start,
            in_flight: WRITES_IN_FLIGHT,
            progress,
            write: &|data, offset| self.write_at(data, offset),
            log: &self.overwrite_log,
        };
        let sector_size = self.layout.read().capacity.sector_size.max(1);
        overwrite.run_in_sectors(sector_size, Box::new(std::iter::once(Ok(range))))
    }

    /// Writes out the host's caches and the drive's, and forgets the host's.
    pub fn drop_caches(&self) -> io::Result<()> {
        if self.uses_block_layer() {
            return self.store.drop_caches();
        }
        self.store.drop_page_caches()?;
        self.flush()
    }

    /// Shows the kernel the disk as it is now: its capacity, then its partitions.
    pub fn reread_partitions(&self) -> io::Result<()> {
        let capacity = self.layout.read().capacity;
        let kernel_can_use_it = capacity.sector_size.is_power_of_two();
        if kernel_can_use_it && capacity.bytes() != self.store.size() {
            self.transport.rescan()?;
        }
        if self.store.size() == 0 { Ok(()) } else { self.store.reread_partitions() }
    }

    /// Why one sector cannot be read, as the drive tells it.
    pub fn try_reading(&self, lba: u64) -> Result<(), Failure> {
        let mut sector = vec![0; self.layout.read().capacity.sector_size as usize];
        self.execute(&Command::Read(Sectors { lba, count: 1 }), Data::In(&mut sector)).map(drop)
    }

    /// Cuts a transfer of whole sectors into commands, each with its place in the transfer.
    fn commands(&self, offset: u64, length: usize) -> io::Result<Vec<(Sectors, Range<usize>)>> {
        let layout = *self.layout.read();
        let (size, length) = (u64::from(layout.capacity.sector_size.max(1)), length as u64);
        let is_inside =
            offset.checked_add(length).is_some_and(|end| end <= layout.capacity.bytes());
        if !is_inside || !offset.is_multiple_of(size) || !length.is_multiple_of(size) {
            let cause = "the range is not a run of the drive's sectors";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let most = (self.attachment.max_transfer as u64 / size)
            .min(layout.longest_transfer.unwrap_or(u64::MAX))
            .max(1);
        let most = if most < ROUND_SECTORS { most } else { most - most % ROUND_SECTORS };
        let command = |done: u64| {
            let count = most.min(length / size - done);
            let place = (done * size) as usize..((done + count) * size) as usize;
            (Sectors { lba: offset / size + done, count }, place)
        };
        Ok((0..length / size).step_by(most as usize).map(command).collect())
    }

    fn transfer(&self, command: &Command, sectors: Sectors, data: Data<'_>) -> io::Result<()> {
        let failure = match self.execute(command, data) {
            Ok(0) => return Ok(()),
            Ok(missing) => {
                let cause = format!("the transfer ended {missing} bytes short");
                return Err(IoFault::Transport.error(cause));
            }
            Err(failure) => failure,
        };
        let fault = match (&failure, failure.fault()) {
            (Failure::Sense(sense), IoFault::Media { .. }) if !sense.deferred => {
                // Fixed sense has room for 32 bits, so an address is trusted only if it fits.
                let asked = sectors.lba..sectors.lba + sectors.count;
                let size = u64::from(self.layout.read().capacity.sector_size);
                let lba = sense.information.filter(|lba| asked.contains(lba));
                IoFault::Media { at: lba.map(|lba| lba * size) }
            }
            (_, fault) => fault,
        };
        Err(fault.error(format!("{} at LBA {} failed: {failure}", command.name(), sectors.lba)))
    }

    fn read_sectors(&self, buffer: &mut [u8], sectors: Sectors) -> io::Result<()> {
        // For an unaligned buffer the kernel would substitute one of its own, full of zeros.
        let mut landing = AlignedBuffer::new(buffer.len());
        // Being random, this is on no medium. If it is left, the transfer was cut short unreported.
        let poison: [u8; 16] = random_bytes()?;
        if let Some(end) = landing.last_chunk_mut() {
            *end = poison;
        }
        self.transfer(&Command::Read(sectors), sectors, Data::In(&mut landing))?;
        if landing.ends_with(&poison) {
            return Err(IoFault::Transport.error("the adapter reported success without the data"));
        }
        buffer.copy_from_slice(&landing);
        Ok(())
    }
}

/// Unlike other blocks, these take whole sectors only. No client reaches them, only jobs.
impl Blocks for Drive {
    fn size(&self) -> u64 {
        self.layout.read().capacity.bytes()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut commands = self.commands(offset, buffer.len())?.into_iter();
        commands.try_for_each(|(sectors, place)| self.read_sectors(&mut buffer[place], sectors))
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if !self.writable {
            return Err(IoFault::Shut.error("the drive was opened for reading"));
        }
        self.commands(offset, data.len())?.into_iter().try_for_each(|(sectors, place)| {
            self.transfer(&Command::Write(sectors), sectors, Data::Out(&data[place]))
        })
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        match how.fast_only {
            true => Err(IoFault::Unsupported.error("the zeros would have to be written")),
            false => self.write_zeros(range, &|_, _| true),
        }
    }

    fn flush(&self) -> io::Result<()> {
        let command = Command::SynchronizeCache;
        // A drive that does not know the command has no cache to write out.
        let failure = self.execute(&command, Data::None).err().filter(|it| !it.is_illegal());
        if let Some(failure) = failure {
            self.lost_a_write.fetch_or(failure.condition() == Some(Condition::BadSector), Relaxed);
            return Err(failure.of(command.name()));
        }
        if self.lost_a_write.load(Relaxed) {
            let cause = "the drive could not store a write that it had accepted";
            return Err(IoFault::Media { at: None }.error(cause));
        }
        Ok(())
    }
}
