//! What must outlive a crash: that a disk is quarantined, and that an erase of it was under way.
//!
//! A quarantine binds every target that may share bytes with its disk. Only a pass on what is
//! surely that disk ends it; any other pass frees no more than the bytes that passed.

mod index;
mod stored;

use std::io;
use std::path::{Path, PathBuf};

pub use self::stored::Journal;
use self::stored::{Stored, Subject, key_of, serial_of, serials_in};
use super::{StateDir, disk_key};
use crate::base::{Error, Obstacle, Result, durable, text};
use crate::drive::Disk;
use crate::report::{Report, json_files_in};
use crate::sanitize::Undo;
use crate::store::{DriveName, Footprint, Kind, Likeness, Origin, Region, footprint_at};
use crate::verify::{Run, merge_runs};

const FOLDER: &str = "journal";

/// A stored journal that binds some target.
struct Binding {
    path: PathBuf,
    stored: Stored,
    /// It may be about the target itself, and not only about something that shares its bytes.
    is_own: bool,
}

impl Subject {
    fn new(origin: &Origin, disk: &Disk) -> Self {
        let mut footprint = origin.footprint.clone();
        if let Some(own) = footprint.0.first_mut().filter(|_| disk.kind == Kind::Ata) {
            let (model, serial, wwn) = (disk.model.clone(), disk.serial.clone(), disk.wwn.clone());
            own.identity.drive = Some(DriveName { model, serial, wwn });
        }
        let (location, sector_size) = (disk.location.clone(), disk.sector_size);
        let partitions = origin.partitions.clone();
        Self { key: disk_key(disk), location, sector_size, footprint, partitions }
    }

    fn has_partition_named_in(&self, path: &Path) -> bool {
        self.partitions.iter().any(|serial| is_named_for(path, serial))
    }

    fn path(&self, state: &StateDir) -> PathBuf {
        let identity = self.footprint.own().map(|own| (&own.identity, &own.range));
        let mut name = serde_json::to_vec(&identity).unwrap_or_default();
        // A descriptor that is erased as raw bytes must not take over the journal of its image.
        self.footprint.data_files().for_each(|file| name.extend(file.identity.serial.bytes()));
        let hash = blake3::hash(&name).to_hex();
        state.path().join(FOLDER).join(format!("{}.{}.json", self.key, &hash[..12]))
    }

    /// Whether the disk is still where it was, so that anything merely like it is a twin.
    fn is_in_place(&self) -> bool {
        let now = footprint_at(self.location.as_ref());
        let pair = now.as_ref().and_then(Footprint::own).zip(self.footprint.own());
        pair.is_some_and(|(now, then)| now.identity.likeness(&then.identity) == Likeness::Same)
    }

    fn shares_bytes_with(&self, target: &Self) -> bool {
        let overlaps = |least| self.footprint.overlaps(&target.footprint, least);
        overlaps(Likeness::Same) || overlaps(Likeness::Maybe) && !self.is_in_place()
    }

    fn bindings(&self, state: &StateDir) -> io::Result<Vec<Binding>> {
        let own = self.key.rsplit_once('-').map(|(serial, _)| serial);
        let partitions = self.partitions.iter().map(String::as_str);
        let serials = serials_in(&self.footprint).chain(partitions).chain(own);
        let bind = |(path, stored): (PathBuf, Stored)| {
            let is_own = key_of(&path) == self.key;
            let binds = match &stored.subject {
                Some(subject) => subject.shares_bytes_with(self),
                None => {
                    let mut lower = self.footprint.0.iter().skip(1);
                    is_own
                        || stored.lay_anywhere
                        || lower.any(|it| is_named_for(&path, &it.identity.serial))
                        || self.has_partition_named_in(&path)
                }
            };
            let is_cleared = Footprint(stored.cleared.clone()).covers(&self.footprint);
            (binds && !is_cleared).then_some(Binding { path, stored, is_own })
        };
        Ok(index::naming(&state.path().join(FOLDER), serials)?
            .into_iter()
            .filter_map(bind)
            .collect())
    }
}

