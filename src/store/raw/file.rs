//! A raw file or a block device.

use std::fs::File;
use std::io;
use std::num::NonZero;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, SeekFrom, fadvise, fallocate, seek};
use rustix::io::Errno;

use super::allocation::{Allocation, Runs};
use super::direct::Direct;
use super::no_wait::NoWait;
use super::relocation::Relocation;
use super::unreached;
use super::writes::Watch;
use crate::base::IoFault;
use crate::finding::{DeviceLimit, Limit, StorageLimit};
use crate::store::blocks::{self, EXTENT_BATCH, FlushGuard, check_range, span};
use crate::store::device::claim::Claim;
use crate::store::device::file_system::{FileSystem, Placement};
use crate::store::device::{self, caches, inquiry, partitions};
use crate::store::image::container;
use crate::store::overwrite::Overwrite;
use crate::store::{
    Access, Blocks, Contents, DiskFile, Extent, Leftovers, Origin, OverwriteLog, Progress, Purpose,
    Store, Sysfs, WriteCount, Zeroing,
};
use crate::sys::AlignedBuffer;

const WRITES_IN_FLIGHT: u64 = 8;
/// The largest offset that a file can have.
const END_OF_ANY_FILE: u64 = i64::MAX as u64;

/// [`Blocks::read_at`] or [`Blocks::read_back`].
pub type Read = fn(&Raw, &mut [u8], u64) -> io::Result<()>;

pub struct Raw {
    claim: Claim,
    origin: Origin,
    /// Changes only for a container, by our own hand.
    size: AtomicU64,
    writable: bool,
    /// A device under erase gets no cached writes. A bad sector would take its page's other
    /// sectors with it, and show only as a failed flush.
    writes_through: bool,
    /// A write blocker may fail a flush, and there is nothing of ours to flush.
    never_flushes: bool,
    /// Changes when a device's medium does.
    disk_sequence: Option<String>,
    direct: Option<Direct>,
    /// The file system, if its cache may answer even a direct read.
    caching_system: Option<&'static str>,
    /// On tmpfs the page cache is the medium.
    in_memory: bool,
    allocation: Allocation,
    flushes: FlushGuard,
    overwrite_log: OverwriteLog,
    no_wait: NoWait,
    /// A cache that direct I/O does not bypass may hold pages that never came from the medium.
    cache_suspect: AtomicBool,
    evicting: Mutex<()>,
    /// Limits that were found when it was opened.
    pub remarks: Vec<Limit>,
}

impl Raw {
    pub fn new(claim: Claim, access: Access) -> io::Result<Self> {
        let writable = access.writes();
        let is_file = claim.sysfs.is_none();
        let system = is_file.then(|| FileSystem::of(&claim.file));
        let in_memory = system.is_some_and(|it| it.placement == Placement::InMemory);
        let origin = device::origin(&claim)?;
        let size = reachable_bytes(&claim, &origin)?;
        let tail = seek(&claim.file, SeekFrom::End(0))?.saturating_sub(size);
        Ok(Self {
            origin,
            size: size.into(),
            writable,
            writes_through: access == Access::Erase && !is_file,
            never_flushes: access == Access::Evidence && !is_file,
            disk_sequence: disk_sequence(&claim)?,
            direct: if in_memory || claim.needs_sole_handle {
                None
            } else {
                Direct::open(&claim, writable)?
            },
            caching_system: system.filter(|it| !it.reads_directly).map(|it| it.name),
            in_memory,
            allocation: match is_file {
                true => Allocation::of_file(&claim.file),
                false => Allocation::Unknown,
            },
            flushes: FlushGuard::default(),
            overwrite_log: OverwriteLog::default(),
            no_wait: NoWait::default(),
            cache_suspect: AtomicBool::new(true),
            evicting: Mutex::new(()),
            remarks: Vec::from_iter(
                (tail > 0 && !is_file).then(|| StorageLimit::PartialSector(tail).into()),
            ),
            claim,
        })
    }

    /// Why a read-back may not come from the medium, or may miss another program's write.
    pub fn limits_of_reading(&self) -> impl Iterator<Item = StorageLimit> {
        let cached = match self.direct {
            None => (!self.in_memory).then_some(StorageLimit::NoDirectIo),
            Some(_) => self.caching_system.map(StorageLimit::DirectIoUntrusted),
        };
        cached.into_iter().chain(Watch::of(&self.claim).limits())
    }

