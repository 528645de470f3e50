//! The sectors of a SCSI drive, as READ and WRITE commands that its adapter can carry.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::device::Unit;
use super::failure::Failure;
use super::survey::read_capacity;
use crate::base::{Error, IoFault, random_bytes};
use crate::drive::store::SectorIo;
use crate::store::device::thin::DeviceOverwrite;
use crate::store::{Origin, Store};
use crate::sys::AlignedBuffer;
use crate::sys::sg::Data;
use crate::wire::scsi::{Command, Condition, Sectors};

/// So many sectors of 520 or 528 bytes are a multiple of 512, which the kernel need not copy.
const ROUND_SECTORS: u64 = 64;

impl Unit {
    /// For the plan: overwriting a volume may fill the storage behind it.
    pub fn overwrite_warnings(&self) -> Vec<String> {
        let plan = self.layout.read().is_volume.then(|| DeviceOverwrite::plan(&*self.node));
        let unchecked =
            |error: Error| vec![format!("The room may not suffice: {}.", error.cause())];
        plan.map_or_else(Vec::new, |plan| plan.map_or_else(unchecked, |plan| plan.warnings))
    }

    /// Why one sector cannot be read, as the drive tells it.
    pub fn try_reading(&self, lba: u64) -> Result<(), Failure> {
        let mut sector = vec![0; self.layout.read().capacity.sector_size as usize];
        self.execute(&Command::Read(Sectors { lba, count: 1 }), Data::In(&mut sector)).map(drop)
    }

    /// Cuts a run of whole sectors into commands, each with its place in the run.
    fn commands(&self, lba: u64, length: usize) -> Vec<(Sectors, Range<usize>)> {
        let layout = *self.layout.read();
        let size = u64::from(layout.capacity.sector_size.max(1));
        let total = length as u64 / size;
        let most = (self.attachment.max_transfer as u64 / size)
            .min(layout.longest_transfer.unwrap_or(u64::MAX))
            .max(1);
        let most = if most < ROUND_SECTORS { most } else { most - most % ROUND_SECTORS };
        let command = |done: u64| {
            let count = most.min(total - done);
            let place = (done * size) as usize..((done + count) * size) as usize;
            (Sectors { lba: lba + done, count }, place)
        };
        (0..total).step_by(most as usize).map(command).collect()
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
}

impl SectorIo for Unit {
    const WRITES_IN_FLIGHT: u64 = 4;
    const TAKES_COMMANDS: bool = true;

    fn identity(&self) -> &Origin {
        &self.origin
    }

    fn extent(&self) -> (u32, u64) {
        let capacity = self.layout.read().capacity;
        (capacity.sector_size, capacity.sectors)
    }

    fn read_sectors(
        &self,
        buffer: &mut [u8],
        lba: u64,
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        // For an unaligned buffer the kernel would substitute one of its own, full of zeros.
        let mut landing = AlignedBuffer::new(buffer.len());
        // Being random, this is on no medium. If it is left, the transfer was cut short unreported.
        let poison: [u8; 16] = random_bytes()?;
        for (sectors, place) in self.commands(lba, buffer.len()) {
            IoFault::unless_stopped(go_on())?;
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
        buffer.copy_from_slice(&landing);
        Ok(())
    }

    fn write_sectors(&self, data: &[u8], lba: u64) -> io::Result<()> {
        self.commands(lba, data.len()).into_iter().try_for_each(|(sectors, place)| {
            self.transfer(&Command::Write(sectors), sectors, Data::Out(&data[place]))
        })
    }

    fn flush_writes(&self) -> io::Result<()> {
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

    fn empty_cache(&self) -> io::Result<()> {
        self.block_layer().map_or_else(|| self.flush_writes(), |device| device.flush())
    }

    fn paths(&self) -> Vec<Arc<dyn Store>> {
        vec![self.node.clone()]
    }

    /// The block layer serves a volume well, and a process that may not drop the page cache has
    /// no other way to keep it true. It must see the disk as it is, though.
    fn block_layer(&self) -> Option<&dyn Store> {
        let layout = *self.layout.read();
        let sees_it_all = self.node.size() == layout.capacity.bytes()
            && self.node.origin().sector_size == layout.capacity.sector_size;
        (sees_it_all && (layout.is_volume || !self.attachment.privileged)).then_some(&*self.node)
    }

    fn update_kernel(&self) -> io::Result<()> {
        let capacity = self.layout.read().capacity;
        let kernel_can_use_it = capacity.sector_size.is_power_of_two();
        if kernel_can_use_it && capacity.bytes() != self.node.size() {
            self.transport.rescan()?;
        }
        Ok(())
    }

    fn check_same_drive(&self) -> io::Result<()> {
        self.ask_serial_again().map_err(|failure| failure.of("INQUIRY"))?;
        let ask = |command: &Command| {
            let mut answer = vec![0; command.answer_bytes().into()];
            match self.execute(command, Data::In(&mut answer)) {
                Err(failure) if !failure.is_unreachable() => Ok(None),
                ended => ended.map(|_| Some(answer)).map_err(|it| it.of(command.name())),
            }
        };
        // As in a survey, a drive that cannot tell has no sectors.
        let now = read_capacity(ask, false)?.unwrap_or_default();
        if (now.sector_size, now.sectors) == self.extent() {
            return Ok(());
        }
        Err(IoFault::Lost.error("it no longer states the same capacity"))
    }

    fn stop(&self) {}
}
