//! What an overwrite from the host cannot reach.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use super::allocation::mapped;
use crate::base::units;
use crate::finding::{Beyond, HostAction, StorageLimit};
use crate::store::Purpose;
use crate::store::device::claim::{Claim, shown};
use crate::store::device::sysfs::Sysfs;
use crate::sys::file::{MappedExtent, map_extents};

/// Magic numbers from statfs(2), and from the file systems that it does not list.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58F6];
const COPY_ON_WRITE: [(u32, &str); 5] = [
    (0x9123_683E, "Btrfs"),
    (0x2FC1_2FC1, "ZFS"),
    (0xCA45_1A4E, "bcachefs"),
    (0xF2F5_2010, "F2FS"),
    (0x3434, "NILFS"),
];
const INDIRECT: [(u32, &str); 7] = [
    (0x6969, "NFS"),
    (0xFF53_4D42, "SMB"),
    (0xFE53_4D42, "SMB"),
    (0x00C3_6400, "Ceph"),
    (0x0102_1997, "9P"),
    (0x6573_5546, "FUSE"),
    (0x794C_7630, "overlayfs"),
];

fn file_system(file: &File) -> u32 {
    rustix::fs::fstatfs(file).map_or(0, |stat| stat.f_type as u32)
}

pub fn is_in_memory(file: &File) -> bool {
    IN_MEMORY.contains(&file_system(file))
}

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
    let backing = claim.backing.iter().filter(|file| file.metadata().is_ok_and(|m| m.is_file()));
    limits.extend(backing.flat_map(|file| of_file(file, action)));
    limits
}

fn of_file(file: &File, action: HostAction) -> Vec<StorageLimit> {
    if is_in_memory(file) {
        return vec![StorageLimit::InMemory(action)];
    }
    let magic = file_system(file);
    let named = |list: &[(u32, &'static str)]| list.iter().find(|fs| fs.0 == magic).map(|fs| fs.1);
    let mut limits = vec![StorageLimit::FreedBlocks(action)];
    limits.extend(named(&COPY_ON_WRITE).map(StorageLimit::CopyOnWrite));
    limits.extend(named(&INDIRECT).map(StorageLimit::IndirectFileSystem));
    limits.extend(of_extents(file, action));
    limits.extend(of_unmapped_holes(file).filter(|_| action == HostAction::Overwrite));
    limits
}

fn of_unmapped_holes(file: &File) -> Option<StorageLimit> {
    let stat = file.metadata().ok()?;
    let holes = stat.len().saturating_sub(stat.blocks() * 512);
    (holes >= units::MIB && map_extents(file, 0..1, false).is_err())
        .then_some(StorageLimit::HolesFilled(holes))
}

fn of_extents(file: &File, action: HostAction) -> impl Iterator<Item = StorageLimit> {
    let (mut shared, mut unwritten) = (0, 0);
    let length = |extent: &MappedExtent| extent.range().end - extent.range().start;
    for extent in mapped(file, 0..i64::MAX as u64, true).map_while(Result::ok) {
        shared += if extent.is_shared() { length(&extent) } else { 0 };
        unwritten += if extent.is_unwritten() { length(&extent) } else { 0 };
    }
    let shared = (shared > 0).then_some(StorageLimit::SharedExtents(shared));
    let is_unseen = unwritten > 0 && action == HostAction::ReadBack;
    shared.into_iter().chain(is_unseen.then_some(StorageLimit::UnwrittenExtents(unwritten)))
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
    } else if is(&["vd", "xvd", "nbd", "rbd", "drbd", "zd", "ublk"]) {
        Beyond::Virtual
    } else if is(&["mmcblk"]) || disk.flag("queue/rotational") == Some(false) {
        Beyond::Flash
    } else {
        Beyond::Spinning
    };
    match action {
        HostAction::ReadBack => StorageLimit::BeyondReadBack(missed),
        HostAction::Overwrite => StorageLimit::BeyondOverwrite(missed),
    }
}