    /// Whether its file system is believed about holes.
    pub fn knows_holes(&self) -> bool {
        !matches!(self.allocation, Allocation::Unknown)
    }

    pub fn is_scsi(&self) -> bool {
        self.claim.sysfs.as_ref().is_some_and(|device| device.is_scsi())
    }

    pub fn set_len(&self, length: u64) -> io::Result<()> {
        self.file().set_len(length)?;
        self.size.store(length, SeqCst);
        self.allocation.forget();
        Ok(())
    }

    /// A write that may end past the end of the file.
    pub fn write_growing(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let end = span(offset, data).end;
        if end <= self.size() {
            return self.write_at(data, offset);
        }
        blocks::check_writable(self.writable)?;
        self.check_size()?;
        let written = self.file().write_all_at(data, offset);
        // A write that fails can still have made the file longer.
        self.size.fetch_max(seek(self.file(), SeekFrom::End(0))?, SeqCst);
        self.cache_suspect.store(true, SeqCst);
        written
    }

    pub fn origin_mut(&mut self) -> &mut Origin {
        &mut self.origin
    }

    /// Takes the file's present length for its size, after a program of ours has changed it.
    pub fn adopt_size(&self) -> io::Result<()> {
        self.size.store(seek(self.file(), SeekFrom::End(0))?, SeqCst);
        self.allocation.forget();
        Ok(())
    }

    pub fn file(&self) -> &File {
        &self.claim.file
    }

    /// Runs a change to `range`.
    fn change(&self, range: &Range<u64>, run: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        check_range(range, self.size())?;
        blocks::check_writable(self.writable)?;
        let result = if range.is_empty() { Ok(()) } else { run() };
        if !self.cache_suspect.load(SeqCst) {
            self.cache_suspect.store(true, SeqCst);
        }
        result
    }

    /// Empties the cache of each file that read-backs cannot bypass.
    fn evict(&self) -> io::Result<()> {
        let _alone = self.evicting.lock();
        if self.cache_suspect.load(SeqCst) {
            // A failure is final, and every run reports it from a flush of its own.
            let _ = self.flush();
            for cached in &self.claim.mapped {
                fadvise(cached, 0, None, Advice::DontNeed)?;
            }
            self.cache_suspect.store(false, SeqCst);
        }
        Ok(())
    }

    /// `false` if the medium cannot do it, at least not to this range.
    fn fallocate(&self, mode: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
        let mode = mode | FallocateFlags::KEEP_SIZE;
        let result = fallocate(self.file(), mode, range.start, range.end - range.start);
        self.allocation.forget();
        match result {
            Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS) => Ok(false),
            other => Ok(other.map(|()| true)?),
        }
    }

    fn zero_in_place(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        while !range.is_empty() {
            let extents = self.extents(range.clone(), EXTENT_BATCH)?;
            if how.fast_only && extents.iter().any(|extent| !extent.hole) {
                return Err(io::ErrorKind::Unsupported.into());
            }
            for Extent { range: run, hole } in extents {
                range.start = run.end;
                if hole && (!how.allocate || self.fallocate(FallocateFlags::empty(), &run)?) {
                    continue;
                }
                if how.fast_only {
                    return Err(io::ErrorKind::Unsupported.into());
                }
                match how.allocate || self.knows_holes() {
                    true => blocks::write_plain_zeros(self, run)?,
                    false => blocks::zero_data(self, run)?,
                }
            }
        }
        Ok(())
    }

    fn write_through(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let done =
            self.direct.as_ref().map_or(Ok(0), |direct| direct.write_prefix(data, offset))?;
        self.file().write_all_at(&data[done..], offset + done as u64)
    }

    fn overwrite_runs(
        &self,
        range: Range<u64>,
        contents: Contents,
        progress: Progress,
    ) -> io::Result<u64> {
        let runs = || -> Runs {
            match contents.skips_holes() {
                true => self.allocation.occupied(self.file(), range.clone(), true),
                false => Box::new(std::iter::once(Ok(range.clone()))),
            }
        };
        let mut total = 0;
        for (index, run) in (1..).zip(runs()) {
            total += run.map(|run| run.end - run.start)?;
            IoFault::unless_stopped(index % EXTENT_BATCH != 0 || progress(0, self.size()))?;
        }
        let write = &|data: &[u8], offset| {
            // A write past the end of a file that was cut short would hide that it was.
            self.check_size().and_then(|()| self.write_through(data, offset))
        };
        Overwrite {
            contents,
            total,
            in_flight: WRITES_IN_FLIGHT,
            progress,
            write,
            log: &self.overwrite_log,
        }
        .run_in_sectors(self.origin.sector_size, runs())?;
        self.flush().map(|()| total).map_err(IoFault::of_last_flush)
    }

    /// Blocks preallocated past the end can only be reached by making the file longer for a
    /// moment. Cutting it back frees them, so that waits until they all hold zeros.
    fn overwrite_past_end(&self) -> io::Result<()> {
        if matches!(self.allocation, Allocation::Mapped(_)) {
            let length = seek(self.file(), SeekFrom::End(0))?;
            if length != self.size() {
                return Err(blocks::resized(self.size(), length));
            }
            let block = rustix::fs::fstatvfs(self.file())?.f_frsize.clamp(1, 4096);
            let past_end = self.size().next_multiple_of(block)..END_OF_ANY_FILE;
            if self.overwrite_runs(past_end, Contents::Zeros, &|_, _| true)? > 0 {
                self.file().set_len(self.size())?;
                self.flush()?;
            }
        }
        Ok(())
    }

    /// Past the end of a file that shrank, everything would look like a hole.
    fn check_size(&self) -> io::Result<()> {
        let expected = self.size();
        match seek(self.file(), SeekFrom::End(0))? {
            now if now < expected => Err(blocks::resized(expected, now)),
            _ => Ok(()),
        }
    }
}

