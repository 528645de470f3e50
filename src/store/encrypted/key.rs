//! A disk's key in the key folder.
//!
//! `ID.key` is written once and never replaced, so that one overwrite reaches every copy that we
//! made. What may change is in `ID.json`, which holds no secret.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::label::Label;
use super::xts::KEY_BYTES;
use crate::base::{self, Error, Obstacle, Result, durable};
use crate::finding::KeyCopy;
use crate::store::device::claim::shown;
use crate::store::device::file_system::{FileSystem, Placement};
use crate::store::raw::{Raw, old_blocks};
use crate::store::{Access, Blocks, Contents, MediumId, Origin, Store, footprint_at, image};

const HEAD: &[u8] = b"nullproof.disk-key/1\n";
/// A smaller file could be kept in its inode, and so go through the file system's journal.
const FILE_BYTES: usize = 4096;
const RECORD_SCHEMA: &str = "nullproof.disk-key-record/1";
const ID_DIGITS: usize = 32;

pub type Secret = Zeroizing<[u8; KEY_BYTES]>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    schema: String,
    /// The image that it was last used for.
    pub image: String,
    pub image_serial: String,
    /// Where its image was before a copy took its place.
    #[serde(default)]
    pub former_image: Option<String>,
    /// The image's time of change when we last closed it. Another one shows another's write.
    #[serde(default)]
    pub closed_at: Option<(i64, i64)>,
    /// That of the key's own file when it was made. Another one shows a copy.
    file_serial: String,
    /// The folder that it was made in.
    #[serde(default)]
    home: PathBuf,
    /// A copy of it has been used from another folder.
    #[serde(default)]
    pub is_copied: bool,
    pub exported: bool,
    /// The keys that an unfinished erase has replaced, and has yet to destroy.
    pub earlier: Vec<String>,
}

/// What a report says of a key.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyFacts {
    pub id: String,
    pub location: String,
    pub exported: bool,
    /// Why overwriting its file may not be the end of it.
    pub copy: Option<KeyCopy>,
}

/// Locked for as long as it is open.
pub struct Key {
    pub id: String,
    pub folder: PathBuf,
    pub record: Record,
    file: Raw,
}

/// It tells nothing of the key, and shows whether a file still holds it.
fn id_of(secret: &[u8; KEY_BYTES]) -> String {
    hex::encode(&blake3::derive_key("nullproof disk key id 1", secret)[..ID_DIGITS / 2])
}

fn path_of(folder: &Path, id: &str, extension: &str) -> PathBuf {
    folder.join(format!("{id}.{extension}"))
}

fn secret_in(contents: &[u8]) -> Option<Secret> {
    contents.get(HEAD.len()..)?.first_chunk().map(|secret| Zeroizing::new(*secret))
}

impl Key {
    /// Makes a random key for `image`, which replaces the `earlier` ones.
    pub fn create(folder: &Path, image: &Origin, earlier: Vec<String>) -> io::Result<Self> {
        let secret = Zeroizing::new(base::random_bytes()?);
        let (id, mut contents) = (id_of(&secret), Zeroizing::new(vec![0; FILE_BYTES]));
        contents[..HEAD.len()].copy_from_slice(HEAD);
        contents[HEAD.len()..][..KEY_BYTES].copy_from_slice(&*secret);
        let path = path_of(folder, &id, "key");
        let mut new =
            File::options().write(true).create_new(true).mode(durable::PRIVATE).open(&path)?;
        let make = move || {
            new.write_all(&contents).and_then(|()| new.sync_all())?;
            drop(new);
            let file = image::claim(&path_of(folder, &id, "key"), Access::Erase);
            let file = file.map_err(|error| io::Error::other(error.cause()))?;
            let record = Record {
                schema: RECORD_SCHEMA.into(),
                image: image.location.clone(),
                image_serial: image.serial.clone(),
                former_image: None,
                closed_at: None,
                file_serial: file.origin().serial.clone(),
                home: folder.into(),
                is_copied: false,
                exported: false,
                earlier,
            };
            durable::save(&path_of(folder, &id, "json"), &record)?;
            Ok(Self { id, folder: folder.into(), record, file })
        };
        make().inspect_err(|_| drop(std::fs::remove_file(&path)))
    }

    pub fn open(folder: &Path, id: &str, access: Access) -> Result<Self> {
        let is_id = id.len() == ID_DIGITS && id.bytes().all(|digit| digit.is_ascii_hexdigit());
        let path = path_of(folder, id, "key");
        if !is_id || matches!(path.try_exists(), Ok(false)) {
            return Err(unusable(&path, &"it is missing, or an erase has destroyed it"));
        }
        let record_path = path_of(folder, id, "json");
        let record = durable::load(&record_path, RECORD_SCHEMA, 1 << 20)
            .and_then(|record| record.ok_or_else(|| io::Error::other("it is missing")))
            .map_err(|error| unusable(&record_path, &error))?;
        let file = image::claim(&path, if access.writes() { Access::Erase } else { access })?;
        Ok(Self { id: id.into(), folder: folder.into(), record, file })
    }

