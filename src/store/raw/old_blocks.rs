//! Finds out where an overwrite is known to land elsewhere than on the old data.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{IFlags, ioctl_getflags};
use xxhash_rust::xxh3::Xxh3;

use super::allocation::mapped;
use crate::base::text::printable;
use crate::finding::StorageLimit;
use crate::store::device::file_system::{FileSystem, Placement, upper_layer};
use crate::store::device::sysfs::Sysfs;
use crate::store::device::{MediumId, inquiry};
use crate::sys::{device_mapper, overlay};

pub const WHOLE_FILE: Range<u64> = 0..i64::MAX as u64;
const MAX_DEPTH: u32 = 16;

/// How many bytes of a file lie in each sort of extent.
#[derive(Default)]
pub struct Extents {
    pub allocated: u64,
    pub shared: u64,
    pub compressed: u64,
    pub unwritten: u64,
}

impl Extents {
    /// Without a map, all of the file's blocks are plain ones.
    pub fn of(file: &File, range: Range<u64>) -> io::Result<Self> {
        let mut sums = Self::default();
        for extent in mapped(file, range.clone(), true) {
            let extent = match extent {
                Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                    let allocated = (file.metadata()?.blocks() * 512).min(range.end - range.start);
                    return Ok(Self { allocated, ..sums });
                }
                other => other?,
            };
            let Range { start, end } = extent.range();
            let length = end.min(range.end).saturating_sub(start.max(range.start));
            sums.allocated += length;
            sums.shared += if extent.is_shared() { length } else { 0 };
            sums.compressed += if extent.is_compressed() { length } else { 0 };
            sums.unwritten += if extent.is_unwritten() { length } else { 0 };
        }
        Ok(sums)
    }

    /// The most that an overwrite of these extents takes in new blocks. It keeps at least `shared`.
    pub fn new_bytes(&self, file: &File) -> u64 {
        match copies_on_write(file, upper_layer(file).as_ref().unwrap_or(file)) {
            true => self.allocated,
            false => self.shared + self.compressed,
        }
    }
}

/// Btrfs and bcachefs write in place to a file that was made with `chattr +C`.
fn copies_on_write(file: &File, host: &File) -> bool {
    FileSystem::of(host).placement == Placement::CopyOnWrite && !has_flag(file, IFlags::NOCOW)
}

fn has_flag(file: &File, flag: IFlags) -> bool {
    ioctl_getflags(file).is_ok_and(|flags| flags.contains(flag))
}

/// Each reason why the old data of `file` outlasts an overwrite.
pub fn of_file(file: &File) -> Vec<StorageLimit> {
    of_file_at(file, 0)
}

/// The same for a block device, without the files that it maps.
pub fn of_device(device: &Sysfs) -> Option<StorageLimit> {
    let disk = device.disk();
    let kinds =
        disk.text("dm/name").and(disk.number()).and_then(|it| device_mapper::table(it).ok());
    let what = kinds.unwrap_or_default().iter().find_map(|line| match &*line.kind {
        "snapshot" | "snapshot-merge" => Some("a snapshot of another volume"),
        "snapshot-origin" => Some("a volume that has a snapshot"),
        // POOL ID ORIGIN
        "thin" if line.parameters.split_whitespace().count() > 2 => Some("a thin snapshot"),
        "clone" => Some("a clone of another device"),
        "vdo" => Some("a VDO volume"),
        _ => None,
    });
    let what = what.or(disk.name().starts_with("zd").then_some("a ZFS volume"))?;
    let name = printable(&disk.text("dm/name").unwrap_or_else(|| disk.name()));
    Some(StorageLimit::CopyingDevice { name, what })
}

fn of_file_at(file: &File, depth: u32) -> Vec<StorageLimit> {
    let upper = upper_layer(file);
    // Something on the file system that stores the file.
    let host = upper.as_ref().unwrap_or(file);
    let copying = StorageLimit::CopyOnWrite(FileSystem::of(host).name);
    let mut limits = Vec::from_iter(copies_on_write(file, host).then_some(copying));
    match Extents::of(file, WHOLE_FILE) {
        Ok(Extents { shared, compressed, .. }) => {
            limits.extend((shared > 0).then_some(StorageLimit::SharedExtents(shared)));
            limits.extend((compressed > 0).then_some(StorageLimit::CompressedExtents(compressed)));
        }
        Err(error) => limits.push(StorageLimit::ExtentsUnlisted(error.to_string())),
    }
    if FileSystem::of(file).is_overlay() {
        let answer = overlay::has_lower_file(file).ok();
        let lower = StorageLimit::LowerLayer { is_certain: answer.is_some() };
        limits.extend((answer != Some(false)).then_some(lower));
    }
    if let Ok(device) = host.metadata().map(|it| Sysfs::of(it.dev())) {
        limits.extend(journals_data(file, host, &device).then_some(StorageLimit::DataJournal));
        limits.extend(beneath(&device, depth));
    }
    limits
}

/// The file system on `device` may write in place, and the device not.
fn beneath(device: &Sysfs, depth: u32) -> Vec<StorageLimit> {
    if depth > MAX_DEPTH {
        return Vec::new();
    }
    let disk = device.disk();
    let mut limits = Vec::from_iter(of_device(&disk));
    limits.extend(disk.members().iter().flat_map(|member| beneath(member, depth + 1)));
    match (MediumId::behind(&disk), disk.backing_path()) {
        (Some(MediumId::Device(number)), _) => {
            limits.extend(beneath(&Sysfs::of(number), depth + 1))
        }
        (Some(medium), Some(path)) if MediumId::at(&path) == Some(medium) => {
            let file = inquiry::permitted(&path, File::open(&path));
            limits.extend(file.iter().flat_map(|file| of_file_at(file, depth + 1)));
        }
        _ => {}
    }
    limits
}

/// By `chattr +j`, or by a mount option. Only /proc/fs lists one that the superblock sets.
fn journals_data(file: &File, host: &File, device: &Sysfs) -> bool {
    let options = fs::read_to_string(format!("/proc/fs/ext4/{}/options", device.name()));
    options.is_ok_and(|options| options.lines().any(|option| option == "data=journal"))
        || FileSystem::of(host).is_ext() && has_flag(file, IFlags::JOURNALING)
}

/// A digest of where the bytes of `range` lie on the file system's device, however its extents
/// are cut.
pub fn placement(file: &File, range: Range<u64>) -> io::Result<u64> {
    let (mut digest, mut continuing) = (Xxh3::new(), None);
    for extent in mapped(file, range.clone(), true) {
        let extent = extent?;
        let Range { start, end } = extent.range();
        let shift = extent.physical_start().wrapping_sub(start);
        if continuing != Some((start, shift)) {
            digest.update([start.max(range.start), shift].map(u64::to_le_bytes).as_flattened());
        }
        continuing = Some((end, shift));
    }
    Ok(digest.digest())
}
