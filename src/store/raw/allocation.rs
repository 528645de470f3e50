//! Which parts of a file occupy storage.

use std::fs::File;
use std::io;
use std::ops::Range;

use parking_lot::Mutex;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::store::Extent;
use crate::store::device::file_system::{FileSystem, Map};
use crate::sys::file::{MappedExtent, has_unsaved_pages, map_extents};

/// How a medium tells storage from holes.
pub enum Allocation {
    /// By FIEMAP, which unlike `SEEK_DATA` shows unwritten extents: they can hold old data.
    Mapped(Map),
    /// By `SEEK_DATA`, which is the whole truth on tmpfs. `SEEK_HOLE` walks every page up to the
    /// next hole there, so the last run of data is remembered.
    Sought { known_data: Mutex<Range<u64>> },
    /// Not at all: everything is data.
    Unknown,
}

impl Allocation {
    pub fn of_file(file: &File) -> Self {
        match FileSystem::of(file).map {
            Map::Seek => Self::sought(),
            Map::Untrusted => Self::Unknown,
            map => map_extents(file, 0..1, false).map_or(Self::Unknown, |_| Self::Mapped(map)),
        }
    }

    pub fn sought() -> Self {
        Self::Sought { known_data: Mutex::default() }
    }

    /// To be called after punching a hole.
    pub fn forget(&self) {
        if let Self::Sought { known_data } = self {
            *known_data.lock() = 0..0;
        }
    }

    /// The runs of `range` that occupy storage, in order. Only with `sync` is that certain.
    pub fn occupied<'a>(&'a self, file: &'a File, range: Range<u64>, sync: bool) -> Runs<'a> {
        match self {
            Self::Mapped(_) => {
                // Extents merge as they are written, so one can reach back into the last batch.
                let mut at = range.start;
                Box::new(mapped(file, range.clone(), sync).map(move |extent| {
                    let run = extent?.range();
                    let start = run.start.clamp(at, range.end);
                    at = run.end.clamp(start, range.end);
                    Ok(start..at)
                }))
            }
            Self::Sought { known_data } => {
                let mut rest = range;
                Box::new(std::iter::from_fn(move || {
                    let run = next_sought(file, rest.clone(), known_data).transpose()?;
                    rest.start = run.as_ref().map_or(rest.end, |run| run.end);
                    Some(run)
                }))
            }
            Self::Unknown => Box::new(std::iter::once(Ok(range))),
        }
    }

    /// See [`super::Blocks::extents`].
    pub fn extents(&self, file: &File, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        let (mut extents, mut at) = (Vec::new(), range.start);
        let mut holes = HoleCheck { file, next_data: 0 };
        for run in self.occupied(file, range.clone(), false).chain([Ok(range.end..range.end)]) {
            let run = run?;
            let data = match self {
                Self::Mapped(map) if at < run.start => holes.true_end(at..run.start, *map)?,
                _ => at.max(run.start),
            };
            Extent::append(&mut extents, at..data, true);
            Extent::append(&mut extents, data..run.end, false);
            at = at.max(run.end);
            if extents.len() > limit {
                break;
            }
        }
        extents.truncate(limit.max(1));
        Ok(extents)
    }
}

/// Syncing would be slow, and without it an extent map can miss dirty pages. `SEEK_DATA` cannot,
/// but it walks over every unwritten extent up to the next data, so it is the last resort.
struct HoleCheck<'a> {
    file: &'a File,
    /// The last answer of `SEEK_DATA`.
    next_data: u64,
}

impl HoleCheck<'_> {
    /// How far a range that the map left out really is a hole.
    fn true_end(&mut self, hole: Range<u64>, map: Map) -> io::Result<u64> {
        // Pages that were written out after the map was taken show in a second one.
        if map == Map::Extents
            || map == Map::ExtentsOnceSaved
                && has_unsaved_pages(self.file, &hole).is_ok_and(|has| !has)
                && map_extents(self.file, hole.clone(), false)?.is_empty()
        {
            return Ok(hole.end);
        }
        if self.next_data <= hole.start {
            self.next_data = next_data(self.file, hole.start)?;
        }
        Ok(self.next_data.min(hole.end))
    }
}

pub type Runs<'a> = Box<dyn Iterator<Item = io::Result<Range<u64>>> + Send + 'a>;

/// Every extent that overlaps `range`, fetched a batch at a time.
pub fn mapped(
    file: &File,
    mut range: Range<u64>,
    mut sync: bool,
) -> impl Iterator<Item = io::Result<MappedExtent>> {
    let batches = std::iter::from_fn(move || {
        if range.is_empty() {
            return None;
        }
        let batch = map_extents(file, range.clone(), std::mem::take(&mut sync));
        let reached = batch.as_ref().ok().and_then(|batch| batch.last()).map(|e| e.range().end);
        if reached.is_some_and(|reached| reached <= range.start) {
            range.start = range.end;
            return Some(vec![Err(io::Error::other("the file's extent map runs backwards"))]);
        }
        range.start = reached.unwrap_or(range.end);
        Some(batch.map_or_else(|error| vec![Err(error)], |all| all.into_iter().map(Ok).collect()))
    });
    batches.flatten()
}

/// Where data next starts, or `u64::MAX`.
fn next_data(file: &File, from: u64) -> io::Result<u64> {
    match seek(file, SeekFrom::Data(from)) {
        Err(Errno::NXIO) => Ok(u64::MAX),
        other => Ok(other?),
    }
}

fn next_sought(
    file: &File,
    range: Range<u64>,
    known_data: &Mutex<Range<u64>>,
) -> io::Result<Option<Range<u64>>> {
    let start = next_data(file, range.start)?;
    if start >= range.end {
        return Ok(None);
    }
    let mut known = known_data.lock();
    if !known.contains(&start) {
        *known = start..seek(file, SeekFrom::Hole(start))?.max(start + 1);
    }
    Ok(Some(start..known.end.min(range.end)))
}
