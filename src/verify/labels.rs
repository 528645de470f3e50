//! The fixed places where volume managers keep their labels. A quick wipe leaves the spare ones,
//! which are too small for a sample to find by chance.

use std::iter;
use std::ops::Range;

use super::plan::union;
use super::{Geometry, Partitions, Plan, Run};
use crate::base::units::{GIB, MIB};

const KIB: u64 = 1024;
/// What is read at each single place.
const LABEL: u64 = 4 * KIB;
/// Ceph BlueStore's `bdev_label_positions`.
const CEPH: [u64; 5] = [0, GIB, 10 * GIB, 100 * GIB, 1000 * GIB];
/// Btrfs's superblocks, LUKS2's farthest second headers, and ZFS's first two lists.
const OTHERS: [u64; 7] = [64 * KIB, 64 * MIB, 256 * GIB, 2 * MIB, 4 * MIB, 16 * KIB, 272 * KIB];
/// Back from a volume's end: Linux RAID 1.0 and 0.90, and ZFS's last two lists.
const BEFORE_THE_END: [u64; 4] = [8 * KIB, 64 * KIB, 240 * KIB, 496 * KIB];
/// Where LVM's first volume starts, and a disk's first partition.
const USUAL_START: u64 = MIB;
const SPARE_GPT: u64 = 33 * 512;
/// Given a whole disk, ZFS keeps this much after its own partition.
const ZFS_RESERVE: u64 = 8 * MIB;

impl Plan {
    /// Adds the places of labels to a sample.
    pub fn with_labels(mut self, partitions: &Partitions) -> Self {
        if let Some(sample) = &mut self.sample {
            sample.labels = places(self.geometry, &partitions.ranges);
        }
        self
    }
}

/// Ascending runs that neither overlap nor touch. A sample reads the disk's own ends anyway.
fn places(geometry: Geometry, partitions: &[Range<u64>]) -> Vec<Run> {
    let disk = 0..geometry.bytes;
    let ends = partitions.iter().flat_map(|it| {
        let margin = MIB.min(it.end - it.start);
        [it.start..it.start + margin, it.end - margin..it.end]
    });
    let mut all = Vec::from_iter(ends);
    all.extend(partitions.iter().chain([&disk]).flat_map(counted_from_start));
    // The table may be gone. A last partition then ended where tools put it unasked.
    let usual_end = disk.end.saturating_sub(SPARE_GPT) / MIB * MIB;
    for end in [usual_end, usual_end.saturating_sub(ZFS_RESERVE)] {
        let starts = BEFORE_THE_END.iter().filter_map(|&back| end.checked_sub(back));
        all.extend(starts.map(|start| start..start + LABEL));
    }
    all.sort_by_key(|bytes| bytes.start);
    let size = u64::from(geometry.sector_size);
    // An erase may have left the disk smaller than its table said.
    let sectors = all.into_iter().map(|it| it.start / size..it.end.min(disk.end).div_ceil(size));
    union(sectors, iter::empty()).map(Run::from).collect()
}

/// The labels of a volume that fills `space`, or that begins at the usual start within it.
fn counted_from_start(space: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let offsets = CEPH.into_iter().chain(OTHERS).flat_map(|at| [at, USUAL_START + at]);
    let starts = offsets.map(|at| space.start.saturating_add(at));
    starts.filter(|&start| start < space.end).map(|start| start..space.end.min(start + LABEL))
}
