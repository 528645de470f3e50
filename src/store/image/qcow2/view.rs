//! Reads the guest's view of a plain qcow2 image.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::cluster_map::{ClusterMap, Source};
use super::header::Header;
use super::tables::inflate;
use crate::base::IoFault;
use crate::store::blocks::span;
use crate::store::image::padded::{Reader, extents_stored_at, read_padded};
use crate::store::raw::Raw;
use crate::store::{Blocks, Extent};

pub struct View {
    pub file: Arc<Raw>,
    pub header: Header,
    /// An erase leaves it unopened, even if the header names one.
    pub backing: Option<Arc<dyn Blocks>>,
    pub map: ClusterMap,
}

impl View {
    pub fn open(file: Arc<Raw>, backing: Option<Arc<dyn Blocks>>) -> io::Result<Self> {
        let header = Header::read_again(&*file)?;
        Ok(Self { map: ClusterMap::read(file.clone(), header.clone())?, file, header, backing })
    }

    pub fn has_unopened_backing(&self) -> bool {
        self.backing.is_none() && self.header.backing_name.is_some()
    }

    pub fn read(&self, reader: Reader<'static>, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_runs(|rest| self.map.locate(rest), reader, buffer, offset)
    }

    /// See [`Blocks::read_now`].
    pub fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let locate = |rest: &_| match self.map.locate_now(rest)? {
            (Source::Compressed(_), _) => Err(io::ErrorKind::WouldBlock.into()),
            found => Ok(found),
        };
        self.read_runs(locate, Blocks::read_now, buffer, offset)
    }

    fn read_runs(
        &self,
        locate: impl Fn(&Range<u64>) -> io::Result<(Source, Range<u64>)>,
        reader: Reader<'static>,
        buffer: &mut [u8],
        offset: u64,
    ) -> io::Result<()> {
        let mut rest = span(offset, buffer);
        while !rest.is_empty() {
            let (source, run) = locate(&rest)?;
            let part = &mut buffer[(run.start - offset) as usize..(run.end - offset) as usize];
            match (source, &self.backing) {
                (Source::File { offset, .. }, _) => read_padded(reader, &*self.file, part, offset)?,
                (Source::Compressed(entry), _) => {
                    let damaged = || io::Error::other("a compressed cluster is damaged");
                    let inflated = inflate(&self.file, &self.header, entry)?.ok_or_else(damaged)?;
                    let skip = (run.start % self.header.cluster_bytes()) as usize;
                    part.copy_from_slice(&inflated.cluster[skip..][..part.len()]);
                }
                (Source::Unallocated, Some(below)) => {
                    read_padded(reader, &**below, part, run.start)?
                }
                (Source::Unallocated, None) if self.has_unopened_backing() => {
                    return Err(unopened_backing());
                }
                (Source::Unallocated | Source::ZeroFlag, _) => part.fill(0),
            }
            rest.start = run.end;
        }
        Ok(())
    }

    /// See [`Blocks::prefetch`].
    pub fn prefetch(&self, mut range: Range<u64>) {
        while !range.is_empty()
            && let Ok((source, run)) = self.map.locate(&range)
        {
            range.start = run.end;
            match (source, &self.backing) {
                (Source::File { offset, .. }, _) => {
                    self.file.prefetch(offset..offset + (run.end - run.start))
                }
                (Source::Unallocated, Some(below)) => below.prefetch(run),
                _ => {}
            }
        }
    }

    /// See [`Blocks::extents`].
    pub fn extents(&self, mut range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        let mut extents = Vec::new();
        while !range.is_empty() && extents.len() <= limit {
            let (source, run) = self.map.locate(&range)?;
            let wanted = (limit - extents.len()).saturating_add(1);
            let found = match (source, &self.backing) {
                (Source::File { offset, .. }, _) => {
                    extents_stored_at(&*self.file, offset, run, wanted)?
                }
                (Source::Unallocated, Some(below)) if run.start < below.size() => {
                    below.extents(run.start..run.end.min(below.size()), wanted)?
                }
                (Source::Unallocated, _) => {
                    vec![Extent { range: run, hole: !self.has_unopened_backing() }]
                }
                // A cluster behind a zero flag is a matter for `container_residue`.
                _ => vec![Extent { range: run, hole: source == Source::ZeroFlag }],
            };
            for Extent { range: run, hole } in found {
                range.start = run.end;
                Extent::append(&mut extents, run, hole);
            }
        }
        extents.truncate(limit.max(1));
        Ok(extents)
    }
}

/// Of a kind that ends a read-back, since trying sector by sector would not help.
pub fn unopened_backing() -> io::Error {
    IoFault::Lost.error("the image still shows its unopened backing file")
}
