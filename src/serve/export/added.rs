//! The record of the disks that were added to a running server, by which they return at its next
//! start. Servers may share a state folder, so each record belongs to one control socket.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::DiskSpec;
use crate::base::units::{self, MIB};
use crate::base::{Error, Obstacle, Result, durable};
use crate::job::StateDir;
use crate::sanitize::OpenDisk;
use crate::store::{Format, Kind};

const SCHEMA: &str = "nullproof.served/1";
const FOLDER: &str = "served";
const MAX_BYTES: u64 = 64 * MIB;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AddedDisk {
    pub name: String,
    /// Every path in it is absolute.
    pub target: String,
    /// As it was opened, so that a header that a guest writes later is never believed.
    pub format: Option<Format>,
    pub read_only: bool,
    /// After a reboot the same path may lead to another disk.
    pub serial: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub socket: Option<PathBuf>,
    /// The first release stored none.
    #[serde(default)]
    pub shape: Option<Shape>,
    /// Why it returns only by a new `add`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retired: Option<String>,
}

/// What else must be as it was. A file keeps its serial when another image is written over it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    /// Only of an image.
    size: Option<u64>,
    /// The serials of an image's other files.
    files: Vec<String>,
    /// The serial of the file that an encrypted image's key belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key_of: Option<String>,
}

impl Shape {
    pub fn of(open: &OpenDisk) -> Self {
        let (origin, size) = (open.origin(), open.store().size());
        let key_of = open.encrypted().map(|image| image.key_record().image_serial);
        let files = if origin.files.len() > 1 { origin.beneath.clone() } else { Vec::new() };
        Self { size: (origin.kind == Kind::Image).then_some(size), files, key_of }
    }
}

impl AddedDisk {
    pub fn spec(&self) -> DiskSpec {
        let Self { name, target, format, read_only, socket, .. } = self.clone();
        DiskSpec { name, target: target.into(), format, read_only, socket }
    }

    /// Why the disk that is `now` at its target is not the one that was added.
    pub fn difference(&self, now: &Self) -> Option<String> {
        let target = &self.target;
        if now.serial != self.serial {
            let (then, now) = (&self.serial, &now.serial);
            return Some(format!("{target} is now another disk, with serial {now} for {then}"));
        }
        let (then, now) = self.shape.as_ref().zip(now.shape.as_ref())?;
        if now.key_of != then.key_of && now.key_of.as_ref() != Some(&self.serial) {
            return Some(format!("{target} now has the key of another file"));
        }
        match then.size.zip(now.size).filter(|(then, now)| then != now) {
            Some((then, now)) => {
                let (then, now) = (units::count(then), units::count(now));
                Some(format!("{target} was added with {then} bytes, and now has {now}"))
            }
            // An erase cuts the tie to a backing file, so there may be fewer.
            None => (!now.files.iter().all(|file| then.files.contains(file)))
                .then(|| format!("{target} now reaches a file that it did not when it was added")),
        }
    }
}

/// The refusal for a name that does not return by itself.
pub fn retired(why: &str) -> Error {
    Error::refused(why, "add it again if it is still the same tenant's").because(Obstacle::Retired)
}

#[derive(Serialize, Deserialize)]
struct Stored {
    schema: String,
    /// For whoever reads the file.
    control: String,
    disks: Vec<AddedDisk>,
}

/// Without a control socket it is empty, and stored nowhere.
#[derive(Default)]
pub struct AddedDisks {
    place: Option<Place>,
    /// The oldest first.
    disks: Vec<AddedDisk>,
}

struct Place {
    state: StateDir,
    control: PathBuf,
    file: PathBuf,
}

/// The canonical path of a socket, and a name for the files that belong to it.
pub fn key_of(socket: &Path) -> (PathBuf, String) {
    let folder = durable::folder_of(socket);
    let folder = folder.canonicalize().unwrap_or_else(|_| folder.into());
    let socket = folder.join(socket.file_name().unwrap_or_default());
    let key = blake3::hash(socket.as_os_str().as_bytes()).to_hex()[..16].into();
    (socket, key)
}

impl AddedDisks {
    pub fn load(state: &StateDir, control: &Path) -> Result<Self> {
        let (control, key) = key_of(control);
        let file = state.path().join(FOLDER).join(format!("{key}.json"));
        let stored = durable::load::<Stored>(&file, SCHEMA, MAX_BYTES).map_err(|error| {
            Error::refused(
                format!("cannot read the list of added disks in {}: {error}", file.display()),
                "restore that file, or delete it and add the disks again",
            )
        })?;
        let mut disks = stored.map(|stored| stored.disks).unwrap_or_default();
        // The first release let an absent disk keep its name when it was added under another.
        let mut written_later = HashSet::new();
        for disk in disks.iter_mut().rev().filter(|disk| disk.shape.is_none()) {
            if written_later.contains(&disk.serial) {
                disk.retired.get_or_insert("its disk has since been added as another".into());
            }
            written_later.extend((!disk.read_only).then(|| disk.serial.clone()));
        }
        Ok(Self { place: Some(Place { state: state.clone(), control, file }), disks })
    }

    pub fn all(&self) -> &[AddedDisk] {
        &self.disks
    }

    pub fn find(&self, name: &str) -> Option<&AddedDisk> {
        self.disks.iter().find(|disk| disk.name == name)
    }

    /// Records what `name` now stands for.
    pub fn set(&mut self, name: &str, disk: Option<AddedDisk>) -> Result<()> {
        self.change(|disks| {
            disks.retain(|other| other.name != name);
            disks.extend(disk);
        })
    }

    pub fn retire(&mut self, name: &str, why: &str) -> Result<()> {
        self.change(|disks| {
            let named = disks.iter_mut().filter(|disk| disk.name == name);
            named.for_each(|disk| _ = disk.retired.get_or_insert(why.into()));
        })
    }

    /// Changes the list, durably or not at all.
    pub fn change(&mut self, change: impl FnOnce(&mut Vec<AddedDisk>)) -> Result<()> {
        let mut disks = self.disks.clone();
        change(&mut disks);
        if let Some(place) = self.place.as_ref().filter(|_| disks != self.disks) {
            place.save(&disks).map_err(|error| cannot_record(&place.file, &error))?;
        }
        self.disks = disks;
        Ok(())
    }
}

pub fn cannot_record(file: &Path, error: &std::io::Error) -> Error {
    Error::refused(
        format!("cannot record the change in {}: {error}", file.display()),
        "make the server's state folder writable, and free some space",
    )
}

impl Place {
    fn save(&self, disks: &[AddedDisk]) -> std::io::Result<()> {
        if disks.is_empty() {
            return durable::remove(&self.file);
        }
        self.state.folder(FOLDER)?;
        let control = self.control.display().to_string();
        durable::save(&self.file, &Stored { schema: SCHEMA.into(), control, disks: disks.into() })
    }
}
