//! Refuses a batch in which two targets share bytes, before either is claimed.

use std::collections::{BTreeMap, BTreeSet};

use super::{Entry, Handle};
use crate::base::{Error, Result};
use crate::store::{self, Access, MediumId, Origin, Sysfs};

/// Where a target's bytes are.
enum Place {
    Here(Box<Origin>),
    /// The addresses of an export, or the location of a disk in the server.
    Elsewhere(Vec<String>),
}

/// Two targets that share bytes share one of these, so no others are compared.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    Medium(MediumId),
    Serial(String),
    Address(String),
}

/// The places of a batch's targets, all apart.
#[derive(Default)]
pub struct Places {
    known: Vec<(String, Place)>,
    marked: BTreeMap<Mark, Vec<usize>>,
    /// The entries that could not be looked at.
    unknown: BTreeSet<usize>,
}

impl Places {
    pub fn of(entries: &[Entry]) -> Result<Self> {
        let mut places = Self::default();
        for (index, entry) in entries.iter().enumerate().filter(|_| entries.len() > 1) {
            match Place::of(entry) {
                Ok(place) => places.add(entry.name(), place)?,
                // Its claim most likely fails too, and refuses it alone.
                Err(_) => _ = places.unknown.insert(index),
            }
        }
        Ok(places)
    }

    /// Checks the entry with this `index` now that it is claimed, if that was not possible before.
    pub fn confirm(&mut self, index: usize, name: &str, handle: &Handle) -> Result<()> {
        match self.unknown.remove(&index) {
            true => self.add(name.into(), Place::of_handle(handle)?),
            false => Ok(()),
        }
    }

    fn add(&mut self, name: String, place: Place) -> Result<()> {
        let marks = place.marks();
        for &index in marks.iter().filter_map(|mark| self.marked.get(mark)).flatten() {
            let (first, earlier) = &self.known[index];
            match (earlier, &place) {
                (Place::Here(one), Place::Here(other)) if one.overlaps(other) => {
                    return Err(overlap((first, one), (&name, other)));
                }
                (Place::Elsewhere(one), Place::Elsewhere(other)) => {
                    if let Some(address) = one.iter().find(|address| other.contains(address)) {
                        return Err(same_disk(first, &name, address));
                    }
                }
                _ => {}
            }
        }
        marks.into_iter().for_each(|it| self.marked.entry(it).or_default().push(self.known.len()));
        self.known.push((name, place));
        Ok(())
    }
}

impl Place {
    fn of(entry: &Entry) -> Result<Self> {
        if entry.server.is_some() {
            return Self::of_handle(&entry.open(Access::Inspect)?);
        }
        if let Some(addresses) = store::remote_addresses(&entry.target) {
            return Ok(Self::Elsewhere(addresses));
        }
        let store =
            store::open_among(&entry.target, entry.format, Access::Inspect, &entry.data_media())?;
        Ok(Self::Here(store.origin().clone().into()))
    }

    fn of_handle(handle: &Handle) -> Result<Self> {
        Ok(match handle {
            Handle::Direct(disk) => Self::Here(disk.origin().clone().into()),
            Handle::Served(..) => Self::Elsewhere(vec![handle.disk()?.location]),
        })
    }

    fn marks(&self) -> BTreeSet<Mark> {
        match self {
            Self::Elsewhere(addresses) => addresses.iter().cloned().map(Mark::Address).collect(),
            Self::Here(origin) => {
                let regions = || origin.footprint.0.iter();
                let media = regions().filter_map(|it| it.medium);
                let serials = regions().map(|it| Mark::Serial(it.identity.serial.clone()));
                media.map(Mark::Medium).chain(serials).collect()
            }
        }
    }
}

fn overlap(one: (&str, &Origin), other: (&str, &Origin)) -> Error {
    for ((part, inner), (whole, outer)) in [(one, other), (other, one)] {
        if is_partition_of(inner, outer) {
            return Error::refused(
                format!("{part} is a partition of {whole}, and both are named"),
                format!("name {whole} alone, which covers its partitions"),
            );
        }
    }
    if one.1.medium == other.1.medium || one.1.serial == other.1.serial {
        return same_disk(one.0, other.0, &format!("serial {}", one.1.serial));
    }
    let cause = format!("{} and {} are the same disk, in whole or in part", one.0, other.0);
    Error::refused(cause, "name only one of them")
}

fn is_partition_of(part: &Origin, whole: &Origin) -> bool {
    let Some(MediumId::Device(number)) = part.medium else { return false };
    let device = Sysfs::of(number);
    device.is_partition() && MediumId::at(&device.disk().node()) == whole.medium
}

fn same_disk(first: &str, second: &str, sign: &str) -> Error {
    Error::refused(
        format!("{first} and {second} are the same disk ({sign})"),
        "name each disk once",
    )
}
