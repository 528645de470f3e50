//! Overwrites parts of an image's files in place, and reads them back.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::base::IoFault;
use crate::store::blocks::{EXTENT_BATCH, PIECE_BYTES, is_zeros, pieces};
use crate::store::raw::Raw;
use crate::store::{Blocks, Contents, Leftovers, OverwriteLog, Pipeline, Progress, Store};

const READERS: u64 = 4;

/// One erase's work on the files of a disk, as one stretch of progress.
pub struct Shredder<'a> {
    progress: Progress<'a>,
    log: &'a OverwriteLog,
    /// The files' lengths together.
    total: u64,
    done: AtomicU64,
    read: AtomicU64,
    /// The first sync that failed. The erase goes on, so that it ends with a valid image.
    unsynced: Mutex<Option<io::Error>>,
}

impl<'a> Shredder<'a> {
    pub fn new(total: u64, progress: Progress<'a>, log: &'a OverwriteLog) -> Self {
        let (done, read, unsynced) = Default::default();
        Self { progress, log, total, done, read, unsynced }
    }

    /// Zeroes `range`, and fails unless it then reads as zeros.
    pub fn destroy(&self, file: &Raw, range: Range<u64>) -> io::Result<()> {
        let length = range.end - range.start;
        let before = self.done.fetch_add(length, Relaxed);
        self.destroy_with(file, range, &|done, total| {
            let share = (u128::from(length) * u128::from(done)).checked_div(total.into());
            (self.progress)((before + share.unwrap_or(0) as u64).min(self.total), self.total)
        })
    }

    /// Sickness is no reason to leave data in place, whether it showed in one of the parts or in
    /// the step that `prepared` for them. It is reported afterwards.
    pub fn destroy_all<'b>(
        &self,
        prepared: io::Result<()>,
        parts: impl IntoIterator<Item = (&'b Raw, Range<u64>)>,
    ) -> io::Result<()> {
        let steps = parts.into_iter().map(|(file, range)| self.destroy(file, range));
        let mut outcome = Ok(());
        for ended in std::iter::once(prepared).chain(steps) {
            match ended {
                Err(error) if !IoFault::of(&error).is_sickness() => return Err(error),
                _ => outcome = outcome.and(ended),
            }
        }
        outcome
    }

    /// [`Self::destroy`] for a short step that must not be stopped halfway.
    pub fn destroy_quietly(&self, file: &Raw, range: Range<u64>) -> io::Result<()> {
        self.destroy_with(file, range, &|_, _| true)
    }

    /// Puts off a failure until [`Self::proof`].
    pub fn sync(&self, file: &Raw) -> io::Result<()> {
        self.put_off(file, file.flush().map_err(IoFault::of_last_flush))
    }

    fn put_off(&self, file: &Raw, outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Err(error) if IoFault::of(&error) == IoFault::Unflushed => {
                self.unsynced.lock().get_or_insert(error);
                // No later flush counts, but it may still keep the steps in their order.
                let _ = file.file().sync_data();
                Ok(())
            }
            other => other,
        }
    }

    /// Whether all that it has overwritten is known to have reached the medium.
    pub fn is_synced(&self) -> bool {
        self.unsynced.lock().is_none()
    }

    /// Never cuts off what may still hold data, which would be freed with it: bytes that another
    /// program has added, or any at all once a sync has failed.
    pub fn resize(&self, file: &Raw, length: u64) -> io::Result<()> {
        resize(file, if self.is_synced() { length } else { length.max(file.size()) })
    }

    /// What was read back, once every step has worked.
    pub fn proof(self) -> io::Result<Leftovers> {
        let bytes_read = self.read.load(Relaxed);
        let file_bytes = self.total.max(bytes_read);
        let proof = Leftovers { file_bytes, bytes_read, residue_bytes: 0 };
        self.unsynced.into_inner().map_or(Ok(proof), Err)
    }

    /// Writing and reading each count as half of the work.
    fn destroy_with(&self, file: &Raw, range: Range<u64>, progress: Progress) -> io::Result<()> {
        file.overwrite_log().begin_part_of(self.log);
        let ended =
            file.overwrite(range.clone(), Contents::Zeros, &|done, all| progress(done, 2 * all));
        let written = file.overwrite_log().read().bytes;
        self.log.wrote(written);
        self.log.note_move(file.overwrite_log().read().has_moved);
        if ended.is_err() {
            return self.put_off(file, ended);
        }
        let go_on = |read: u64| progress(written + read.min(written), 2 * written);
        let writes = file.writes_by_others()?;
        let found = scan(file, [range], &count_non_zero, &go_on)?;
        self.read.fetch_add(found.bytes_read, Relaxed);
        let name = &file.origin().location;
        match found.residue_bytes {
            // It may lie behind the scan, in a part that is about to be cut off with its data.
            0 if file.writes_by_others()? != writes => {
                Err(IoFault::Lost.error(format!("something else wrote to {name}")))
            }
            0 => Ok(()),
            count => {
                Err(io::Error::other(format!("{count} bytes of {name} survived the overwrite")))
            }
        }
    }
}

