//! Makes an empty, thin image, encrypted or plain.

use std::io;
use std::path::{Path, PathBuf};

use super::key::Key;
use super::label::{Label, is_labelled};
use super::xts::SECTOR;
use crate::base::{Error, Obstacle, Result, durable, units};
use crate::store::device::claim::shown;
use crate::store::open::LARGEST_TARGET;
use crate::store::{Access, MediumId, Origin, Store, image};

/// An image that was just made. It is removed again unless it is kept.
pub struct NewImage {
    path: PathBuf,
    medium: Option<MediumId>,
    /// Its key's folder and id.
    key: Option<(PathBuf, String)>,
    is_kept: bool,
}

/// With a `key_dir` it is encrypted. It replaces nothing.
pub fn create(path: &Path, size: u64, key_dir: Option<&Path>) -> Result<NewImage> {
    if !(1..=LARGEST_TARGET).contains(&size) || !size.is_multiple_of(SECTOR as u64) {
        let cause = format!("a disk cannot have {} bytes", units::count(size));
        return Err(Error::usage(cause, "give a multiple of 512 bytes up to 1 PiB, such as 20G"));
    }
    if path.symlink_metadata().is_ok() {
        let cause = format!("{} exists already", shown(path));
        let refusal = Error::refused(cause, "name a new file, or serve this one with `add`");
        return Err(refusal.because(Obstacle::Taken));
    }
    if let Some(image) = owner_of_label(path) {
        let cause =
            format!("{} is the only label of {}", shown(&Label::path_for(path)), shown(&image));
        let remedy = format!("rename it to {}", shown(&Label::path_for(&image)));
        return Err(Error::refused(cause, remedy).because(Obstacle::Taken));
    }
    make(path, size, key_dir).map_err(|error| {
        Error::refused(
            format!("cannot create {}: {error}", shown(path)),
            "check that the server may write to its folder and to the key folder, and that the \
             file system takes such a size",
        )
    })
}

/// The image that was renamed, and left its only label beside `path`.
fn owner_of_label(path: &Path) -> Option<PathBuf> {
    let label = Label::beside(path).ok()??;
    let key = Key::open(&label.key_dir, &label.key, Access::Inspect).ok()?;
    key.find_image(path).filter(|image| !is_labelled(image))
}

/// The file gets its name last, so that no kill leaves it without its label.
fn make(path: &Path, size: u64, key_dir: Option<&Path>) -> io::Result<NewImage> {
    let name = path.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
    let path = durable::folder_of(path).canonicalize()?.join(name);
    let staged = durable::stage(&path, &[], durable::PRIVATE)?;
    staged.as_file().set_len(size).and_then(|()| staged.as_file().sync_all())?;
    let medium = MediumId::at(staged.path());
    let mut new = NewImage { path: path.clone(), medium, key: None, is_kept: false };
    match key_dir {
        Some(folder) => {
            let file = image::claim(staged.path(), Access::Inspect);
            let file = file.map_err(|error| io::Error::other(error.cause()))?;
            let location = path.to_string_lossy().into_owned();
            let key = Key::create(folder, &Origin { location, ..file.origin().clone() }, vec![])?;
            new.key = Some((folder.into(), key.id.clone()));
            Label::new(&key.id, folder).store(staged.as_file(), &path)?;
        }
        None => durable::remove(&Label::path_for(&path))?,
    }
    staged.persist_noclobber(&path)?;
    durable::sync_folder_of(&path).map(|()| new)
}

impl NewImage {
    pub fn keep(mut self) {
        self.is_kept = true;
    }

    fn remove(&self) -> io::Result<()> {
        if MediumId::at(&self.path) == self.medium {
            durable::remove(&self.path)?;
        }
        let Some((folder, id)) = &self.key else { return Ok(()) };
        if Label::beside(&self.path)?.is_some_and(|label| label.key == *id) {
            durable::remove(&Label::path_for(&self.path))?;
        }
        // Nothing was encrypted with it.
        Key::open(folder, id, Access::Inspect).map_err(io::Error::other)?.remove()
    }
}

impl Drop for NewImage {
    fn drop(&mut self) {
        if !self.is_kept
            && let Err(error) = self.remove()
        {
            tracing::warn!("cannot remove the new {}: {error}", shown(&self.path));
        }
    }
}
