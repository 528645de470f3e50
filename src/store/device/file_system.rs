//! What each file system is known to keep to. Of one that is not listed, nothing is trusted.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, fstatvfs, statx};

use super::mounts::table;

#[derive(Clone, Copy)]
pub struct FileSystem {
    pub name: &'static str,
    pub placement: Placement,
    pub times: Times,
    pub map: Map,
    /// A read with `O_DIRECT` either bypasses the page cache, or `statx` says that it will not.
    pub reads_directly: bool,
}

/// Where a write goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    /// Over the old data, for all we know.
    InPlace,
    /// To the page cache, which is all the medium there is.
    InMemory,
    CopyOnWrite,
    /// To another machine, where `flock` becomes a byte lock on the whole file.
    Network,
    /// Wherever another program or file system puts it.
    Indirect,
}

/// Which writes change a file's times.
#[derive(Clone, Copy, PartialEq)]
pub enum Times {
    /// One through a memory mapping too, once the page has been written out.
    AllWrites,
    /// Pages are never written out, so a mapping's writes raise no fault.
    UnmappedWrites,
    Untrusted,
}

/// What tells a file's holes.
#[derive(Clone, Copy, PartialEq)]
pub enum Map {
    /// FIEMAP, which lists delayed allocations too.
    Extents,
    /// FIEMAP, where the file has no dirty pages.
    ExtentsOnceSaved,
    /// FIEMAP and `SEEK_DATA` together. Both go to the file beneath, which has the dirty pages.
    ExtentsAndSeek,
    Seek,
    Untrusted,
}

impl FileSystem {
    const UNKNOWN: Self = Self {
        name: "an unknown file system",
        placement: Placement::InPlace,
        times: Times::Untrusted,
        map: Map::Untrusted,
        reads_directly: false,
    };

    pub fn is_overlay(&self) -> bool {
        self.map == Map::ExtentsAndSeek
    }

    pub fn is_ext(&self) -> bool {
        self.map == Map::Extents
    }

    pub fn of(file: &File) -> Self {
        rustix::fs::fstatfs(file).map_or(Self::UNKNOWN, |stat| Self::with_magic(stat.f_type as u32))
    }

    /// The numbers are from statfs(2), and from the file systems that it does not list.
    fn with_magic(magic: u32) -> Self {
        use Placement::*;
        let untrusted = |name, placement| Self { name, placement, ..Self::UNKNOWN };
        let trusted = |name, placement, map| Self {
            name,
            placement,
            times: Times::AllWrites,
            map,
            reads_directly: true,
        };
        match magic {
            0xEF53 => trusted("ext4", InPlace, Map::Extents),
            0x5846_5342 => trusted("XFS", InPlace, Map::ExtentsOnceSaved),
            // It answers direct reads of compressed and inline extents from the page cache.
            0x9123_683E => Self {
                reads_directly: false,
                ..trusted("Btrfs", CopyOnWrite, Map::ExtentsOnceSaved)
            },
            0x0102_1994 | 0x8584_58F6 => Self {
                times: Times::UnmappedWrites,
                map: Map::Seek,
                ..untrusted("tmpfs", InMemory)
            },
            0x794C_7630 => Self { map: Map::ExtentsAndSeek, ..untrusted("overlayfs", Indirect) },
            0x2FC1_2FC1 => untrusted("ZFS", CopyOnWrite),
            0xCA45_1A4E => untrusted("bcachefs", CopyOnWrite),
            0xF2F5_2010 => untrusted("F2FS", CopyOnWrite),
            0x3434 => untrusted("NILFS", CopyOnWrite),
            0x6969 => untrusted("NFS", Network),
            0xFF53_4D42 | 0xFE53_4D42 => untrusted("SMB", Network),
            0x00C3_6400 => untrusted("Ceph", Indirect),
            0x0102_1997 => untrusted("9P", Indirect),
            0x6573_5546 => untrusted("FUSE", Indirect),
            _ => Self::UNKNOWN,
        }
    }
}

/// What the file system that holds `file` has left for anyone.
pub fn free_bytes(file: &File) -> Option<u64> {
    let stat = fstatvfs(file).ok()?;
    Some(stat.f_bavail.saturating_mul(stat.f_frsize))
}

/// The folder in which overlayfs stores what is written to `file`. `None` elsewhere, and where that
/// folder is out of sight, as from inside a container.
pub fn upper_layer(file: &File) -> Option<File> {
    FileSystem::of(file).is_overlay().then_some(())?;
    let mount = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let mounts = table("/proc/self/mountinfo");
    let is_own = |id: &PathBuf| *id.as_os_str() == *mount.to_string();
    let options = mounts.iter().find(|row| row.first().is_some_and(is_own))?.last()?;
    let mut options = options.as_os_str().as_bytes().split(|byte| *byte == b',');
    let path = OsStr::from_bytes(options.find_map(|it| it.strip_prefix(b"upperdir="))?);
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let folder = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    // The path is as the mount's maker saw it. overlayfs gives its upper layer's sizes as its own.
    let sizes = |of: &File| fstatvfs(of).ok().map(|it| (it.f_frsize, it.f_blocks));
    (sizes(&folder) == sizes(file)).then_some(folder)
}