/// A device may end in part of a sector, which the kernel neither reads nor writes.
fn reachable_bytes(claim: &Claim, origin: &Origin) -> io::Result<u64> {
    let unit = if claim.sysfs.is_some() { origin.sector_size.max(1).into() } else { 1 };
    Ok(seek(&claim.file, SeekFrom::End(0))? / unit * unit)
}

fn lost(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, why)
}

fn disk_sequence(claim: &Claim) -> io::Result<Option<String>> {
    inquiry::checked(|| claim.sysfs.as_ref()?.disk().text("diskseq"))
}

impl Blocks for Raw {
    fn size(&self) -> u64 {
        self.size.load(SeqCst)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size())?;
        self.file().read_exact_at(buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size())?;
        // A loop device answers even direct reads from its backing file's cache.
        if !self.claim.mapped.is_empty() {
            self.evict()?;
        }
        if !self.in_memory && (self.direct.is_none() || self.caching_system.is_some()) {
            self.evict()?;
            fadvise(self.file(), 0, None, Advice::DontNeed)?;
        }
        match &self.direct {
            Some(direct) => direct.read(buffer, offset),
            None => self.file().read_exact_at(buffer, offset),
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.change(&span(offset, data), || {
            if !self.writes_through {
                return self.file().write_all_at(data, offset);
            }
            let mut aligned = AlignedBuffer::new(data.len());
            aligned.copy_from_slice(data);
            self.write_through(&aligned, offset)
        })
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self.in_memory {
            return self.read_at(buffer, offset);
        }
        check_range(&span(offset, buffer), self.size())?;
        self.no_wait.read(self.file(), buffer, offset)
    }

    /// Even with `RWF_NOWAIT`, a write waits while its file system is frozen.
    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if self.in_memory {
            self.write_at(data, offset)
        } else {
            Err(io::ErrorKind::WouldBlock.into())
        }
    }

    fn prefetch(&self, range: Range<u64>) {
        if let Some(length) = NonZero::new(range.end - range.start) {
            let _ = fadvise(self.file(), range.start, Some(length), Advice::WillNeed);
        }
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.change(&range, || {
            let mode = match how.allocate {
                true => FallocateFlags::ZERO_RANGE,
                false => FallocateFlags::PUNCH_HOLE,
            };
            // On a device the kernel may do ZERO_RANGE by writing the zeros itself.
            let too_slow = how.fast_only && how.allocate && self.claim.sysfs.is_some();
            if how.punch && !too_slow && self.fallocate(mode, &range)? {
                return Ok(());
            }
            self.zero_in_place(range.clone(), how)
        })
    }

    fn flush(&self) -> io::Result<()> {
        if self.never_flushes {
            return Ok(());
        }
        self.flushes.run(|| match rustix::fs::fdatasync(self.file()) {
            // Read-only file systems have nothing to sync, and some say so with an error.
            Err(Errno::INVAL | Errno::ROFS) if !self.writable => Ok(()),
            other => Ok(other?),
        })
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        check_range(&range, self.size())?;
        if range.is_empty() {
            return Ok(vec![Extent { range, hole: false }]);
        }
        let extents = self.allocation.extents(self.file(), range, limit)?;
        self.check_size().map(|()| extents)
    }
}