impl Binding {
    /// The journal's suspects, as sectors of `target`.
    fn suspects_of(&self, target: &Subject) -> Vec<Run> {
        let suspects = &self.stored.journal.suspects;
        let size = u64::from(target.sector_size);
        let (theirs, their_size) = match &self.stored.subject {
            Some(subject) => (subject.footprint.clone(), u64::from(subject.sector_size)),
            None if self.is_own => return suspects.clone(),
            None => {
                let mut lower = target.footprint.0.iter().map(|region| &region.identity);
                let Some(identity) = lower.find(|it| is_named_for(&self.path, &it.serial)) else {
                    return Vec::new();
                };
                (Footprint::of_serial(&identity.serial), size)
            }
        };
        let in_bytes = |run: &Run| {
            run.lba.saturating_mul(their_size)..run.range().end.saturating_mul(their_size)
        };
        let located =
            suspects.iter().flat_map(|run| target.footprint.locate(&theirs, &in_bytes(run)));
        located.map(|bytes| (bytes.start / size..bytes.end.div_ceil(size)).into()).collect()
    }

    fn save(&self) -> io::Result<()> {
        if self.stored.journal == Journal::default() {
            return durable::remove(&self.path);
        }
        durable::save(&self.path, &self.stored)
    }
}

impl Journal {
    /// All that the journals say of this disk, under any name, and of whatever shares its bytes.
    pub fn load(state: &StateDir, origin: &Origin, disk: &Disk) -> Result<Self> {
        let (target, mut all) = (Subject::new(origin, disk), Self::default());
        for binding in target.bindings(state).map_err(|error| unlisted(state, error))? {
            all.suspects.extend(binding.suspects_of(&target));
            let journal = binding.stored.journal;
            all.quarantined |= journal.quarantined;
            all.keep_old_blocks(journal.old_blocks);
            if binding.is_own {
                all.temporary_password |= journal.temporary_password;
                all.backing_files.extend(journal.backing_files);
                all.opened = all.opened.or(journal.opened);
                all.unfinished = all.unfinished.or(journal.unfinished);
            }
        }
        all.backing_files.sort();
        all.backing_files.dedup();
        Ok(Self { suspects: merge_runs(all.suspects), ..all })
    }

    /// Refuses a state folder that could keep no quarantine. It makes nothing.
    pub fn check_writable(state: &StateDir) -> Result<()> {
        super::state::probe_nearest(&state.path().join(FOLDER)).map_err(|it| state.unusable(it))
    }

    pub fn undo(&self) -> Undo {
        let found = self.unfinished.as_ref().map(|report| report.disk.clone());
        let found = found.or_else(|| self.opened.clone());
        Undo { temporary_password: self.temporary_password, found }
    }

    /// Stores this as the disk's own journal. It takes over any unfinished erase that
    /// [`Self::load`] found under another of the disk's names.
    pub fn save(&self, state: &StateDir, origin: &Origin, disk: &Disk) -> io::Result<()> {
        let target = Subject::new(origin, disk);
        let (path, subject) = (target.path(state), Some(target.clone()));
        if *self != Self::default() {
            state.folder(FOLDER)?;
        }
        let stored = Stored::new(self.clone(), subject);
        Binding { path: path.clone(), stored, is_own: true }.save()?;
        let others = target.bindings(state)?.into_iter().filter(|it| it.is_own && it.path != path);
        others.filter(|it| it.stored.journal.unfinished.is_some()).take(1).try_for_each(|mut it| {
            it.stored.journal.unfinished = None;
            it.save()
        })
    }

    /// Changes the disk's own journal, and takes nothing over from any other.
    pub fn change(
        state: &StateDir,
        origin: &Origin,
        disk: &Disk,
        change: impl FnOnce(&mut Self),
    ) -> io::Result<()> {
        let target = Subject::new(origin, disk);
        let path = target.path(state);
        let mut stored =
            Stored::load(&path)?.unwrap_or_else(|| Stored::new(Self::default(), Some(target)));
        change(&mut stored.journal);
        state.folder(FOLDER)?;
        Binding { path, stored, is_own: true }.save()
    }

