//! The sectors of a SCSI drive, as READ and WRITE commands that its adapter can carry.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::device::Drive;
use super::failure::Failure;
use crate::base::{IoFault, random_bytes};
use crate::store::device::thin::DeviceOverwrite;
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

    /// What the user should know before a volume is overwritten: that may fill the storage behind it.
    pub fn overwrite_warnings(&self) -> Vec<String> {
        let plan = self.layout.read().is_volume.then(|| DeviceOverwrite::plan(&*self.store));
        plan.and_then(Result::ok).map(|plan| plan.warnings).unwrap_or_default()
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

    /// The whole sectors, in bytes, that hold `length` bytes from `offset`.
    fn covering(&self, offset: u64, length: usize) -> io::Result<Range<u64>> {
        let capacity = self.layout.read().capacity;
        let size = u64::from(capacity.sector_size.max(1));
        let end = offset.checked_add(length as u64).filter(|&end| end <= capacity.bytes());
        let past_the_end =
            || io::Error::new(io::ErrorKind::InvalidInput, "it is past the drive's end");
        Ok(offset - offset % size..end.ok_or_else(past_the_end)?.next_multiple_of(size))
    }

    /// Cuts a run of whole sectors into commands, each with its place in the run.
    fn commands(&self, run: &Range<u64>) -> Vec<(Sectors, Range<usize>)> {
        let layout = *self.layout.read();
        let size = u64::from(layout.capacity.sector_size.max(1));
        let (offset, length) = (run.start, run.end - run.start);
        let most = (self.attachment.max_transfer as u64 / size)
            .min(layout.longest_transfer.unwrap_or(u64::MAX))
            .max(1);
        let most = if most < ROUND_SECTORS { most } else { most - most % ROUND_SECTORS };
        let command = |done: u64| {
            let count = most.min(length / size - done);
            let place = (done * size) as usize..((done + count) * size) as usize;
            (Sectors { lba: offset / size + done, count }, place)
        };
        (0..length / size).step_by(most as usize).map(command).collect()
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

    fn read_run(&self, run: &Range<u64>) -> io::Result<AlignedBuffer> {
        // For an unaligned buffer the kernel would substitute one of its own, full of zeros.
        let mut landing = AlignedBuffer::new((run.end - run.start) as usize);
        // Being random, this is on no medium. If it is left, the transfer was cut short unreported.
        let poison: [u8; 16] = random_bytes()?;
        for (sectors, place) in self.commands(run) {
            let part = &mut landing[place];
            if let Some(end) = part.last_chunk_mut() {
                *end = poison;
            }
            self.transfer(&Command::Read(sectors), sectors, Data::In(part))?;
            if part.ends_with(&poison) {
                let cause = "the adapter reported success without the data";
                return Err(IoFault::Transport.error(cause));
            }
        }
        Ok(landing)
    }

    fn write_run(&self, run: &Range<u64>, data: &[u8]) -> io::Result<()> {
        self.commands(run).into_iter().try_for_each(|(sectors, place)| {
            self.transfer(&Command::Write(sectors), sectors, Data::Out(&data[place]))
        })
    }
}

/// No client reaches these, only one job at a time, so no two writes share a sector.
impl Blocks for Drive {
    fn size(&self) -> u64 {
        self.layout.read().capacity.bytes()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let run = self.covering(offset, buffer.len())?;
        let skipped = (offset - run.start) as usize;
        buffer.copy_from_slice(&self.read_run(&run)?[skipped..][..buffer.len()]);
        Ok(())
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if !self.writable {
            return Err(IoFault::Shut.error("the drive was opened for reading"));
        }
        let run = self.covering(offset, data.len())?;
        if run.end - run.start == data.len() as u64 {
            return self.write_run(&run, data);
        }
        let mut sectors = self.read_run(&run)?;
        sectors[(offset - run.start) as usize..][..data.len()].copy_from_slice(data);
        self.write_run(&run, &sectors)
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
