//! Watches an overwrite of a file that may take new blocks.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::old_blocks::{Extents, placement};
use crate::base::IoFault;
use crate::base::units::MIB;
use crate::store::Contents;
use crate::store::device::file_system::{self, FileSystem, Map};

/// As much as the writes in flight can take.
const FLOOR_BYTES: u64 = 16 * MIB;

pub struct Relocation<'a> {
    file: &'a File,
    range: Range<u64>,
    /// Where the range lay, if that can change and can be seen.
    before: Option<u64>,
    /// The free bytes below which the overwrite stops.
    floor: u64,
    ran_out: AtomicBool,
}

impl<'a> Relocation<'a> {
    pub fn watch(file: &'a File, range: Range<u64>, contents: Contents) -> io::Result<Self> {
        let system = FileSystem::of(file);
        let may_move = matches!(system.map, Map::ExtentsOnceSaved | Map::ExtentsAndSeek);
        // Any other fill goes into the holes too, which changes the map without moving anything.
        let is_comparable = may_move && contents.skips_holes();
        let before = is_comparable.then(|| placement(file, range.clone()).ok()).flatten();
        let floor = if system.is_ext() || !file.metadata()?.is_file() {
            0
        } else if system.is_overlay() && file_system::upper_layer(file).is_none() {
            // It may copy on write, which then shows as room that dwindles.
            FLOOR_BYTES.min(file_system::free_bytes(file).unwrap_or(0) / 2)
        } else {
            FLOOR_BYTES.min(Extents::of(file, range.clone())?.new_bytes(file) / 4)
        };
        Ok(Self { file, range, before, floor, ran_out: AtomicBool::new(false) })
    }

    pub fn has_room(&self) -> bool {
        let is_low = || file_system::free_bytes(self.file).is_some_and(|free| free < self.floor);
        // The old blocks come free only when the file system commits.
        let is_full =
            self.floor > 0 && is_low() && (rustix::fs::syncfs(self.file).is_err() || is_low());
        !(self.ran_out.fetch_or(is_full, SeqCst) || is_full)
    }

    pub fn lack_of_room(&self) -> Option<io::Error> {
        let why = "it was stopped before it filled the image's file system; make room there, and \
            erase again";
        self.ran_out.load(SeqCst).then(|| IoFault::NoRoom.error(why))
    }

    pub fn has_moved(&self) -> bool {
        self.before.is_some() && self.before != placement(self.file, self.range.clone()).ok()
    }
}
