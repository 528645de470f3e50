//! A split raw image: its segments, one after the other.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::{Files, missing_segment, not_the_first};
use super::set::{Layout, Set};
use super::split::{Segments, segments};
use crate::base::{Error, Result, units};
use crate::finding::EvidenceLimit;
use crate::store::device::claim::{cannot_open, shown};
use crate::store::raw::Read;
use crate::store::{Access, Blocks, Extent, Format, Store};

/// Where each segment ends on the disk.
struct Joined(Vec<u64>);

pub fn open(path: &Path, access: Access) -> Result<Arc<dyn Store>> {
    let (mut files, first) = Files::open(path, access)?;
    let unlisted = |error| cannot_open(&format!("the folder of {}", shown(path)), &error);
    let (path, set) = &fullest_set(path).map_err(unlisted)?;
    let set = set.as_ref().ok_or_else(|| {
        Error::refused(
            format!("{} is not named like a segment of a split image", shown(path)),
            "name the first segment, such as disk.001, disk.aa or disk.1of5; or leave out --format",
        )
    })?;
    if let Some(missing) = &set.missing {
        return Err(missing_segment(missing));
    }
    if let Some(other) = set.paths.first().filter(|it| it.file_name() != path.file_name()) {
        return Err(not_the_first(path, &shown(other)));
    }
    let mut sizes = vec![first.size()];
    for path in set.paths.iter().skip(1) {
        sizes.push(files.add(path)?.size());
    }
    check_sizes(&set.paths, &sizes)?;
    let ends = sizes.iter().scan(0_u64, |end, size| {
        *end = end.saturating_add(*size);
        Some(*end)
    });
    let last = set.paths.last().filter(|_| !set.is_counted);
    let remarks = Vec::from_iter(last.map(|last| EvidenceLimit::LastSegmentAssumed(shown(last))));
    (files.origin.format, files.origin.model) = (Some(Format::Split), "split raw image".into());
    Ok(Arc::new(Set::new(files, Joined(ends.collect()), remarks)))
}

/// The other segments lie beside a link, or beside the file that it leads to.
fn fullest_set(path: &Path) -> io::Result<(PathBuf, Option<Segments>)> {
    let near = (path.to_owned(), segments(path)?);
    if !path.is_symlink() {
        return Ok(near);
    }
    let file = path.canonicalize()?;
    let far = segments(&file)?;
    let count = |set: &Option<Segments>| set.as_ref().map_or(0, |set| set.paths.len());
    Ok(if count(&far) > count(&near.1) { (file, far) } else { near })
}

/// A segment that was cut short would hide its end, and move all that follows. `split -n` gives
/// some segments one byte more, or the last one all that is left over.
fn check_sizes(paths: &[PathBuf], sizes: &[u64]) -> Result<()> {
    let longest = sizes.iter().copied().max().unwrap_or_default();
    let is_short = |&(index, size): &(usize, &u64)| {
        *size == 0 || index + 1 < sizes.len() && longest - size >= sizes.len() as u64
    };
    let Some((index, size)) = sizes.iter().enumerate().find(is_short) else { return Ok(()) };
    let (name, size, longest) = (shown(&paths[index]), units::count(*size), units::count(longest));
    Err(Error::refused(
        format!(
            "the segment {name} seems cut short: it has {size} bytes, and the longest {longest}"
        ),
        "copy it again; if the set was made so, join it with `cat` and name the result",
    ))
}

impl Joined {
    /// The segment that holds this byte, and its place on the disk.
    fn at(&self, offset: u64) -> (usize, Range<u64>) {
        let index = self.0.partition_point(|end| *end <= offset);
        (index, index.checked_sub(1).map_or(0, |before| self.0[before])..self.0[index])
    }
}

impl Layout for Joined {
    fn size(&self) -> u64 {
        self.0.last().copied().unwrap_or_default()
    }

    fn read(&self, files: &Files, read: Read, mut rest: &mut [u8], mut at: u64) -> io::Result<()> {
        while !rest.is_empty() {
            let (index, place) = self.at(at);
            let part;
            (part, rest) = rest.split_at_mut((place.end - at).min(rest.len() as u64) as usize);
            read(&*files.get(index)?, part, at - place.start)?;
            at = place.end;
        }
        Ok(())
    }

    fn extents(&self, files: &Files, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        let (index, Range { start, end }) = self.at(range.start);
        let within = range.start - start..range.end.min(end) - start;
        let mut extents = files.get(index)?.extents(within, limit)?;
        for Extent { range, .. } in &mut extents {
            *range = start + range.start..start + range.end;
        }
        Ok(extents)
    }

    fn forget(&self) {}
}