/// Never cuts off bytes that another program has added: they would be freed with their data.
pub fn resize(file: &Raw, length: u64) -> io::Result<()> {
    if file.file().metadata()?.len() != file.size() {
        let name = &file.origin().location;
        return Err(IoFault::Lost.error(format!("something else has resized {name}")));
    }
    file.set_len(length)
}

/// Reads back `ranges` but for their holes. `residue` counts what should not be in the bytes from
/// an offset, and `go_on` is told the bytes read so far.
pub fn scan(
    file: &Raw,
    ranges: impl IntoIterator<Item = Range<u64>, IntoIter: Send>,
    residue: &(dyn Fn(u64, &[u8]) -> u64 + Sync),
    go_on: &(dyn Fn(u64) -> bool + Sync),
) -> io::Result<Leftovers> {
    let mut found = Leftovers { file_bytes: file.size(), ..Leftovers::default() };
    let mut outcome = Ok(());
    let readers = READERS.min(file.size() / PIECE_BYTES / 4) as usize;
    Pipeline::new(readers, PIECE_BYTES as usize).run(
        ranges.into_iter().flat_map(|range| pieces_of_data(file, range)),
        |buffer, piece| {
            let piece = piece?;
            let bytes = &mut buffer[..(piece.end - piece.start) as usize];
            file.read_back(bytes, piece.start)?;
            io::Result::Ok((bytes.len() as u64, residue(piece.start, bytes)))
        },
        |_, counted| counted,
        |_, counted| {
            outcome = counted.and_then(|(read, residue)| {
                found.bytes_read += read;
                found.residue_bytes += residue;
                IoFault::unless_stopped(go_on(found.bytes_read))
            });
            outcome.is_ok()
        },
    );
    outcome.map(|()| found)
}

fn pieces_of_data(
    file: &Raw,
    mut rest: Range<u64>,
) -> impl Iterator<Item = io::Result<Range<u64>>> {
    let batches = std::iter::from_fn(move || {
        let extents = (!rest.is_empty()).then(|| file.extents(rest.clone(), EXTENT_BATCH))?;
        let last = extents.as_ref().ok().and_then(|extents| extents.last());
        rest.start = last.map_or(rest.end, |last| last.range.end);
        Some(extents)
    });
    batches.flat_map(|extents| {
        let (extents, error) =
            extents.map_or_else(|error| (Vec::new(), Some(error)), |it| (it, None));
        let data = extents.into_iter().filter(|extent| !extent.hole);
        data.flat_map(|extent| pieces(extent.range, PIECE_BYTES)).map(Ok).chain(error.map(Err))
    })
}

pub fn count_non_zero(_offset: u64, bytes: &[u8]) -> u64 {
    let dirty = bytes.chunks(4096).filter(|page| !is_zeros(page));
    dirty.flatten().filter(|byte| **byte != 0).count() as u64
}
