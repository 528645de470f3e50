//! Refuses a batch in which two targets share bytes, before either is claimed.

use super::Entry;
use crate::base::{Error, Result};
use crate::drive::inventory;
use crate::store::{self, Access, MediumId, Origin, Sysfs};

/// Where a target's bytes are.
enum Place {
    Here(Box<Origin>),
    /// The addresses of an export, or the location of a disk in the server.
    Elsewhere(Vec<String>),
}

pub fn check(entries: &[Entry]) -> Result<()> {
    if entries.len() < 2 {
        return Ok(());
    }
    // A target that cannot be opened is refused by itself later.
    let places: Vec<_> = entries.iter().filter_map(|it| Some((it.name(), place(it)?))).collect();
    for (index, (name, place)) in places.iter().enumerate() {
        for (first, earlier) in &places[..index] {
            match (earlier, place) {
                (Place::Here(one), Place::Here(other))
                    if one.overlaps(other) || are_paths_to_one_namespace(one, other) =>
                {
                    return Err(overlap((first, one), (name, other)));
                }
                (Place::Elsewhere(one), Place::Elsewhere(other)) => {
                    if let Some(address) = one.iter().find(|address| other.contains(address)) {
                        return Err(same_disk(first, name, address));
                    }
                }
                _ => {}
            }
        }
    }
    Ok(())
}

fn place(entry: &Entry) -> Option<Place> {
    if entry.server.is_some() {
        let disk = entry.open(Access::Inspect).and_then(|handle| handle.disk()).ok()?;
        return Some(Place::Elsewhere(vec![disk.location]));
    }
    if let Some(addresses) = store::remote_addresses(&entry.target) {
        return Some(Place::Elsewhere(addresses));
    }
    let store =
        store::open_among(&entry.target, entry.format, Access::Inspect, &entry.data_media());
    Some(Place::Here(store.ok()?.origin().clone().into()))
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

/// Without the kernel's multipath, an NVMe namespace has a block device for each path.
fn are_paths_to_one_namespace(one: &Origin, other: &Origin) -> bool {
    let Some(MediumId::Device(number)) = one.medium else { return false };
    let paths = inventory::other_paths(&Sysfs::of(number));
    paths.iter().filter_map(|path| MediumId::at(path)).any(|it| Some(it) == other.medium)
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
