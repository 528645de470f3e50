//! What an overwrite from the host cannot reach, as sentences for plans and reports.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use super::allocation::mapped;
use crate::base::units;
use crate::store::Purpose;
use crate::store::device::claim::{Claim, shown};
use crate::store::device::sysfs::Sysfs;
use crate::sys::file::{MappedExtent, map_extents};

pub const NO_DIRECT_IO: &str = "This file system has no direct I/O, so the file was synced and \
    its cached pages were dropped before each read-back instead.";

const FREED_BLOCKS: &str = "reaches the blocks that the image holds now, not blocks \
    it gave up earlier (by trim, truncation or a move), nor snapshots, backups or copies of it, \
    nor what the host's own disk has remapped.";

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

pub fn of(claim: &Claim, purpose: Purpose) -> Vec<String> {
    let Some(device) = &claim.sysfs else { return of_file(&claim.file, purpose) };
    let mut limits = vec![of_disk(&device.disk(), purpose)];
    if device.is_partition() {
        let disk = shown(&device.disk().node());
        limits.push(format!("This is one partition: the rest of {disk} is out of scope."));
    }
    let backing = claim.backing.iter().filter(|file| file.metadata().is_ok_and(|m| m.is_file()));
    limits.extend(backing.flat_map(|file| of_file(file, purpose)));
    limits
}

/// The record of a read-back must not speak of an overwrite that never happened.
fn action(purpose: Purpose) -> &'static str {
    if purpose == Purpose::ReadBack { "A read-back" } else { "An overwrite" }
}

fn of_file(file: &File, purpose: Purpose) -> Vec<String> {
    if is_in_memory(file) {
        return vec![format!(
            "The image is in memory (tmpfs). {} does not reach pages that it gave up earlier, \
             nor copies of them in swap.",
            action(purpose)
        )];
    }
    let magic = file_system(file);
    let named = |list: &[(u32, &'static str)]| list.iter().find(|fs| fs.0 == magic).map(|fs| fs.1);
    let mut limits = vec![format!("{} {FREED_BLOCKS}", action(purpose))];
    limits.extend(named(&COPY_ON_WRITE).map(|name| {
        format!(
            "The image is on {name}, a copy-on-write file system: each write goes to new \
             blocks, and the old data can stay on the host's disk."
        )
    }));
    limits.extend(named(&INDIRECT).map(|name| {
        format!(
            "The image is on {name}: what lies behind that decides where writes go and where \
             reads come from, and it may keep the old data."
        )
    }));
    limits.extend(of_extents(file, purpose));
    limits.extend(of_unmapped_holes(file).filter(|_| purpose == Purpose::Erase));
    limits
}

fn of_unmapped_holes(file: &File) -> Option<String> {
    let stat = file.metadata().ok()?;
    let holes = stat.len().saturating_sub(stat.blocks() * 512);
    (holes >= units::MIB && map_extents(file, 0..1, false).is_err()).then(|| {
        format!(
            "This file system does not say where the image's holes are, so the overwrite fills \
             them. The image may grow by {}.",
            units::bytes(holes)
        )
    })
}

fn of_extents(file: &File, purpose: Purpose) -> impl Iterator<Item = String> {
    let (mut shared, mut unwritten) = (0, 0);
    let length = |extent: &MappedExtent| extent.range().end - extent.range().start;
    for extent in mapped(file, 0..i64::MAX as u64, true).map_while(Result::ok) {
        shared += if extent.is_shared() { length(&extent) } else { 0 };
        unwritten += if extent.is_unwritten() { length(&extent) } else { 0 };
    }
    let shared = (shared > 0).then(|| {
        format!(
            "{} of the image is in extents shared with a reflink copy or a snapshot, which keeps \
             its data whatever is written to the image.",
            units::bytes(shared)
        )
    });
    let unwritten = (unwritten > 0 && purpose == Purpose::ReadBack).then(|| {
        format!(
            "{} of the image is in unwritten extents, which read as zeros whatever their blocks \
             hold. A read-back cannot see into them; an erase fills them.",
            units::bytes(unwritten)
        )
    });
    shared.into_iter().chain(unwritten)
}

fn of_disk(disk: &Sysfs, purpose: Purpose) -> String {
    if let Some(path) = disk.backing_path() {
        let holes = match purpose {
            Purpose::ReadBack => "",
            _ => ", and an overwrite fills the file's holes",
        };
        return format!(
            "This loop device maps {}. Bytes of that file outside the mapping are out of \
             scope{holes}.",
            shown(&path)
        );
    }
    let name = disk.name();
    let is = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    let missed = if is(&["nvme"]) {
        "spare and retired flash, or other namespaces; NVMe Sanitize does"
    } else if is(&["dm-", "md", "bcache"]) {
        "the rest of the devices underneath: metadata, snapshots, caches, spare members and \
         extents that were moved or freed"
    } else if is(&["vd", "xvd", "nbd", "rbd", "drbd", "zd", "ublk"]) {
        "snapshots, replicas or freed blocks of the storage behind this virtual disk"
    } else if is(&["mmcblk"]) || disk.flag("queue/rotational") == Some(false) {
        "spare and retired flash, or areas that the device hides"
    } else {
        "reallocated sectors, areas that the drive hides, or a controller's caches and copies"
    };
    if purpose == Purpose::ReadBack {
        return format!("A read-back of this device does not reach {missed}.");
    }
    format!("An erase of this device is an overwrite by the host. It does not reach {missed}.")
}

pub fn partial_sector(bytes: u64) -> String {
    format!(
        "The device ends in {bytes} bytes that fill no sector. Nothing can read or write them \
         through it, so they are out of scope. To reach them, erase what lies beneath the device."
    )
}
