//! The record of the disks that were added to a running server, by which they return at its next
//! start. Servers may share a state folder, so each record belongs to one control socket.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::DiskSpec;
use crate::base::units::MIB;
use crate::base::{Error, Result, durable};
use crate::job::StateDir;
use crate::store::Format;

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
}

impl AddedDisk {
    pub fn spec(&self) -> DiskSpec {
        let Self { name, target, format, read_only, .. } = self.clone();
        DiskSpec { name, target: target.into(), format, read_only }
    }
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
    disks: Vec<AddedDisk>,
    /// Why some of them are not being served, by name.
    pub missing: BTreeMap<String, Error>,
}

struct Place {
    state: StateDir,
    control: PathBuf,
    file: PathBuf,
}

impl AddedDisks {
    pub fn load(state: &StateDir, control: &Path) -> Result<Self> {
        let folder = durable::folder_of(control);
        let folder = folder.canonicalize().unwrap_or_else(|_| folder.into());
        let control = folder.join(control.file_name().unwrap_or_default());
        let key = blake3::hash(control.as_os_str().as_bytes()).to_hex();
        let file = state.path().join(FOLDER).join(format!("{}.json", &key[..16]));
        let stored = durable::load::<Stored>(&file, SCHEMA, MAX_BYTES).map_err(|error| {
            Error::refused(
                format!("cannot read the list of added disks in {}: {error}", file.display()),
                "restore that file, or delete it and add the disks again",
            )
        })?;
        Ok(Self {
            place: Some(Place { state: state.clone(), control, file }),
            disks: stored.map(|stored| stored.disks).unwrap_or_default(),
            missing: BTreeMap::new(),
        })
    }

    pub fn all(&self) -> &[AddedDisk] {
        &self.disks
    }

    pub fn find(&self, name: &str) -> Option<&AddedDisk> {
        self.disks.iter().find(|disk| disk.name == name)
    }

    /// Records what `name` now stands for, durably or not at all.
    pub fn set(&mut self, name: &str, disk: Option<AddedDisk>) -> Result<()> {
        let others = self.disks.iter().filter(|other| other.name != name).cloned();
        let disks: Vec<_> = others.chain(disk).collect();
        if let Some(place) = self.place.as_ref().filter(|_| disks != self.disks) {
            place.save(&disks).map_err(|error| {
                Error::refused(
                    format!("cannot record the change in {}: {error}", place.file.display()),
                    "make the server's state folder writable, and free some space",
                )
            })?;
        }
        self.disks = disks;
        self.missing.remove(name);
        Ok(())
    }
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
