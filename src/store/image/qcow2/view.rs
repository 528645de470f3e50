//! The guest's view of a qcow2 image, as the imago crate maps it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use imago::{FormatAccess, ShallowMapping};

use super::header::{Header, MAX_CLUSTER_BYTES};
use crate::store::blocks::span;
use crate::store::raw::Raw;
use crate::store::{Blocks, Store};
use crate::sys::image_file::{ImageBytes, ImageFile};

/// [`Blocks::read_at`] or [`Blocks::read_back`].
pub type Reader = fn(&(dyn Blocks + 'static), &mut [u8], u64) -> io::Result<()>;

/// Where a run of the guest's disk comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The container, at this offset. `shared` with a snapshot, it must not be written.
    File {
        offset: u64,
        shared: bool,
    },
    Compressed,
    Backing,
    /// No cluster, and no backing file either.
    Nothing,
    /// A flag, which may hide a cluster.
    ZeroFlag,
}

pub struct View {
    pub header: Header,
    pub backing: Option<Arc<dyn Store>>,
    pub image: FormatAccess<ImageFile>,
    pub writable: bool,
    file: Arc<Raw>,
}

impl View {
    pub fn open(
        file: &Arc<Raw>,
        header: Header,
        backing: Option<Arc<dyn Store>>,
        writable: bool,
    ) -> io::Result<Self> {
        let mut image = imago::qcow2::Qcow2::open_image(ImageFile::new(file.clone()), writable)?;
        let below = backing.clone().map(|store| {
            imago::raw::Raw::open_image(ImageFile::new(Arc::new(Backing(store))), false)
        });
        // Setting both keeps imago from ever opening a path.
        image.set_backing(below.transpose()?.map(FormatAccess::new));
        image.set_data_file(None);
        Ok(Self { header, backing, image: FormatAccess::new(image), writable, file: file.clone() })
    }

    /// The source of the start of `range`, and the part of `range` that it serves.
    pub fn locate(&self, range: &Range<u64>) -> io::Result<(Source, Range<u64>)> {
        let (mapping, length) =
            self.image.get_shallow_mapping(range.start, range.end - range.start)?;
        let source = match mapping {
            ShallowMapping::Raw { offset, writable, .. } => {
                // A last cluster may be cut short, but one that is missing is not zeros.
                let last = offset + length.saturating_sub(1);
                if last - last % self.header.cluster_bytes() >= self.file.size() {
                    return Err(io::Error::other("a cluster lies past the end of the image file"));
                }
                Source::File { offset, shared: !writable }
            }
            ShallowMapping::Special { .. } => Source::Compressed,
            ShallowMapping::Indirect { .. } => Source::Backing,
            ShallowMapping::Zero { explicit: true, .. } => Source::ZeroFlag,
            // imago knows nothing of a backing file that was left unopened.
            ShallowMapping::Zero { .. } if self.header.backing_name.is_some() => Source::Backing,
            ShallowMapping::Zero { .. } => Source::Nothing,
            _ => return Err(io::ErrorKind::UnexpectedEof.into()),
        };
        Ok((source, range.start..range.start + length))
    }

    pub fn read(&self, reader: Reader, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut rest = span(offset, buffer);
        while !rest.is_empty() {
            let (source, run) = self.locate(&rest)?;
            let part = &mut buffer[(run.start - offset) as usize..(run.end - offset) as usize];
            match (source, &self.backing) {
                (Source::File { offset, .. }, _) => read_padded(reader, &*self.file, part, offset)?,
                (Source::Backing, Some(below)) => read_padded(reader, &**below, part, run.start)?,
                (Source::Backing, None) => return Err(unopened()),
                (Source::Compressed, _) => self.image.read(part, run.start)?,
                (Source::Nothing | Source::ZeroFlag, _) => part.fill(0),
            }
            rest.start = run.end;
        }
        Ok(())
    }
}

/// Of a kind that ends a read-back, since trying sector by sector would not help.
fn unopened() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the image still shows its unopened backing file")
}

/// The bytes that [`Header::parse`] wants.
pub fn read_start(file: &Raw) -> io::Result<Vec<u8>> {
    let mut start = vec![0; MAX_CLUSTER_BYTES as usize];
    ImageBytes::read(file, &mut start, 0).map(|()| start)
}

/// qcow2 defines what lies past the end of a container or a backing file as zeros.
fn read_padded(
    reader: Reader,
    from: &(dyn Blocks + 'static),
    buffer: &mut [u8],
    offset: u64,
) -> io::Result<()> {
    let present = from.size().saturating_sub(offset).min(buffer.len() as u64);
    let (inside, outside) = buffer.split_at_mut(present as usize);
    outside.fill(0);
    if inside.is_empty() { Ok(()) } else { reader(from, inside, offset) }
}

impl ImageBytes for Raw {
    fn length(&self) -> u64 {
        self.size()
    }

    /// Tables and compressed clusters are evidence too, so they come from the medium.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        read_padded(Blocks::read_back, self, buffer, offset)
    }

    fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write_growing(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.flush()
    }
}

struct Backing(Arc<dyn Store>);

impl ImageBytes for Backing {
    fn length(&self) -> u64 {
        self.0.size()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        read_padded(Blocks::read_at, &*self.0, buffer, offset)
    }

    fn write(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
