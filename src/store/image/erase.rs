//! Destroys every file of an image in place, and leaves an empty image of the same format and size.
//!
//! Whenever it is killed, the image's own file still says enough for a second erase to finish.

use std::collections::btree_map::{BTreeMap, Entry};
use std::io;
use std::rc::Rc;

use super::format::Format;
use super::headers::{Kept, vmdk};
use super::layer::Layer;
use super::layout::Layout;
use super::qcow2::scrub;
use super::qemu::{Blank, Stop, check_written};
use super::room::Room;
use super::shape::{Shape, Variant};
use super::shredder::{Shredder, resize};
use super::single_file::{NOTE_BYTES, SingleFile};
use super::vmdk_descriptor::{Descriptor, ExtentKind, MAX_TEXT_BYTES};
use crate::base::{Error, Result, random_bytes};
use crate::store::device::claim::shown;
use crate::store::raw::Raw;
use crate::store::{Blocks, Store};

/// Refuses an image whose erase is known to fail. Changes nothing.
pub fn check(layer: &Layer, stop: &Stop) -> Result<()> {
    let outcome = match &layer.layout {
        Layout::Raw => Ok(()),
        Layout::Qcow2(header) => scrub::obstacle(&layer.file, header)
            .map_or(Ok(()), |why| Err(io::Error::other(format!("it {why}")))),
        Layout::Descriptor(descriptor) => blank_extents(layer, descriptor, stop).map(drop),
        Layout::SingleFile(image) => image.note().and(blank_file(layer, image, stop)).map(drop),
    };
    outcome.map_err(|error| {
        Error::refused(
            format!("cannot make an empty image like {}: {error}", shown(&layer.path)),
            "to destroy it anyway, erase each of its files with --format raw",
        )
    })
}

/// Gives the length that the image's own file needs from now on.
pub fn erase(layer: &Layer, room: &Room, shredder: &Shredder, stop: &Stop) -> io::Result<u64> {
    let file = &*layer.file;
    match &layer.layout {
        Layout::Raw => shredder.destroy(file, 0..file.size())?,
        Layout::Qcow2(header) => {
            let length = scrub::scrub(file, layer.files().nth(1), header, shredder)?;
            return room.restore(file, length, shredder).map(|()| length);
        }
        Layout::Descriptor(descriptor) => erase_extents(layer, descriptor, shredder, stop)?,
        Layout::SingleFile(image) => {
            let blank = blank_file(layer, image, stop)?;
            // A host that is full says so here, while the image is still whole.
            shredder.sync(file)?;
            let noted = file.write_growing(&image.note()?, 0).and_then(|()| shredder.sync(file));
            shredder.destroy_all(noted, [(file, NOTE_BYTES..file.size())])?;
            blank.install(file, shredder)?;
        }
    }
    Ok(file.size())
}

/// The descriptor stays as it is until all the data is gone, since it alone names the files.
fn erase_extents(
    layer: &Layer,
    descriptor: &Descriptor,
    shredder: &Shredder,
    stop: &Stop,
) -> io::Result<()> {
    let blanks = blank_extents(layer, descriptor, stop)?;
    let extents = layer.files().skip(1).map(|extent| (extent, 0..extent.size()));
    shredder.destroy_all(Ok(()), extents)?;
    blanks.iter().try_for_each(|(extent, blank)| blank.install(extent, shredder))?;
    let file = &*layer.file;
    let mut text = descriptor.of_empty_disk(u32::from_le_bytes(random_bytes()?));
    let length = text.len() as u64;
    // One write replaces all of the old text.
    text.resize(file.size().min(MAX_TEXT_BYTES).max(length) as usize, 0);
    file.write_growing(&text, 0)?;
    shredder.sync(file)?;
    check_written(file, 0, &text)?;
    shredder.destroy_quietly(file, length..file.size())?;
    shredder.resize(file, length)?;
    shredder.sync(file)
}

fn blank_file(layer: &Layer, image: &SingleFile, stop: &Stop) -> io::Result<Blank> {
    Blank::make(image.shape, &image.kept, layer.path.file_name().unwrap_or("image".as_ref()), stop)
}

/// Each sparse extent, and an empty one like it.
fn blank_extents<'a>(
    layer: &'a Layer,
    descriptor: &Descriptor,
    stop: &Stop,
) -> io::Result<Vec<(&'a Raw, Rc<Blank>)>> {
    let (mut made, mut blanks) = (BTreeMap::new(), Vec::new());
    let extents = descriptor.extents.iter().zip(&layer.data);
    for (line, file) in extents.filter(|(line, _)| line.kind == ExtentKind::Sparse) {
        let shape = Shape { format: Format::Vmdk, variant: Variant::VmdkExtent, size: line.bytes };
        let blank = match made.entry((line.bytes, vmdk::Kept::of_extent(&**file)?)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let kept = Kept::Vmdk(new.key().1.clone());
                new.insert(Rc::new(Blank::make(shape, &kept, "extent.vmdk".as_ref(), stop)?))
            }
        };
        blanks.push((&**file, blank.clone()));
    }
    Ok(blanks)
}

/// Hands back the blocks of an image that was just erased, whose own file needs `length` bytes.
pub fn reclaim(layer: &Layer, length: u64) -> io::Result<()> {
    let file = &*layer.file;
    match &layer.layout {
        Layout::Qcow2(_) if file.device().is_none() => {
            resize(file, length)?;
            layer.data.iter().try_for_each(|data| data.reclaim(0..data.size()))?;
        }
        Layout::Descriptor(descriptor) => {
            let extents = descriptor.extents.iter().zip(&layer.data);
            let mut flat = extents.filter(|(line, _)| line.kind != ExtentKind::Sparse);
            flat.try_for_each(|(_, extent)| extent.reclaim(0..extent.size()))?;
        }
        Layout::SingleFile(image) if !layer.layout.is_erased_to_bare_tables() => {
            file.reclaim(image.shape.room_for_data(length))?;
        }
        // The others were cut to the length of an empty image.
        _ => {}
    }
    file.flush()
}
