//! Finds the key of an encrypted image, and refuses one that is not surely the image's own.

use std::io;
use std::path::Path;

use super::Encrypted;
use super::key::Key;
use super::label::Label;
use super::xts::SECTOR;
use crate::base::units::MIB;
use crate::base::{Error, Obstacle, Result};
use crate::store::blocks::is_zeros;
use crate::store::device::claim::{cannot_open, shown};
use crate::store::raw::Raw;
use crate::store::{Access, Blocks, Store, footprint_at, image};

/// A sector of ciphertext has about 221 different bytes, and never nearly as few as this.
const FEWEST_VALUES: usize = 128;

/// Looks for the key in `key_dir`, or else where the image's label says.
pub fn open(path: &Path, key_dir: Option<&Path>, access: Access) -> Result<Encrypted> {
    let (name, file) = (shown(path), image::claim(path, access)?);
    let Some(image) = file.origin().image.clone() else { return Err(not_encrypted(&name)) };
    let unlabelled = |error: io::Error| {
        let cause = format!("cannot read the label of the encrypted disk {name}: {error}");
        Error::refused(cause, "restore it from a backup").because(Obstacle::KeyMissing)
    };
    let on_file = Label::on(file.file()).map_err(unlabelled)?;
    let is_on_file = on_file.is_some();
    let label = on_file.map_or_else(|| Label::beside(&image), |it| Ok(Some(it)));
    let label = label.map_err(unlabelled)?.ok_or_else(|| not_encrypted(&name))?;
    let context = format!("{name} is an encrypted disk");
    let with_context = |error| image::within(&context, error);
    let key_dir = key_dir.unwrap_or(&label.key_dir);
    if !file.size().is_multiple_of(SECTOR as u64) || file.size() == 0 {
        let cause = format!("{context}, and its size is no whole number of sectors");
        return Err(Error::refused(cause, "make it a multiple of 512 bytes with `truncate`"));
    }
    let found = Key::open(key_dir, &label.key, Access::Inspect).map_err(with_context)?;
    if found.record.image_serial != file.origin().serial {
        check_is_no_clone(&name, &found)?;
        if !is_on_file && holds_plain_text(&file).map_err(|error| cannot_open(&name, &error))? {
            return Err(Error::refused(
                format!("{name} holds plain text, but has the label of an encrypted disk"),
                format!("if it is a plain image, delete {}", shown(&Label::path_for(&image))),
            ));
        }
    }
    let mut key = Key::open(key_dir, &label.key, access).map_err(with_context)?;
    let secret = key.secret().map_err(with_context)?;
    if access == Access::Write {
        follow_moves(&file, &image, &mut key).map_err(|error| cannot_open(&name, &error))?;
    }
    Ok(Encrypted::new(file, image, key, &secret, access))
}

fn not_encrypted(name: &str) -> Error {
    let cause = format!("{name} was not made by `nullproof create --encrypt`");
    Error::refused(cause, "leave out --format")
}

/// An erase of either of two files with one key would destroy the other.
fn check_is_no_clone(name: &str, key: &Key) -> Result<()> {
    let original = footprint_at(key.record.image.as_ref());
    let serial = original.as_ref().and_then(|it| Some(&it.own()?.identity.serial));
    if serial != Some(&key.record.image_serial) {
        return Ok(());
    }
    let original = shown(key.record.image.as_ref());
    Err(Error::refused(
        format!("{name} is a copy of the encrypted disk {original}, whose key it cannot share"),
        "to restore it, put it in the place of that file; to clone a disk, create another and copy \
         to it over NBD",
    )
    .because(Obstacle::KeyMissing))
}

/// Judges by the first data. A label beside a file may have been left by an earlier one.
fn holds_plain_text(file: &Raw) -> io::Result<bool> {
    let extents = file.extents(0..file.size(), 2)?;
    let Some(data) = extents.iter().find(|extent| !extent.hole) else { return Ok(false) };
    let mut bytes = vec![0; (data.range.end - data.range.start).min(MIB) as usize];
    file.read_at(&mut bytes, data.range.start)?;
    Ok(bytes.chunks_exact(SECTOR).filter(|sector| !is_zeros(sector)).any(|sector| {
        let mut is_there = [false; 256];
        sector.iter().for_each(|byte| is_there[usize::from(*byte)] = true);
        is_there.iter().filter(|it| **it).count() < FEWEST_VALUES
    }))
}

/// The image or the key folder may have been renamed or restored.
fn follow_moves(file: &Raw, image: &Path, key: &mut Key) -> io::Result<()> {
    let origin = file.origin();
    key.update(|it| {
        (it.image, it.image_serial) = (origin.location.clone(), origin.serial.clone())
    })?;
    Label::new(&key.id, &key.folder).store(file.file(), image)
}
