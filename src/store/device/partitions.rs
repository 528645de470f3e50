//! The kernel's view of a disk's partitions.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::inquiry;
use super::sysfs::{self, Sysfs};
use crate::sys;

/// The most that the kernel shows of an extended partition: one sector, or 1 KiB.
const LARGEST_STUB: u64 = 4096;
const EXTENDED_TYPES: [u8; 3] = [0x05, 0x0F, 0x85];
const MBR_ENTRIES: std::ops::Range<usize> = 446..510;

/// Whether `device` is the stub that stands for an MBR extended partition. A tiny partition whose
/// table cannot be read counts as one.
pub fn is_extended(device: &Sysfs) -> bool {
    let Some(start) = device.integer("start").filter(|_| device.size_bytes() <= LARGEST_STUB)
    else {
        return false;
    };
    let disk = device.disk();
    let mut mbr = [0; 512];
    if File::open(disk.node()).and_then(|node| node.read_exact_at(&mut mbr, 0)).is_err() {
        return true;
    }
    let sector = disk.integer("queue/logical_block_size").unwrap_or(sysfs::UNIT);
    mbr[MBR_ENTRIES].as_chunks::<16>().0.iter().any(|entry| {
        let first = u32::from_le_bytes([entry[8], entry[9], entry[10], entry[11]]);
        EXTENDED_TYPES.contains(&entry[4]) && u64::from(first) * sector == start * sysfs::UNIT
    })
}

/// Has the kernel read the partition table of an erased `disk` again.
pub fn reread(disk: &Sysfs, file: &File) -> io::Result<()> {
    // Without partitions there is nothing to forget, and a sick disk is spared the read.
    if inquiry::checked(|| disk.partitions())?.is_empty() {
        return Ok(());
    }
    match sys::block::reread_partitions(file) {
        // This device's partitions were added by hand, and so must go by hand.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let numbers = disk.partitions().into_iter().filter_map(|it| it.integer("partition"));
            numbers
                .map(|number| sys::block::delete_partition(file, number as i32))
                .fold(Ok(()), Result::and)
        }
        other => other,
    }
}
