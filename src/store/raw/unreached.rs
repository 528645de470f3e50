//! What an overwrite from the host cannot reach.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use super::allocation::Allocation;
use super::old_blocks::{self, Extents, WHOLE_FILE};
use crate::base::units;
use crate::finding::{Beyond, HostAction, StorageLimit, Unseen};
use crate::store::Purpose;
use crate::store::device::claim::{Claim, shown};
use crate::store::device::file_system::{FileSystem, Placement};
use crate::store::device::identity;
use crate::store::device::sysfs::Sysfs;

/// Disks whose storage belongs to a host or a server.
const VIRTUAL: [&str; 7] = ["vd", "xvd", "nbd", "rbd", "drbd", "zd", "ublk"];

pub fn of(claim: &Claim, purpose: Purpose) -> Vec<StorageLimit> {
    let action = match purpose {
        Purpose::ReadBack => HostAction::ReadBack,
        Purpose::Erase => HostAction::Overwrite,
    };
    let Some(device) = &claim.sysfs else { return of_file(&claim.file, action) };
    let mut limits = vec![of_disk(&device.disk(), action)];
    if device.is_partition() {
        limits.push(StorageLimit::OnePartition { disk: shown(&device.disk().node()) });
    }
    let is_virtual = |disk: Sysfs| VIRTUAL.iter().any(|prefix| disk.name().starts_with(prefix));
    if claim.nodes.iter().filter_map(|node| node.sysfs()).any(is_virtual) {
        limits.push(StorageLimit::SomeWritesUnseen(Unseen::Elsewhere));
    }
    let devices = claim.nodes.iter().filter_map(|node| node.sysfs());
    limits.extend(devices.filter_map(|device| old_blocks::of_device(&device)));
    if !claim.unopened.is_empty() {
        limits.push(StorageLimit::BackingNotOpened(claim.unopened.clone()));
    }
    let files = claim.mapped.iter().filter(|file| file.metadata().is_ok_and(|m| m.is_file()));
    for limit in files.flat_map(|file| of_file(file, action)) {
        if !limits.contains(&limit) {
            limits.push(limit);
        }
    }
    limits
}

fn of_file(file: &File, action: HostAction) -> Vec<StorageLimit> {
    let FileSystem { name, placement, .. } = FileSystem::of(file);
    let mut limits = vec![StorageLimit::FreedBlocks(action)];
    limits.extend(match placement {
        Placement::InMemory => return vec![StorageLimit::InMemory(action)],
        Placement::InPlace | Placement::CopyOnWrite => None,
        Placement::Network | Placement::Indirect => Some(StorageLimit::IndirectFileSystem(name)),
    });
    limits.extend(old_blocks::of_file(file));
    limits.extend(match action {
        HostAction::Overwrite => of_unmapped_holes(file),
        HostAction::ReadBack => of_unwritten_extents(file),
    });
    limits
}

fn of_unmapped_holes(file: &File) -> Option<StorageLimit> {
    let stat = file.metadata().ok()?;
    let holes = stat.len().saturating_sub(stat.blocks() * 512);
    (holes >= units::MIB && matches!(Allocation::of_file(file), Allocation::Unknown))
        .then_some(StorageLimit::HolesFilled(holes))
}

/// A map that cannot be had is among the limits of [`old_blocks`].
fn of_unwritten_extents(file: &File) -> Option<StorageLimit> {
    let Extents { unwritten, .. } = Extents::of(file, WHOLE_FILE).ok()?;
    (unwritten > 0).then_some(StorageLimit::UnwrittenExtents(unwritten))
}

fn of_disk(disk: &Sysfs, action: HostAction) -> StorageLimit {
    if let Some(path) = disk.backing_path() {
        return StorageLimit::LoopMapping { file: shown(&path), action };
    }
    let name = disk.name();
    let is = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    let missed = if is(&["nvme"]) {
        Beyond::Namespace
    } else if is(&["dm-", "md", "bcache"]) {
        Beyond::Stacked
    } else if is(&VIRTUAL) {
        Beyond::Virtual
    } else {
        match identity::rotational(disk) {
            Some(false) => Beyond::Flash,
            Some(true) => Beyond::Spinning,
            None => Beyond::Unknown,
        }
    };
    match action {
        HostAction::ReadBack => StorageLimit::BeyondReadBack(missed),
        HostAction::Overwrite => StorageLimit::BeyondOverwrite(missed),
    }
}
