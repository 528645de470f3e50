//! A file's extent map, its dirty pages, its open-file-description locks and its leases.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<MapHeader>(b'f' as u32, 11);
const FLAG_SYNC: u32 = 0x1;
const EXTENT_ENCODED: u32 = 0x8;
const EXTENT_ENCRYPTED: u32 = 0x80;
const EXTENT_UNWRITTEN: u32 = 0x800;
const EXTENT_SHARED: u32 = 0x2000;
const BATCH: usize = 128;
/// The same on every architecture but Alpha and MIPS.
const SYS_CACHESTAT: libc::c_long = 451;
/// From asm-generic/fcntl.h. The libc crate lacks it.
const F_SETSIG: libc::c_int = 10;

/// `struct fiemap` of linux/fiemap.h, without its trailing array.
#[repr(C)]
#[derive(Default)]
struct MapHeader {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
}

/// `struct fiemap_extent`: a run of a file that occupies storage.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct MappedExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
struct Map {
    header: MapHeader,
    extents: [MappedExtent; BATCH],
}

const _: () = assert!(size_of::<MapHeader>() == 32 && size_of::<MappedExtent>() == 56);

impl MappedExtent {
    pub fn range(&self) -> Range<u64> {
        self.logical..self.logical.saturating_add(self.length)
    }

    pub fn physical_start(&self) -> u64 {
        self.physical
    }

    /// Encryption counts as an encoding too.
    pub fn is_compressed(&self) -> bool {
        self.flags & (EXTENT_ENCODED | EXTENT_ENCRYPTED) == EXTENT_ENCODED
    }

    /// It reads as zeros whatever its blocks hold.
    pub fn is_unwritten(&self) -> bool {
        self.flags & EXTENT_UNWRITTEN != 0
    }

    /// Another file or a snapshot uses the same blocks.
    pub fn is_shared(&self) -> bool {
        self.flags & EXTENT_SHARED != 0
    }
}

/// The first few extents that overlap `range`, in order; none if it is all hole. With `sync`,
/// dirty pages get their blocks first.
pub fn map_extents(file: &File, range: Range<u64>, sync: bool) -> io::Result<Vec<MappedExtent>> {
    let header = MapHeader {
        start: range.start,
        length: range.end - range.start,
        flags: if sync { FLAG_SYNC } else { 0 },
        capacity: BATCH as u32,
        ..MapHeader::default()
    };
    let mut map = Map { header, extents: [MappedExtent::default(); BATCH] };
    // SAFETY: `map` has the kernel's layout and room for the `capacity` extents it announces.
    if unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut map) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(map.extents.into_iter().take(map.header.mapped as usize).collect())
}

/// Whether any page of `range` is dirty or being written. Fails before Linux 6.5.
pub fn has_unsaved_pages(file: &File, range: &Range<u64>) -> io::Result<bool> {
    let (asked, mut pages) = ([range.start, range.end - range.start], [0u64; 5]);
    // SAFETY: cachestat(2) reads a struct of two 64-bit words and writes one of five.
    if unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &raw const asked, &raw mut pages, 0)
    } < 0
    {
        return Err(io::Error::last_os_error());
    }
    let [_cached, dirty, being_written, ..] = pages;
    Ok(dirty + being_written > 0)
}

#[derive(Clone, Copy)]
pub enum Lock {
    Shared,
    Exclusive,
}

/// The bytes that a lock covers.
#[derive(Clone, Copy)]
pub enum Span {
    Byte(u8),
    WholeFile,
}

/// Takes a lock that lasts until `file` closes, or fails with `WouldBlock`.
pub fn lock(file: &File, lock: Lock, span: Span) -> io::Result<()> {
    lock_call(file, libc::F_OFD_SETLK, Some(lock), span).map(drop)
}

pub fn unlock(file: &File, span: Span) -> io::Result<()> {
    lock_call(file, libc::F_OFD_SETLK, None, span).map(drop)
}

/// Whether someone else's lock stands in the way of this one.
pub fn lock_conflicts(file: &File, lock: Lock, span: Span) -> io::Result<bool> {
    Ok(lock_call(file, libc::F_OFD_GETLK, Some(lock), span)?.l_type
        != libc::F_UNLCK as libc::c_short)
}

/// Fails with `WouldBlock` if the file is open elsewhere, also in the kernel or in another
/// namespace: for writing or, with `Exclusive`, at all. Only its owner and root may ask.
pub fn check_not_open_elsewhere(file: &File, lock: Lock) -> io::Result<()> {
    let kind = match lock {
        Lock::Shared => libc::F_RDLCK,
        Lock::Exclusive => libc::F_WRLCK,
    };
    // An open during the lease sends a signal. SIGIO would end the process; SIGURG is ignored.
    let calls =
        [(F_SETSIG, libc::SIGURG), (libc::F_SETLEASE, kind), (libc::F_SETLEASE, libc::F_UNLCK)];
    for (call, argument) in calls {
        // SAFETY: each of these calls takes one integer.
        if unsafe { libc::fcntl(file.as_raw_fd(), call, argument) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

fn lock_call(
    file: &File,
    call: libc::c_int,
    lock: Option<Lock>,
    span: Span,
) -> io::Result<libc::flock> {
    // SAFETY: `flock` holds only integers, for which zero is valid.
    let mut request: libc::flock = unsafe { std::mem::zeroed() };
    request.l_type = match lock {
        Some(Lock::Shared) => libc::F_RDLCK,
        Some(Lock::Exclusive) => libc::F_WRLCK,
        None => libc::F_UNLCK,
    } as libc::c_short;
    if let Span::Byte(offset) = span {
        (request.l_start, request.l_len) = (offset.into(), 1);
    }
    // SAFETY: both lock calls take a pointer to one `flock`, which outlives the call.
    if unsafe { libc::fcntl(file.as_raw_fd(), call, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(request)
}