    /// Stores this journal without its quarantine, and frees the disk from every other.
    pub fn lift(self, state: &StateDir, origin: &Origin, disk: &Disk, why: Lift) -> io::Result<()> {
        let target = Subject::new(origin, disk);
        let others = target.bindings(state)?.into_iter().filter(|it| it.path != target.path(state));
        for mut binding in others {
            let Stored { journal, subject, cleared, .. } = &mut binding.stored;
            let is_covered = match subject {
                Some(subject) => target.footprint.covers(&subject.footprint),
                None => target.has_partition_named_in(&binding.path),
            };
            if is_covered || binding.is_own && why == Lift::Released {
                // Another name's unfinished erase still has its report coming.
                let Self { unfinished, old_blocks, .. } = std::mem::take(journal);
                *journal = Self { unfinished, old_blocks, ..Self::default() };
            } else {
                cleared.extend(target.footprint.0.iter().cloned());
            }
            binding.save()?;
        }
        Self { quarantined: false, suspects: Vec::new(), ..self }.save(state, origin, disk)
    }
}

/// Why a quarantine is lifted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lift {
    Passed,
    /// The user says so, and thereby that this is the disk that was meant.
    Released,
}

fn unlisted(state: &StateDir, error: io::Error) -> Error {
    Error::refused(
        format!("cannot read the journals in {}: {error}", state.path().display()),
        "make the state folder readable, or give another with --state-dir",
    )
}

fn is_named_for(path: &Path, serial: &str) -> bool {
    serial_of(path) == text::file_name_part(serial)
}

/// Whether the last erase of `disk`, or of something that shares its bytes, did not pass, and no
/// release followed. A state folder that cannot be searched may hold anything.
pub fn is_quarantined(state: &StateDir, origin: &Origin, disk: &Disk) -> bool {
    let warn = |error: &Error| tracing::warn!("{} counts as quarantined: {error}", origin.location);
    Journal::load(state, origin, disk).inspect_err(warn).map_or(true, |it| it.quarantined)
}

/// Where erases are unfinished that share bytes with this disk, but were of another.
pub fn unfinished_elsewhere(state: &StateDir, origin: &Origin, disk: &Disk) -> Result<Vec<String>> {
    let bindings =
        Subject::new(origin, disk).bindings(state).map_err(|error| unlisted(state, error))?;
    let others = bindings.into_iter().filter(|it| !it.is_own);
    Ok(others.filter_map(|it| Some(it.stored.journal.unfinished?.disk.location)).collect())
}

/// What every journal holds of an erase that has not ended.
pub fn unfinished_reports(state: &StateDir) -> Result<Vec<Report>> {
    let read = |path: &PathBuf| Stored::read(path).map(|it| it?.journal.unfinished).transpose();
    let all = json_files_in(&state.path().join(FOLDER));
    all.and_then(|paths| paths.iter().filter_map(read).collect()).map_err(|it| unlisted(state, it))
}

/// Refuses a target through which another, quarantined disk's data would show.
pub fn check_beneath(state: &StateDir, origin: &Origin) -> Result<()> {
    let target = Subject::new(origin, &Disk::of_origin(origin, 0));
    let refuse = |other: &str| {
        let cause =
            format!("{} shares bytes with the disk {other}, which is quarantined", origin.location);
        let remedy =
            "erase that disk or `nullproof release` it; `nullproof history` lists its runs";
        Err(Error::refused(cause, remedy).because(Obstacle::Quarantined))
    };
    for Binding { path, stored, is_own } in
        target.bindings(state).map_err(|error| unlisted(state, error))?
    {
        if stored.journal.quarantined && !is_own {
            let mut serials = origin.beneath.iter().filter(|serial| is_named_for(&path, serial));
            let location = stored.subject.as_ref().map(|subject| &subject.location);
            return refuse(serials.next().or(location).map_or(key_of(&path), String::as_str));
        }
    }
    // A backing file shows through its overlay, though the two share no bytes.
    let is_lower = |serial: &str| target.footprint.0.iter().any(|it| it.identity.serial == serial);
    let beneath = origin.beneath.iter().map(String::as_str);
    let journals = index::naming(&state.path().join(FOLDER), beneath)
        .map_err(|error| unlisted(state, error))?;
    for serial in origin.beneath.iter().filter(|serial| !is_lower(serial)) {
        let has = |regions: &[Region]| regions.iter().any(|it| it.identity.serial == *serial);
        let binds = |(path, stored): &(PathBuf, Stored)| {
            let lies_there = stored.subject.as_ref().is_some_and(|it| has(&it.footprint.0));
            stored.journal.quarantined
                && (lies_there || is_named_for(path, serial))
                && !has(&stored.cleared)
        };
        if journals.iter().any(binds) {
            return refuse(serial);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests;
