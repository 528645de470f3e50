//! A namespace's blocks, read and written with NVMe commands, past the kernel's block layer.
//!
//! The block layer fails reads whose protection information an erase has spoilt, shows a namespace
//! with inline metadata as empty, and hides metadata that can hold a user's data. Here a sector is
//! a block's data, followed by whatever of its metadata is not protection information.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Link, Transfer, Transport};
use crate::base::IoFault;
use crate::drive::store::SectorIo;
use crate::store::{Origin, Store};
use crate::sys::AlignedBuffer;
use crate::wire::nvme::{Command, Namespace, Status};

/// Generous, because a timeout resets the controller under all its namespaces.
const TIMEOUT: Duration = Duration::from_mins(10);
/// Protection information of all ones is never checked, as after a Format.
const UNCHECKED: u8 = 0xFF;
/// NVMe does not say how much a read transferred. What it left out must not look erased.
const UNFILLED: u8 = 0xA7;

pub struct PassThrough {
    transport: Arc<dyn Transport>,
    namespace: u32,
    /// As it was when it was opened.
    identified: Namespace,
    /// The part of a block's metadata that belongs to the sector.
    user_metadata: Range<usize>,
    blocks_per_command: usize,
    has_write_cache: bool,
    origin: Origin,
    /// The block device that was named.
    node: Arc<dyn Store>,
    /// Whether that shows every byte.
    shows_all: bool,
}

/// What the kernel and the drive say about transfers.
pub struct Terms {
    pub protection_bytes: u16,
    pub max_transfer: usize,
    pub has_write_cache: bool,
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
        node: &Arc<dyn Store>,
        terms: Terms,
    ) -> Self {
        let format = identified.format;
        let metadata = usize::from(format.metadata_bytes);
        let protection = usize::from(terms.protection_bytes).min(metadata);
        let user_metadata =
            if format.protection_first { protection..metadata } else { 0..metadata - protection };
        let sector_size = format.data_bytes + user_metadata.len() as u32;
        let block_bytes = format.data_bytes as usize + metadata;
        let mut origin = node.origin().clone();
        let shows_all =
            metadata == 0 && node.size() == identified.bytes() && origin.sector_size == sector_size;
        if !shows_all {
            (origin.sector_size, origin.physical_sector_size) = (sector_size, sector_size);
        }
        Self {
            transport,
            namespace,
            identified: *identified,
            user_metadata,
            blocks_per_command: (terms.max_transfer / block_bytes).clamp(1, u16::MAX.into()),
            has_write_cache: terms.has_write_cache,
            origin,
            node: node.clone(),
            shows_all,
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
        let format = self.identified.format;
        let (data, metadata) = (format.data_bytes as usize, format.metadata_bytes.into());
        if format.inline_metadata { (data + metadata, 0) } else { (data, metadata) }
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
            0 => block.split_at_mut(self.identified.format.data_bytes as usize),
            stride => (block, &mut staged.metadata[index * stride..][..stride]),
        }
    }

    fn run(&self, command: Command, transfer: Transfer<'_>) -> io::Result<()> {
        match self.transport.send(command, transfer, TIMEOUT)?.status {
            status if status.succeeded() => Ok(()),
            status => Err(status.fault().error(format!("{} failed: {status}", command.name()))),
        }
    }

    fn read_blocks(&self, sectors: &mut [u8], lba: u64) -> io::Result<()> {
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

    fn write_blocks(&self, sectors: &[u8], lba: u64) -> io::Result<()> {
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

    /// Cuts `length` bytes of sectors into commands, each with its first LBA and its place.
    fn commands(&self, lba: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let (sector, mut done) = (self.sector_size(), 0);
        std::iter::from_fn(move || {
            // A power of two of them: with other counts, QEMU 7.2 drops most of the metadata.
            let log = self.blocks_per_command.min((length - done) / sector).checked_ilog2()?;
            let place = done..done + (sector << log);
            done = place.end;
            Some((lba + (place.start / sector) as u64, place))
        })
    }
}

impl SectorIo for PassThrough {
    const WRITES_IN_FLIGHT: u64 = 8;
    const TAKES_COMMANDS: bool = true;

    fn identity(&self) -> &Origin {
        &self.origin
    }

    fn extent(&self) -> (u32, u64) {
        (self.origin.sector_size, self.identified.blocks)
    }

    fn read_sectors(
        &self,
        sectors: &mut [u8],
        lba: u64,
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        self.commands(lba, sectors.len()).try_for_each(|(lba, place)| {
            IoFault::unless_stopped(go_on())?;
            self.read_blocks(&mut sectors[place], lba)
        })
    }

    fn write_sectors(&self, sectors: &[u8], lba: u64) -> io::Result<()> {
        let mut commands = self.commands(lba, sectors.len());
        commands.try_for_each(|(lba, place)| self.write_blocks(&sectors[place], lba))
    }

    fn flush_writes(&self) -> io::Result<()> {
        self.run(Command::Flush(self.namespace), Transfer::default())
    }

    /// Always by the drive's own command. A failure of the block device's flush would be final,
    /// although a drive that a failed Sanitize has shut flushes again after a good one.
    fn empty_cache(&self) -> io::Result<()> {
        if self.has_write_cache { self.flush_writes() } else { Ok(()) }
    }

    fn paths(&self) -> Vec<Arc<dyn Store>> {
        vec![self.node.clone()]
    }

    fn block_layer(&self) -> Option<&dyn Store> {
        self.shows_all.then_some(&*self.node)
    }

    /// The kernel looks again by itself after a Format or a Sanitize.
    fn update_kernel(&self) -> io::Result<()> {
        Ok(())
    }

    /// The drive is asked, since the kernel may not have heard of a change.
    fn check_same_drive(&self) -> io::Result<()> {
        Link::new(&*self.transport).check_namespace(self.namespace, &self.identified)
    }

    fn stop(&self) {}
}
