//! What a read-back reads from, and how hard it may press it.

use std::num::NonZero;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Geometry;
use super::plan::PIECE;
use crate::store::{Blocks, Format, Kind, Origin, Pipeline};

/// Enough to keep one disk reading while others of its workers hash.
const SPINNING_WORKERS: usize = 4;
/// Each has a buffer of one piece.
const MOST_WORKERS: usize = 32;
/// Each also holds the chunks that it unpacks.
const UNPACKING_WORKERS: usize = 10;
/// Several disks keep the processors busy between them, so each needs less memory.
const WORKERS_IN_A_BATCH: usize = 8;
/// Short transfers over a network take a round trip each, and hardly any memory.
const SHORT_REMOTE_TRANSFERS: usize = 64;
const SHORT_TRANSFER: u64 = 128 << 10;

static DISKS_AT_WORK: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub blocks: &'a dyn Blocks,
    /// It seeks, so it must be read in one ascending stream.
    pub spins: bool,
    /// It is an image, whose map shows where its data is.
    pub is_image: bool,
    /// It is an NBD export.
    pub is_remote: bool,
    /// No read waits, so more threads than cores would only push each other out of the caches.
    pub is_in_memory: bool,
    /// It is packed in chunks, which each reader unpacks for itself.
    pub is_packed: bool,
    /// Where the hashes of blank pieces may be kept for later runs.
    pub cache_folder: Option<&'a Path>,
    /// Asked before each transfer in a bad area.
    pub go_on: &'a (dyn Fn() -> bool + Sync),
}

impl<'a> From<&'a dyn Blocks> for Source<'a> {
    fn from(blocks: &'a dyn Blocks) -> Self {
        Self {
            blocks,
            spins: false,
            is_image: false,
            is_remote: false,
            is_in_memory: false,
            is_packed: false,
            cache_folder: None,
            go_on: &|| true,
        }
    }
}

impl<'a> Source<'a> {
    pub fn new(
        blocks: &'a dyn Blocks,
        origin: &Origin,
        go_on: &'a (dyn Fn() -> bool + Sync),
    ) -> Self {
        let spins = match origin.kind {
            // Drives that are too old to say, spin.
            Kind::Ata => origin.rotational != Some(false),
            // Virtual disks and arrays claim to spin too, but gain from many reads at once.
            Kind::Block => (origin.sysfs().map(|device| device.disk()))
                .is_some_and(|disk| disk.is_scsi() && disk.flag("queue/rotational") == Some(true)),
            _ => false,
        };
        let (is_image, is_remote) = (origin.kind == Kind::Image, origin.kind == Kind::Nbd);
        let is_packed = origin.format == Some(Format::Ewf);
        Self { spins, is_image, is_remote, is_packed, go_on, ..blocks.into() }
    }

    /// Runs `work` with a pipeline that suits this disk, and the others that are being read. Most
    /// transfers will be `usual_bytes` long.
    pub fn with_pipeline<T>(
        &self,
        geometry: Geometry,
        usual_bytes: u64,
        work: impl FnOnce(Pipeline) -> T,
    ) -> T {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let waits_for_network = self.is_remote && usual_bytes <= SHORT_TRANSFER;
        let workers = match DISKS_AT_WORK.fetch_add(1, Relaxed) {
            _ if self.spins => SPINNING_WORKERS,
            _ if waits_for_network => SHORT_REMOTE_TRANSFERS,
            0 if self.is_packed => UNPACKING_WORKERS,
            0 if self.is_in_memory => cores.min(MOST_WORKERS),
            0 if self.is_remote => MOST_WORKERS,
            // One for each core hashes, and the rest keep the disk's queue full meanwhile.
            0 => (cores + 14).min(MOST_WORKERS),
            _ => WORKERS_IN_A_BATCH,
        };
        let workers = workers.min((geometry.bytes / PIECE / 4) as usize);
        let pipeline = Pipeline::new(workers, geometry.bytes.min(PIECE) as usize);
        let fills_buffers = !waits_for_network;
        let result = work(Pipeline { one_stream: self.spins, fills_buffers, ..pipeline });
        DISKS_AT_WORK.fetch_sub(1, Relaxed);
        result
    }
}
