//! Finds the key of an encrypted image, and refuses one that is not surely the image's own.

use std::io;
use std::path::Path;

use super::Encrypted;
use super::contents::{has_plain_text, opens_with};
use super::key::Key;
use super::label::Label;
use super::xts::{SECTOR, Xts};
use crate::base::{Error, Obstacle, Result};
use crate::store::device::claim::{cannot_open, shown};
use crate::store::{Access, Blocks, Store, image};

/// Looks for the key in `key_dir`, or else where the image's label says. `is_stated` if the user
/// has named the format, and so vouches for the label.
pub fn open(
    path: &Path,
    key_dir: Option<&Path>,
    is_stated: bool,
    access: Access,
) -> Result<Encrypted> {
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
    let is_on_record = found.record.image_serial == file.origin().serial;
    if !is_on_record {
        check_is_no_clone(&name, &image, &found)?;
    }
    let mut key = Key::open(key_dir, &label.key, access).map_err(with_context)?;
    let secret = key.secret().map_err(with_context)?;
    let unreadable = |error| cannot_open(&name, &error);
    if !is_on_record && !is_on_file {
        // A label beside a file may have been left by an earlier one.
        let is_vouched = is_stated || opens_with(&file, &Xts::new(&secret)).map_err(unreadable)?;
        if !is_vouched || has_plain_text(&file).map_err(unreadable)? {
            return Err(stale_label(&name, &image));
        }
    }
    if access == Access::Write {
        key.tell_original(|record| record.is_copied = true);
    }
    if access == Access::Write && is_on_record {
        key.belongs_to(&file, &image).map_err(unreadable)?;
    }
    Ok(Encrypted::new(file, image, key, &secret, access))
}

fn stale_label(name: &str, image: &Path) -> Error {
    let label = shown(&Label::path_for(image));
    Error::refused(
        format!("{name} does not look encrypted with the key that {label} names"),
        "if it is a plain image, delete that label; if it is that disk, pass --format encrypted",
    )
    .because(Obstacle::KeyMissing)
}

fn not_encrypted(name: &str) -> Error {
    let cause = format!("{name} was not made by `nullproof create --encrypt`");
    Error::refused(cause, "leave out --format")
}

/// An erase of either of two files with one key would destroy the other.
fn check_is_no_clone(name: &str, image: &Path, key: &Key) -> Result<()> {
    let Some(original) = key.find_image(image).as_deref().map(shown) else { return Ok(()) };
    Err(Error::refused(
        format!("{name} has the label of the encrypted disk {original}, whose key it cannot share"),
        "to restore a copy, first move that disk's file to another folder; to clone a disk, create \
         another and copy to it over NBD; if this is a plain image, move the label beside that disk",
    )
    .because(Obstacle::KeyMissing))
}