impl Store for Raw {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        self.change(&range, || {
            self.check_size()?;
            // A failure is final, so the flush after the overwrite reports it.
            let _ = self.flush();
            let relocation = Relocation::watch(self.file(), range.clone(), contents)?;
            let go_on = |done, total| relocation.has_room() && progress(done, total);
            let written = self.overwrite_runs(range.clone(), contents, &go_on);
            self.overwrite_log.note_move(relocation.has_moved());
            written.map_err(|error| relocation.lack_of_room().unwrap_or(error))?;
            if range.end == self.size() { self.overwrite_past_end() } else { Ok(()) }
        })
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    fn is_in_memory(&self) -> bool {
        self.in_memory
    }

    fn uses_page_cache(&self) -> bool {
        true
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        self.cache_suspect.store(true, SeqCst);
        self.device().map_or(Ok(()), |device| caches::drop_all(device, &self.claim.on_every_path))
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.drop_page_caches().and(self.flush())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        let own = self.claim.sysfs.iter().map(|disk| (disk, self.file()));
        let others = self.claim.other_paths.iter().map(|(disk, file)| (disk, file));
        own.chain(others)
            .map(|(disk, file)| partitions::reread(disk, file))
            .fold(Ok(()), Result::and)
    }

    fn reclaim(&self, range: Range<u64>) -> io::Result<()> {
        self.change(&range, || {
            // Dirty zeros over blocks that are then freed would never reach them.
            self.flush()?;
            // A punch that stops at a ragged end would leave the last block allocated.
            let to_the_end = range.end == self.size() && self.claim.sysfs.is_none();
            let end = if to_the_end { range.end.next_multiple_of(4096) } else { range.end };
            if !self.fallocate(FallocateFlags::PUNCH_HOLE, &(range.start..end))? {
                return Err(io::Error::new(io::ErrorKind::Unsupported, "it cannot free blocks"));
            }
            self.flush()
        })
    }

    fn limits(&self, purpose: Purpose) -> Vec<Limit> {
        let mut limits = unreached::of(&self.claim, purpose);
        limits.extend(self.limits_of_reading());
        limits.extend(self.device().and_then(|_| caches::out_of_reach(&self.claim.on_every_path)));
        // A device is not read when it is opened, since that may be by an onlooker.
        let as_raw =
            self.device().and_then(|_| container::Container::limit_of(self)).map(Limit::from);
        let takes_commands = |disk: Sysfs| disk.is_scsi() || disk.text("nsid").is_some();
        let on_drive = self.claim.sysfs.as_ref().filter(|device| takes_commands(device.disk()));
        let others =
            as_raw.into_iter().chain(on_drive.map(|_| DeviceLimit::UncountedWrites.into()));
        limits.into_iter().map(Limit::from).chain(others).chain(self.remarks.clone()).collect()
    }

    fn check_unchanged(&self) -> io::Result<()> {
        let now = reachable_bytes(&self.claim, &self.origin)?;
        if now != self.size() {
            return Err(blocks::resized(self.size(), now));
        }
        if disk_sequence(&self.claim)? != self.disk_sequence {
            return Err(lost("it was replaced".into()));
        }
        if let Some(change) = self.claim.change()? {
            return Err(lost(format!("it {change}")));
        }
        if self.file().metadata()?.nlink() == 0 {
            return Err(lost("it was deleted".into()));
        }
        Ok(())
    }

    fn device(&self) -> Option<&File> {
        self.claim.sysfs.as_ref().map(|_| self.file())
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        self.drop_page_caches()?;
        inquiry::checked(|| Watch::of(&self.claim))?.count()
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

    fn stop_waiting(&self) {}

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }
}
