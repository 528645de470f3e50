//! Which disks a command means, from its targets and its manifest.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::iter::zip;
use std::path::Path;

use super::Entry;
use crate::base::{Error, Result};
use crate::drive::inventory;
use crate::finding::UnseenStorage;
use crate::job::JobKind;
use crate::job::manifest::{Candidate, Manifest};
use crate::store::{self, MediumId};

pub struct Targets {
    /// If there are any, no other disk is meant.
    pub given: Vec<OsString>,
    pub manifest: Option<Manifest>,
}

impl Targets {
    /// The targets that are given, or else the manifest's.
    pub fn named(&self) -> Vec<OsString> {
        let manifest = self.manifest.as_ref().filter(|_| self.given.is_empty());
        manifest.map_or_else(|| self.given.clone(), Manifest::targets)
    }

    fn has_to_look(&self) -> bool {
        self.given.is_empty() && self.manifest.as_ref().is_none_or(Manifest::has_row_without_target)
    }

    /// The computer's storage that has no disk, if the command is about the computer: it looks for
    /// disks, or takes them `by_serials` alone.
    pub fn unseen(&self, by_serials: bool) -> Vec<UnseenStorage> {
        if self.has_to_look() || by_serials { inventory::unseen() } else { Vec::new() }
    }

    /// Adds this machine's other disks to `named`, if the disks have to be looked for.
    pub fn with_machines_disks(&self, mut named: Vec<OsString>) -> Result<Vec<OsString>> {
        if self.has_to_look() {
            let paths = named.iter().flat_map(|it| inventory::paths_to(it.as_ref()));
            let known: BTreeSet<_> = paths.map(|it| MediumId::at(&it)).collect();
            let nodes = inventory::names()?.into_iter();
            let others = nodes.filter(|it| may_exist(it) && !known.contains(&MediumId::at(it)));
            named.extend(others.map(Into::into));
        }
        Ok(named)
    }

    /// The disks of this machine that may be meant, without the manifest's absent ones.
    pub fn candidates(&self) -> Result<Vec<OsString>> {
        let is_there = |it: &OsStr| may_exist(it.as_ref()) || store::remote_addresses(it).is_some();
        let mut named = self.named();
        named.retain(|target| !self.given.is_empty() || is_there(target));
        self.with_machines_disks(named)
    }

    /// Keeps the `candidates` that have a row, in the manifest's order and with what it says of
    /// them. Rows that are passed over get a warning.
    pub fn select(
        &self,
        candidates: Vec<Entry>,
        kind: JobKind,
        skip_absent: bool,
        warn: impl Fn(String),
    ) -> Result<Vec<Entry>> {
        let Some(manifest) = &self.manifest else { return Ok(candidates) };
        let by_serial = manifest.rows.iter().any(|row| row.serial.is_some());
        let serials: Vec<_> =
            candidates.iter().map(|entry| by_serial.then(|| entry.ask_serial())?).collect();
        let disks: Vec<_> = zip(&candidates, &serials)
            .map(|(entry, serial)| Candidate { target: &entry.target, serial: serial.as_deref() })
            .collect();
        let matching = manifest.match_with(&disks);
        let unlisted: Vec<&OsStr> = zip(&self.given, &matching.rows)
            .filter_map(|(target, row)| row.is_none().then_some(target.as_os_str()))
            .collect();
        matching.check(&unlisted, skip_absent)?;
        matching.absent_warning().into_iter().for_each(&warn);
        if manifest.has_row_without_target() && !matching.absent.is_empty() {
            let unasked = zip(&candidates, &serials).filter(|(_, serial)| serial.is_none());
            for name in unasked.map(|(entry, _)| entry.name()) {
                warn(format!("{name} cannot be asked for its serial, and may be one of those."));
            }
        }

        let mut listed: Vec<_> =
            zip(candidates, matching.rows).filter_map(|(entry, row)| Some((entry, row?))).collect();
        if listed.is_empty() {
            let remedy = "connect one of its disks, or name images as targets";
            return Err(Error::refused("no row of the manifest matches a disk", remedy));
        }
        listed.sort_by_key(|(_, row)| row.line);
        listed.into_iter().map(|(mut entry, row)| entry.apply(row, kind).map(|()| entry)).collect()
    }
}

/// One that cannot be looked at is not absent. Opening it tells what is wrong.
fn may_exist(path: &Path) -> bool {
    path.try_exists().unwrap_or(true)
}

/// Hands each target that is a data file of another target over to that one.
pub fn attach_data_files(mut entries: Vec<Entry>) -> Vec<Entry> {
    let owners = owners_of_data_files(&entries);
    for (&file, &image) in &owners {
        let name = entries[file].target.clone();
        entries[image].data_files.push(name);
    }
    zip(0.., entries).filter(|(index, _)| !owners.contains_key(index)).map(|(_, it)| it).collect()
}

/// For each entry that is a data file, the first image that names it. No entry is both.
fn owners_of_data_files(entries: &[Entry]) -> BTreeMap<usize, usize> {
    let local = || zip(0.., entries).filter(|(_, it)| it.server.is_none() && entries.len() > 1);
    let mut at = BTreeMap::<_, Vec<usize>>::new();
    for (index, entry) in local() {
        at.entry(MediumId::at(entry.target.as_ref())).or_default().push(index);
    }
    let (mut owners, mut images) = (BTreeMap::new(), BTreeSet::new());
    for (image, entry) in local() {
        if owners.contains_key(&image) {
            continue;
        }
        let media = store::data_files(&entry.target, entry.format).into_iter();
        let named = media.filter_map(|it| at.get(&Some(it))).filter(|it| !it.contains(&image));
        for &file in named.flatten() {
            if !images.contains(&file) && !owners.contains_key(&file) {
                owners.insert(file, image);
                images.insert(image);
            }
        }
    }
    owners
}
