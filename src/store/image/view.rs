//! Opens the guest's view of a chain of images.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};
use serde_json::{Value, json};

use super::format::Format;
use super::layer::Layer;
use super::layout::Layout;
use super::qcow2::{Qcow2, unopened_backing};
use super::qemu::{BlockTable, Export, Map, file_options};
use crate::store::raw::Raw;
use crate::store::{Blocks, Store};

/// The view of `top` over the images `below` it, which an erase leaves out.
pub fn open(top: &Layer, below: &[Layer], writable: bool) -> io::Result<Arc<dyn Blocks>> {
    match &top.layout {
        Layout::Raw => Ok(top.file.clone()),
        Layout::Qcow2(header) if header.is_plain() => {
            let backing = below.split_first().map(|(next, rest)| open(next, rest, false));
            Ok(Arc::new(Qcow2::open(top.file.clone(), backing.transpose()?)?))
        }
        layout if layout.backing().is_some() && below.is_empty() => Err(unopened_backing()),
        _ => Ok(Arc::new(export(top, below, writable)?)),
    }
}

fn export(top: &Layer, below: &[Layer], writable: bool) -> io::Result<Export> {
    let options = qemu_options(top, below)?;
    let export = if writable {
        Export::writable(top.format, &options, top.file.file())?
    } else {
        // In case QEMU has to read through the page cache.
        for file in [top].into_iter().chain(below).flat_map(Layer::files) {
            file.drop_caches()?;
            fadvise(file.file(), 0, None, Advice::DontNeed)?;
        }
        Export::read_only(top.format, &options)?
    };
    let (seen, stated) = (export.size(), top.size());
    if seen != stated {
        return Err(io::Error::other(format!("QEMU sees {seen} bytes where it states {stated}")));
    }
    Ok(if writable { export } else { export.mapped_by(map_for_reading(top)?) })
}

/// The map that shows the most holes, so that a sample can read all that is not one.
fn map_for_reading(top: &Layer) -> io::Result<Map> {
    Ok(match (&top.layout, &top.data[..]) {
        (Layout::Qcow2(header), [data]) if header.backing_name.is_none() => {
            Map::DataFile(data.clone())
        }
        (Layout::SingleFile(image), _) if top.format == Format::Vhdx => {
            Map::Vhdx(BlockTable::find(top.file.clone(), image.block_bytes.unwrap_or(0))?)
        }
        _ => Map::Zeros,
    })
}

/// Names every file and every format, so that QEMU takes none from a header.
fn qemu_options(top: &Layer, below: &[Layer]) -> io::Result<Value> {
    let file = |path: &Path, file: &Raw| file_options(path, file.device().is_some());
    let mut options = json!({"driver": top.format.in_qemu(), "file": file(&top.path, &top.file)?});
    options["backing"] = match below.split_first() {
        Some((next, rest)) => qemu_options(next, rest)?,
        None => Value::Null,
    };
    match (&top.layout, &top.data[..]) {
        (Layout::Qcow2(_), [data]) => {
            options["data-file"] = file(data.origin().location.as_ref(), data)?;
        }
        (Layout::Descriptor(_), extents) => {
            options["extents"] = vec![json!({"locking": "off"}); extents.len()].into();
        }
        _ => {}
    }
    Ok(options)
}
