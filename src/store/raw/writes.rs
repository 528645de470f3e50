//! What shows another program's write to a file or a block device, under any of its names.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::finding::{StorageLimit, Unseen};
use crate::store::WriteCount;
use crate::store::device::claim::{Claim, shown};
use crate::store::device::file_system::{FileSystem, Times};
use crate::store::device::sysfs::Sysfs;
use crate::store::device::{inquiry, paths};
use crate::store::footprint::{EVERYTHING, Region};

/// A little over the coarsest times that are trusted: whole seconds, on ext4 with small inodes.
const LONGEST_TICK: Duration = Duration::from_millis(1100);
/// A busy disk is still between two requests most of the time.
const COUNTING_TRIES: usize = 2000;
const NOT_COUNTED: &str = "the kernel does not count them (queue/iostats is 0)";

/// A count of the kernel's that only a write to the target raises.
enum Counter {
    Device(Sysfs),
    /// What goes through a whole disk's own node is not counted for the partition that it hits.
    OutsidePartitions(Sysfs),
}

/// Where writes to a target are looked for.
#[derive(Default)]
pub struct Watch<'a> {
    counters: Vec<Counter>,
    file: Option<&'a File>,
    /// The media whose writes are not seen, or cannot be told from a neighbour's.
    unwatched: Vec<String>,
}

impl<'a> Watch<'a> {
    pub fn of(claim: &'a Claim) -> Self {
        let mut watch = Self { file: claim.sole_file(), ..Self::default() };
        let paths_of_map = claim.sysfs.iter().filter(|it| paths::is_multipath_map(it));
        let targets =
            Vec::from_iter(paths_of_map.flat_map(Sysfs::members).chain(claim.sysfs.clone()));
        let mut partition: Option<(Sysfs, &Region, bool)> = None;
        for (node, region) in claim.nodes.iter().zip(&claim.footprint.0) {
            let Some(device) = node.sysfs() else {
                watch.note(&node.path, watch.file.is_some());
                continue;
            };
            let is_target = targets.contains(&device);
            let is_watched = watch.add(device.clone(), region, is_target);
            watch.note(&node.path, is_watched);
            let above = partition.take();
            for other in paths::other_disks(&device) {
                if let Some((above, region, is_target)) = &above
                    && let Some(same) = paths::counterpart(above, other.clone())
                {
                    watch.add(same, region, *is_target);
                }
                let is_watched = watch.add(other.clone(), region, is_target);
                watch.note(&other.node(), is_watched);
            }
            partition = device.is_partition().then_some((device, region, is_target));
        }
        watch
    }

    fn note(&mut self, path: &Path, is_watched: bool) {
        let name = shown(path);
        if !is_watched && !self.unwatched.contains(&name) {
            self.unwatched.push(name);
        }
    }

    /// Says whether every write to `device` will show.
    fn add(&mut self, device: Sysfs, region: &Region, is_target: bool) -> bool {
        let is_all = region.at.is_some()
            && (region.range == EVERYTHING || region.range == (0..device.size_bytes()));
        let is_its_disk = |last: &Counter| match last {
            Counter::Device(upper) => upper.is_partition() && upper.disk() == device,
            Counter::OutsidePartitions(_) => false,
        };
        let is_counted = device.disk().flag("queue/iostats") != Some(false);
        // Before Linux 6.4, a mapped device counts whatever that flag says.
        if !is_counted && device.disk().members().is_empty() {
            return false;
        }
        if is_target || is_all {
            self.counters.push(Counter::Device(device));
        } else if self.counters.last().is_some_and(is_its_disk) {
            self.counters.push(Counter::OutsidePartitions(device));
        } else {
            return false;
        }
        is_counted
    }

    /// The caller has had the caches written out.
    pub fn count(&self) -> io::Result<WriteCount> {
        let sectors = self.counters.iter().try_fold(0_u64, |sum, counter| {
            counter.sectors().map(|sectors| sum.wrapping_add(sectors))
        })?;
        let Some(file) = self.file else {
            return Ok(match self.counters.is_empty() {
                true => WriteCount::Unobservable(StorageLimit::WritesUnseen(NOT_COUNTED).into()),
                false => WriteCount::Counted { sectors, file_times: None },
            });
        };
        let stat = file.metadata()?;
        let file_times = stamp(&stat);
        if FileSystem::of(file).times == Times::Untrusted {
            return Ok(WriteCount::Partial { sectors, file_times });
        }
        outwait_tick(&stat);
        Ok(match self.counters.is_empty() {
            true => WriteCount::FileTimes(file_times),
            false => WriteCount::Counted { sectors, file_times: Some(file_times) },
        })
    }

    /// The writes that [`Self::count`] misses.
    pub fn limits(self) -> impl Iterator<Item = StorageLimit> {
        let of_file = self.file.map(FileSystem::of).and_then(|system| match system.times {
            Times::AllWrites => None,
            Times::UnmappedWrites => Some(Unseen::Mapped(system.name)),
            Times::Untrusted => Some(Unseen::TimesUntrusted(system.name)),
        });
        let through = (!self.unwatched.is_empty()).then_some(self.unwatched);
        of_file.into_iter().chain(through.map(Unseen::Through)).map(StorageLimit::SomeWritesUnseen)
    }
}

impl Counter {
    fn sectors(&self) -> io::Result<u64> {
        let disk = match self {
            Self::Device(device) => return sectors_of(device),
            Self::OutsidePartitions(disk) => disk,
        };
        let partitions = inquiry::checked(|| disk.partitions())?;
        // The counts are of one moment only if the disk's, which holds all, stood still meanwhile.
        for _ in 0..COUNTING_TRIES {
            let all = sectors_of(disk)?;
            let inside = || partitions.iter().map(sectors_of).sum::<io::Result<u64>>();
            let first = inside()?;
            if (inside()?, sectors_of(disk)?) == (first, all) {
                return Ok(all.wrapping_sub(first));
            }
        }
        Err(io::Error::other(format!("{} is too busy to be counted", shown(&disk.node()))))
    }
}

fn sectors_of(device: &Sysfs) -> io::Result<u64> {
    inquiry::checked(|| device.sectors_changed())?.ok_or_else(|| {
        io::Error::other(format!("the kernel has no count for {}", shown(&device.node())))
    })
}

/// A file's size and times. Checkpoints store it.
pub fn stamp(stat: &Metadata) -> String {
    let (changed, modified) = (stat.ctime(), stat.mtime());
    let (changed_ns, modified_ns) = (stat.ctime_nsec(), stat.mtime_nsec());
    format!("{} {changed}.{changed_ns:09} {modified}.{modified_ns:09}", stat.len())
}

/// A write in the same tick as the last change would leave the file's times as they are.
fn outwait_tick(stat: &Metadata) {
    let is_in_tick = || {
        let now = clock_gettime(ClockId::RealtimeCoarse);
        let has_whole_seconds = stat.ctime_nsec() == 0;
        now.tv_sec == stat.ctime() && (has_whole_seconds || now.tv_nsec <= stat.ctime_nsec())
    };
    let began = Instant::now();
    while is_in_tick() && began.elapsed() < LONGEST_TICK {
        std::thread::sleep(Duration::from_millis(1));
    }
}