    pub fn secret(&self) -> Result<Secret> {
        let path = path_of(&self.folder, &self.id, "key");
        let contents = self.contents().map_err(|error| unusable(&path, &error))?;
        let secret = secret_in(&contents).filter(|it| id_of(it) == self.id);
        secret.ok_or_else(|| unusable(&path, &"it is damaged, or an erase has destroyed it"))
    }

    fn contents(&self) -> io::Result<Zeroizing<Vec<u8>>> {
        let mut contents = Zeroizing::new(vec![0; FILE_BYTES.min(self.file.size() as usize)]);
        self.file.read_back(&mut contents, 0).map(|()| contents)
    }

    /// Changes its record, durably or not at all.
    pub fn update(&mut self, change: impl FnOnce(&mut Record)) -> io::Result<()> {
        let mut record = self.record.clone();
        change(&mut record);
        if record != self.record {
            durable::save(&path_of(&self.folder, &self.id, "json"), &record)?;
            self.record = record;
        }
        Ok(())
    }

    /// Changes the record in the folder that this key was copied from, if that is still there.
    pub fn tell_original(&self, change: impl FnOnce(&mut Record)) {
        let home = Some(&self.record.home).filter(|it| it.is_absolute() && **it != self.folder);
        let original = home.and_then(|home| Self::open(home, &self.id, Access::Inspect).ok());
        if let Some(Err(error)) = original.map(|mut it| it.update(change)) {
            tracing::warn!(
                "the original of the key {} knows nothing of its copy: {error}",
                self.id
            );
        }
    }

    /// Records `file`, at the path `image`, as its image, and labels that.
    pub fn belongs_to(&mut self, file: &Raw, image: &Path) -> io::Result<()> {
        let Origin { location, serial, .. } = file.origin().clone();
        self.update(|it| {
            if it.image != location && it.image_serial != serial {
                it.former_image = Some(it.image.clone());
            }
            (it.image, it.image_serial) = (location, serial);
        })?;
        Label::new(&self.id, &self.folder).store(file.file(), image)
    }

    /// Its image, if that is still in its folder or `beside` this path, under any name.
    pub fn find_image(&self, beside: &Path) -> Option<PathBuf> {
        let last = Path::new(&self.record.image);
        let folders = [last, beside].map(|it| durable::folder_of(it).read_dir());
        let others = folders.into_iter().flatten().flatten().flatten().map(|entry| entry.path());
        [last.into()].into_iter().chain(others).filter(|path| path.is_file()).find(|path| {
            let footprint = footprint_at(path);
            let own = footprint.as_ref().and_then(|it| it.own());
            own.is_some_and(|it| it.identity.serial == self.record.image_serial)
        })
    }

    pub fn facts(&self) -> KeyFacts {
        let file = self.file.file();
        let copy = if self.record.exported {
            Some(KeyCopy::Exported)
        } else if self.record.is_copied || self.record.file_serial != self.file.origin().serial {
            Some(KeyCopy::Copied)
        } else {
            let is_elsewhere = FileSystem::of(file).placement == Placement::Network;
            (is_elsewhere || !old_blocks::of_file(file).is_empty()).then_some(KeyCopy::OldBlocks)
        };
        let (id, location) = (self.id.clone(), self.file.origin().location.clone());
        KeyFacts { id, location, exported: self.record.exported, copy }
    }

    /// Fails if its file has been deleted or replaced, so that an overwrite would miss the new one.
    pub fn check_in_place(&self) -> io::Result<()> {
        let of_key = |error| io::Error::other(format!("its key {} has changed: {error}", self.id));
        self.file.check_unchanged().map_err(of_key)
    }

    /// Fails if a fresh key is known to have no place beside it.
    pub fn check_replaceable(&self) -> io::Result<()> {
        if MediumId::at(&path_of(&self.folder, &self.id, "key")) != self.file.origin().medium {
            return Err(io::Error::other("its file is no longer there"));
        }
        let trial = durable::stage(&path_of(&self.folder, "trial", "key"), &[], durable::PRIVATE)?;
        trial.as_file().write_all(&[1; 4 * FILE_BYTES]).and_then(|()| trial.as_file().sync_all())
    }

    /// Writes zeros over it, and gives what the medium then holds in the secret's place.
    pub fn overwrite(&self) -> io::Result<Option<Secret>> {
        // The overwrite ends any sharing of its blocks.
        let is_only_copy = self.facts().copy.is_none();
        self.file.overwrite(0..self.file.size(), Contents::Zeros, &|_, _| true)?;
        self.file.drop_caches()?;
        if self.file.overwrite_log().read().has_moved && is_only_copy {
            return Err(io::Error::other("the zeros for the key landed beside its old blocks"));
        }
        Ok(secret_in(&self.contents()?))
    }

    /// Removes its files. Overwrite it first.
    pub fn remove(self) -> io::Result<()> {
        let path = |extension| path_of(&self.folder, &self.id, extension);
        durable::remove(&path("key")).and_then(|()| durable::remove(&path("json")))
    }
}

fn unusable(path: &Path, why: &dyn std::fmt::Display) -> Error {
    Error::refused(
        format!("cannot use its key {}: {why}", shown(path)),
        "put the key back, or give the server its folder with --key-dir; without the key, erase \
         the file with --format raw, delete it, and create another",
    )
    .because(Obstacle::KeyMissing)
}
