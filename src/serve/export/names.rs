//! The names under which each medium has been served, by any server of one state folder. A name
//! whose bytes have since been written under another does not return by itself.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::DiskSpec;
use super::added::{cannot_record, retired};
use crate::base::units::MIB;
use crate::base::{Error, Result, durable, text};
use crate::job::StateDir;
use crate::store::{self, Footprint, Likeness, Origin, footprint_at};

const SCHEMA: &str = "nullproof.names/1";
const FOLDER: &str = "names";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Tenancy {
    name: String,
    read_only: bool,
    /// It has no other record, so this one stays when its bytes are taken over.
    is_of_command_line: bool,
    location: String,
    footprint: Footprint,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    schema: String,
    /// The oldest first.
    names: Vec<Tenancy>,
}

impl Tenancy {
    pub fn new(name: &str, read_only: bool, is_of_command_line: bool, origin: &Origin) -> Self {
        let (name, location) = (name.into(), origin.location.clone());
        Self { name, read_only, is_of_command_line, location, footprint: origin.footprint.clone() }
    }

    /// A disk that is merely like ours is another if it is still in its own place.
    fn shares_bytes_with(&self, earlier: &Self) -> bool {
        let is_twin = |there: Footprint| {
            there.overlaps(&earlier.footprint, Likeness::Maybe)
                && !there.overlaps(&self.footprint, Likeness::Same)
        };
        self.footprint.overlaps(&earlier.footprint, Likeness::Same)
            || self.footprint.overlaps(&earlier.footprint, Likeness::Maybe)
                && !footprint_at(earlier.location.as_ref()).is_some_and(is_twin)
    }

    /// One for each medium that holds some of its bytes.
    fn files(&self, state: &StateDir) -> BTreeSet<PathBuf> {
        let name = |serial| format!("{}.json", text::file_name_part(serial));
        let serials = self.footprint.0.iter().map(|region| &region.identity.serial);
        serials.map(|serial| state.path().join(FOLDER).join(name(serial))).collect()
    }

    /// Refuses a name that has been served before, if its bytes have since been another's. Says
    /// whether it is on record as their latest name already.
    pub fn check_may_return(&self, state: &StateDir) -> Result<bool> {
        let mut is_on_record = true;
        for file in self.files(state) {
            let mut sharing = load(&file).map_err(|error| unreadable(&file, &error))?;
            sharing.retain(|other| self.shares_bytes_with(other));
            let own = sharing.iter().rposition(|it| it.name == self.name);
            is_on_record &= own.is_some_and(|own| sharing[own].read_only == self.read_only);
            let since = match own {
                Some(own) => &sharing[own + 1..],
                None if self.is_of_command_line => &[],
                None => &sharing[..],
            };
            if let Some(other) = since.iter().rfind(|it| !it.read_only) {
                return Err(retired(&format!(
                    "its bytes have since been served as {}",
                    other.name
                )));
            }
        }
        Ok(is_on_record)
    }

    /// Makes it the latest name of its bytes.
    pub fn record(&self, state: &StateDir) -> Result<()> {
        let update = |file: &PathBuf| {
            // Another server may be adding a neighbour on the same medium.
            let folder = File::open(state.folder(FOLDER)?)?;
            folder.lock()?;
            let mut names = load(file).or_else(|error| match durable::is_damage(&error) {
                true => Ok(Vec::new()),
                false => Err(error),
            })?;
            let is_own = |it: &Self| it.name == self.name && self.shares_bytes_with(it);
            let was_named = names.iter().any(|it| is_own(it) && it.is_of_command_line);
            let is_taken_over = |it: &Self| {
                !self.read_only && !it.is_of_command_line && self.footprint.covers(&it.footprint)
            };
            names.retain(|it| !is_own(it) && !is_taken_over(it));
            names.push(Self {
                is_of_command_line: self.is_of_command_line || was_named,
                ..self.clone()
            });
            durable::save(file, &Stored { schema: SCHEMA.into(), names })
        };
        let files = self.files(state);
        files.iter().try_for_each(|file| update(file).map_err(|it| cannot_record(file, &it)))
    }
}

fn load(file: &std::path::Path) -> io::Result<Vec<Tenancy>> {
    Ok(durable::load::<Stored>(file, SCHEMA, 64 * MIB)?.map(|it| it.names).unwrap_or_default())
}

fn unreadable(file: &std::path::Path, error: &io::Error) -> Error {
    Error::refused(
        format!("cannot tell from {} whose disk it is: {error}", file.display()),
        "add the disk again, or delete that file",
    )
}

/// An empty file that says that a command line's disk has been served. It goes by the line's own
/// words, since the disk may be absent.
pub struct ServedBefore(PathBuf);

impl ServedBefore {
    pub fn of(state: &StateDir, disk: &DiskSpec) -> Self {
        let target = store::remote::absolute_target(&disk.target);
        let target = target.map_or_else(|_| disk.target.clone(), Into::into);
        let format = disk.format.map(|format| format.to_string()).unwrap_or_default();
        let words = blake3::hash(&[format.as_bytes(), b"\0", target.as_bytes()].concat()).to_hex();
        Self(state.path().join(FOLDER).join(format!("{}.{}", disk.name, &words[..16])))
    }

    pub fn is_so(&self) -> bool {
        self.0.exists()
    }

    pub fn note(&self, state: &StateDir) -> Result<()> {
        let make =
            || state.folder(FOLDER).and_then(|_| durable::replace(&self.0, &[], durable::PRIVATE));
        if self.is_so() { Ok(()) } else { make().map_err(|error| cannot_record(&self.0, &error)) }
    }
}
