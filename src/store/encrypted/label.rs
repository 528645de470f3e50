//! What marks a file as encrypted, and names its key.
//!
//! The file has no room for a header, so the label is kept twice. An extended attribute follows the
//! file when it is renamed. A file beside it stays when a copy is put back in its place.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::base::durable;

const SCHEMA: &str = "nullproof.encrypted/1";
const ATTRIBUTE: &str = "user.nullproof.encrypted";
const MAX_BYTES: usize = 8 << 10;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Label {
    schema: String,
    pub key: String,
    /// Where the key was last found. A server looks only in its own folder.
    pub key_dir: PathBuf,
}

/// Whether the file at `path` has a label, be it readable or not.
pub fn is_labelled(path: &Path) -> bool {
    let Ok(image) = path.canonicalize() else { return false };
    let has_attribute = || rustix::fs::getxattr(&image, ATTRIBUTE, &mut [0_u8; 0]).is_ok();
    image.is_file() && (has_attribute() || Label::path_for(&image).symlink_metadata().is_ok())
}

impl Label {
    pub fn new(key: &str, key_dir: &Path) -> Self {
        Self { schema: SCHEMA.into(), key: key.into(), key_dir: key_dir.into() }
    }

    pub fn path_for(image: &Path) -> PathBuf {
        durable::with_suffix(image, ".encrypted")
    }

    pub fn on(file: &File) -> io::Result<Option<Self>> {
        let mut text = vec![0; MAX_BYTES];
        match fgetxattr(file, ATTRIBUTE, &mut text[..]) {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
            length => durable::parse_versioned(&text[..length?], SCHEMA).map(Some),
        }
    }

    pub fn beside(image: &Path) -> io::Result<Option<Self>> {
        let path = Self::path_for(image);
        // Opening a FIFO would wait for ever.
        if path.exists() && !path.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        durable::load(&path, SCHEMA, MAX_BYTES as u64)
    }

    /// Puts it on `file`, and beside `image`, wherever it is not yet.
    pub fn store(&self, file: &File, image: &Path) -> io::Result<()> {
        if Self::on(file)?.as_ref() != Some(self) {
            match fsetxattr(file, ATTRIBUTE, &serde_json::to_vec(self)?, XattrFlags::empty()) {
                Err(Errno::OPNOTSUPP) => {}
                set => set.map_err(Into::into).and_then(|()| file.sync_all())?,
            }
        }
        if Self::beside(image).ok().flatten().as_ref() != Some(self) {
            durable::save(&Self::path_for(image), self)?;
        }
        Ok(())
    }
}
