//! The guest's view of a chain of images.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};
use serde_json::{Value, json};

use super::headers::Kept;
use super::layer::Layer;
use super::layout::Layout;
use super::padded::{bytes_at, extents_stored_at};
use super::qcow2::{Qcow2, unopened_backing};
use super::qemu::{BlockTable, Export, Holes, Map, Stop, file_options};
use super::shape::Variant;
use super::single_file::SingleFile;
use crate::store::raw::Raw;
use crate::store::{Blocks, Extent, Store};
use crate::sys::child::{Program, memory_file};

pub struct View {
    pub blocks: Arc<dyn Blocks>,
    pub writable: bool,
    /// Each `qemu-nbd` that `blocks` depends on.
    exports: Vec<Arc<Export>>,
}

impl View {
    /// The view of `top` over the images `below` it, which an erase leaves out.
    pub fn open(top: &Layer, below: &[Layer], writable: bool, stop: &Stop) -> io::Result<Self> {
        let mut opener = Opener { stop, exports: Vec::new() };
        let blocks = opener.blocks(top, below, writable)?;
        Ok(Self { blocks, writable, exports: opener.exports })
    }

    pub fn is_lost(&self) -> bool {
        self.exports.iter().any(|export| export.is_lost())
    }

    /// Afterwards no child writes to the image.
    pub fn close(self, stop: &Stop) -> io::Result<()> {
        self.exports.iter().try_for_each(|export| export.close(stop))
    }
}

struct Opener<'a> {
    stop: &'a Stop,
    exports: Vec<Arc<Export>>,
}

impl Opener<'_> {
    fn blocks(
        &mut self,
        top: &Layer,
        below: &[Layer],
        writable: bool,
    ) -> io::Result<Arc<dyn Blocks>> {
        match &top.layout {
            Layout::Raw => Ok(top.file.clone()),
            Layout::Qcow2(header) if header.is_plain() => {
                let backing =
                    below.split_first().map(|(next, rest)| self.blocks(next, rest, false));
                Ok(Arc::new(Qcow2::open(top.file.clone(), backing.transpose()?)?))
            }
            Layout::SingleFile(image) if image.is_unfinished => {
                Err(io::Error::other("the image is half erased"))
            }
            layout if layout.backing().is_some() && below.is_empty() => Err(unopened_backing()),
            _ if writable => {
                let export = Export::writable(&|to| options(to, top, below), self.stop)?;
                Ok(self.keep(export, top)?)
            }
            _ => {
                let chain: Vec<_> = [top].into_iter().chain(below).collect();
                chain.iter().flat_map(|layer| layer.files()).try_for_each(forget_pages)?;
                let export = Export::read_only(&|to| options(to, top, below), self.stop)?;
                let holes = self.holes(&chain)?;
                Ok(self.keep(export.with_holes(holes), top)?)
            }
        }
    }

    fn keep(&mut self, export: Export, of: &Layer) -> io::Result<Arc<Export>> {
        let (seen, stated) = (export.size(), of.size());
        if seen != stated {
            let why = format!("QEMU sees {seen} bytes where it states {stated}");
            return Err(io::Error::other(why));
        }
        let export = Arc::new(export);
        self.exports.push(export.clone());
        Ok(export)
    }

    /// The most holes that can be shown, so that a sample can read all that is not one.
    fn holes(&mut self, chain: &[&Layer]) -> io::Result<Holes> {
        let own = chain.iter().map(|layer| own_map(layer)).collect::<io::Result<Vec<_>>>()?;
        if own.iter().all(Option::is_none) {
            return Ok(holes_by_qemu(chain));
        }
        let mut maps = Vec::new();
        for (layer, own) in chain.iter().zip(own) {
            maps.push((own.map_or_else(|| self.map_alone(layer), Ok)?, layer.size()));
        }
        Ok(Holes::Mapped(Box::new(move |range, limit| common_holes(&maps, range, limit))))
    }

    fn map_alone(&mut self, layer: &Layer) -> io::Result<Map> {
        let export = Export::read_only(&|to| options(to, layer, &[]), self.stop)?;
        let export = self.keep(export.with_holes(holes_by_qemu(&[layer])), layer)?;
        Ok(Box::new(move |range, limit| export.extents(range, limit)))
    }
}

