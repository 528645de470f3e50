//! The names under which each medium has been served, by any server of one state folder. A name
//! whose bytes have since been written under another does not return by itself.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::DiskSpec;
use super::added::{cannot_record, retired};
use crate::base::units::MIB;
use crate::base::{Error, Result, durable, text};
use crate::job::StateDir;
use crate::store::{self, Footprint, Likeness, Origin, footprint_at};

const SCHEMA: &str = "nullproof.names/1";
pub const FOLDER: &str = "names";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Tenancy {
    name: String,
    read_only: bool,
    /// It has no other record, so this one stays when its bytes are taken over.
    is_of_command_line: bool,
    location: String,
    footprint: Footprint,
    /// By the serial of each backing file: the last name under which that had been written.
    #[serde(default)]
    backing: BTreeMap<String, Option<String>>,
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
        let footprint = origin.footprint.clone();
        let is_own = |serial: &String| footprint.0.iter().any(|it| it.identity.serial == *serial);
        let beneath = origin.beneath.iter().filter(|it| origin.files.len() > 1 && !is_own(it));
        let backing = beneath.map(|serial| (serial.clone(), None)).collect();
        Self { name, read_only, is_of_command_line, location, footprint, backing }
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
        self.footprint.0.iter().map(|region| file_of(state, &region.identity.serial)).collect()
    }

    /// The names that share bytes with it, for each of its media.
    fn sharing(&self, state: &StateDir) -> Result<Vec<Vec<Self>>> {
        let of_file = |file: &PathBuf| {
            let names = load(file).map_err(|error| unreadable(file, &error))?;
            Ok(names.into_iter().filter(|other| self.shares_bytes_with(other)).collect())
        };
        self.files(state).iter().map(of_file).collect()
    }

    fn backing_now(&self, state: &StateDir) -> Result<BTreeMap<String, Option<String>>> {
        let last_writer = |serial: &String| {
            let file = file_of(state, serial);
            let names = load(&file).map_err(|error| unreadable(&file, &error))?;
            Ok((serial.clone(), names.into_iter().rfind(|it| !it.read_only).map(|it| it.name)))
        };
        self.backing.keys().map(last_writer).collect()
    }

    /// Whether serving it off the record could let another name return to what it writes.
    pub fn takes_over(&self, state: &StateDir) -> bool {
        let has_other = |all: Vec<Vec<Self>>| all.iter().flatten().any(|it| it.name != self.name);
        !self.read_only && self.sharing(state).map_or(true, has_other)
    }

    /// Refuses a name whose bytes have since been another's, unless it `is_new`. Says whether it is
    /// on record as their latest name already.
    pub fn check_may_return(&self, state: &StateDir, is_new: bool) -> Result<bool> {
        let (mut is_on_record, backing) = (true, self.backing_now(state)?);
        for sharing in self.sharing(state)? {
            let own = sharing.iter().rposition(|it| it.name == self.name);
            is_on_record &= own.is_some_and(|own| sharing[own].read_only == self.read_only);
            let since = match own {
                Some(own) => &sharing[own + 1..],
                None if is_new => &[],
                None => &sharing[..],
            };
            if let Some(Self { name, .. }) = since.iter().rfind(|it| !it.read_only) {
                return Err(retired(&format!("its bytes have since been served as {name}")));
            }
            let Some(then) = own.map(|own| &sharing[own].backing) else { continue };
            let mut changed = backing.iter().filter(|(serial, now)| then.get(*serial) != Some(now));
            if let Some(name) = changed.find_map(|(_, name)| name.as_ref()) {
                return Err(retired(&format!("its backing file has since been served as {name}")));
            }
        }
        Ok(is_on_record)
    }

    /// Makes it the latest name of its bytes.
    pub fn record(&self, state: &StateDir) -> Result<()> {
        let backing = self.backing_now(state)?;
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
                backing: backing.clone(),
                ..self.clone()
            });
            durable::save(file, &Stored { schema: SCHEMA.into(), names })
        };
        let files = self.files(state);
        files.iter().try_for_each(|file| update(file).map_err(|it| cannot_record(file, &it)))
    }
}

fn file_of(state: &StateDir, serial: &str) -> PathBuf {
    state.path().join(FOLDER).join(format!("{}.json", text::file_name_part(serial)))
}

fn load(file: &Path) -> io::Result<Vec<Tenancy>> {
    Ok(durable::load::<Stored>(file, SCHEMA, 64 * MIB)?.map(|it| it.names).unwrap_or_default())
}

pub fn unreadable(file: &Path, error: &io::Error) -> Error {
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
        mark(state, &self.0)
    }

    /// Whether `add` has since put its name to another use.
    pub fn is_given_away(&self) -> bool {
        self.given_away().exists()
    }

    pub fn note_given_away(&self, state: &StateDir, is_so: bool) -> Result<()> {
        let file = &self.given_away();
        let unmark = || durable::remove(file).map_err(|error| cannot_record(file, &error));
        if is_so { mark(state, file) } else { unmark() }
    }

    fn given_away(&self) -> PathBuf {
        durable::with_suffix(&self.0, ".given")
    }
}

fn mark(state: &StateDir, file: &Path) -> Result<()> {
    let make = || state.folder(FOLDER).and_then(|_| durable::replace(file, &[], durable::PRIVATE));
    if file.exists() { Ok(()) } else { make().map_err(|error| cannot_record(file, &error)) }
}
