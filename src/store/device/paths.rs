//! The block devices that lead to one disk: over two cables, two controllers or a storage network.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::layers::Node;
use super::sysfs::Sysfs;
use super::{MediumId, identity};
use crate::store::{Footprint, Region};
use crate::sys;

/// What every path to a disk shows alike. `None` if it has no name that can be trusted that far.
fn shared_names(disk: &Sysfs) -> Option<Vec<String>> {
    if let Some(namespace) = disk.text("nsid") {
        // The kernel lets no two drives have one subsystem name. A hidden path has no node.
        let drive = disk.text("device/subsysnqn").filter(|_| disk.flag("hidden") != Some(true))?;
        return Some(vec![drive, namespace]);
    }
    // A bridge gives its own names, often the same for every bay and every unit.
    if !disk.is_scsi() || disk.is_on_usb() {
        return None;
    }
    let serial = identity::label(disk).filter(|serial| !identity::is_placeholder(serial))?;
    Some(vec![serial, identity::wwn(disk)?, identity::model(disk)])
}

/// The other whole devices that are the same disk as `disk`.
pub fn other_disks(disk: &Sysfs) -> Vec<Sysfs> {
    let Some(names) = shared_names(disk) else { return Vec::new() };
    let is_other_unit = |other: &Sysfs| disk.is_scsi() && other.scsi_target() == disk.scsi_target();
    let mut others = Sysfs::disks();
    others.retain(|it| it != disk && !is_other_unit(it) && shared_names(it) == Some(names.clone()));
    others
}

/// The same for a whole device or a partition.
pub fn others(device: &Sysfs) -> Vec<Sysfs> {
    let disks = other_disks(&device.disk()).into_iter();
    disks.filter_map(|disk| counterpart(device, disk)).collect()
}

/// What `device` is on another path to its `disk`, which may not show the partition.
pub fn counterpart(device: &Sysfs, disk: Sysfs) -> Option<Sysfs> {
    let Some(start) = device.integer("start") else { return Some(disk) };
    disk.partitions().into_iter().find(|other| other.integer("start") == Some(start))
}

/// `footprint`, and the same bytes under each other path to its disks.
pub fn on_every_path(footprint: &Footprint) -> Footprint {
    let elsewhere = |region: &Region| {
        let Some(MediumId::Device(number)) = region.medium else { return Vec::new() };
        let others = other_disks(&Sysfs::of(number));
        let moved = |node: Node| Region {
            identity: node.identity(0),
            medium: Some(node.medium),
            ..region.clone()
        };
        others.iter().filter_map(Node::of).map(moved).collect()
    };
    let others = footprint.0.iter().flat_map(elsewhere);
    Footprint(footprint.0.iter().cloned().chain(others).collect())
}

/// Whether each member of `device` is a path to the same bytes.
pub fn is_multipath_map(device: &Sysfs) -> bool {
    let lines = device.text("dm/name").and(device.number()).map(sys::device_mapper::status);
    matches!(lines, Some(Ok(lines)) if matches!(&lines[..], [line] if line.kind == "multipath"))
}

/// Those of the `paths` that do not hold `expected` at `offset`. They are other disks after all.
/// One that cannot be read, as a path on standby, shows nothing.
pub fn holding_other_bytes(paths: Vec<Sysfs>, offset: u64, expected: &[u8]) -> Vec<Sysfs> {
    let differs = |path: &Sysfs| {
        let mut found = vec![0; expected.len()];
        let read = File::open(path.node()).and_then(|node| node.read_exact_at(&mut found, offset));
        read.is_ok() && found != expected
    };
    paths.into_iter().filter(differs).collect()
}