/// In case QEMU has to read through the page cache.
fn forget_pages(file: &Raw) -> io::Result<()> {
    file.drop_caches()?;
    // A loop device's file is evicted by the next read-back, which QEMU's reads are not.
    bytes_at(file, 0, 1)?;
    Ok(fadvise(file.file(), 0, None, Advice::DontNeed)?)
}

/// QEMU believes any file system about the holes of a file.
fn holes_by_qemu(chain: &[&Layer]) -> Holes {
    let mut files = chain.iter().flat_map(|layer| layer.files());
    match files.all(|file| file.knows_holes() || file.device().is_some()) {
        true => Holes::Zeros,
        false => Holes::Unallocated,
    }
}

/// The map of one image without its backing file, where ours is better than QEMU's.
fn own_map(layer: &Layer) -> io::Result<Option<Map>> {
    // Each byte is at the guest's own offset.
    let file = match (&layer.layout, &layer.data[..]) {
        (Layout::Raw, _) => layer.file.clone(),
        (Layout::Qcow2(_), [data]) => data.clone(),
        (Layout::SingleFile(image), _) if image.shape.variant == Variant::FixedVhd => {
            layer.file.clone()
        }
        (Layout::SingleFile(SingleFile { kept: Kept::Vhdx(kept), .. }), _) => {
            let table = BlockTable::find(layer.file.clone(), kept.block_bytes.into())?;
            return Ok(Some(Box::new(move |range, limit| table.extents(range, limit))));
        }
        _ => return Ok(None),
    };
    Ok(Some(Box::new(move |range, limit| extents_stored_at(&*file, range.start, range, limit))))
}

/// A hole is where no image of the chain has data. Each map comes with its image's size.
fn common_holes(maps: &[(Map, u64)], range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
    let Some(((map, size), below)) = maps.split_first().filter(|(it, _)| range.start < it.1) else {
        return Ok(vec![Extent { range, hole: true }]);
    };
    let mut extents = Vec::new();
    for own in map(range.start..range.end.min(*size), limit)? {
        let end = own.range.end;
        let found = if own.hole { common_holes(below, own.range, limit)? } else { vec![own] };
        let is_whole = found.last().is_some_and(|last| last.range.end == end);
        found.into_iter().for_each(|it| Extent::append(&mut extents, it.range, it.hole));
        if !is_whole || extents.len() > limit {
            break;
        }
    }
    extents.truncate(limit.max(1));
    Ok(extents)
}

/// Passes every file and states every format, so that QEMU takes none from a header.
fn options(to: &mut Program, top: &Layer, below: &[Layer]) -> io::Result<Value> {
    let driver = top.format.in_qemu();
    let mut image = match (&top.layout, &top.data[..]) {
        // QEMU's own driver would believe a header in the first sector, which is the guest's.
        (Layout::SingleFile(image), _) if image.shape.variant == Variant::FixedVhd => {
            json!({"driver": "raw", "size": top.size(), "file": file_options(to, top.file.file())?})
        }
        (Layout::SingleFile(SingleFile { kept: Kept::Vhd(kept), .. }), _) => {
            let size = if top.size() == kept.size() { "current_size" } else { "chs" };
            let file = file_options(to, top.file.file())?;
            json!({"driver": driver, "force_size_calc": size, "file": file})
        }
        // No option overrides an extent's name, so QEMU gets a descriptor of our making.
        (Layout::Descriptor(descriptor), extents) => {
            let paths = extents.iter().map(|extent| to.pass(extent.file()));
            let text = descriptor.with_paths(paths.collect::<io::Result<_>>()?);
            let mut file = file_options(to, &memory_file(&text)?)?;
            file["cache"] = json!({"direct": false});
            let extents = vec![json!({"locking": "off"}); extents.len()];
            json!({"driver": driver, "file": file, "extents": extents})
        }
        _ => json!({"driver": driver, "file": file_options(to, top.file.file())?}),
    };
    if let (Layout::Qcow2(_), [data]) = (&top.layout, &top.data[..]) {
        image["data-file"] = file_options(to, data.file())?;
    }
    image["backing"] = match below.split_first() {
        Some((next, rest)) => options(to, next, rest)?,
        None => Value::Null,
    };
    Ok(image)
}
