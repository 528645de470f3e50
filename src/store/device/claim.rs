//! Opens a file or a block device for one kind of access, or says why not.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{FlockOperation, OFlags, fcntl_setfl, flock};

use super::MediumId;
use super::holder::{self, Use};
use super::layers::Node;
use super::partitions;
use super::sysfs::Sysfs;
use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::store::Access;
use crate::store::footprint::{EVERYTHING, Footprint, Region};
use crate::sys::file::{Lock, Span, lock, lock_conflicts};

/// QEMU locks byte 100 + N while it uses permission N, and 200 + N to deny it to others.
const QEMU_USES: u8 = 100;
const QEMU_DENIES: u8 = 200;
const QEMU_READ: u8 = 0;
const QEMU_WRITE: u8 = 1;
const QEMU_RESIZE: u8 = 3;

/// udev holds a shared `flock` while it probes a device.
const UDEV_PAUSE: Duration = Duration::from_millis(20);
const UDEV_TRIES: u32 = 150;

/// An open target, locked until this is dropped.
pub struct Claim {
    pub file: File,
    /// Canonical.
    pub path: PathBuf,
    pub medium: MediumId,
    /// Present for a block device.
    pub sysfs: Option<Sysfs>,
    /// What a loop device maps, if it can be opened.
    pub backing: Option<File>,
    /// What the loop devices further down map, from the top down.
    pub deeper: Vec<File>,
    pub footprint: Footprint,
}

impl Claim {
    pub fn take(target: &Path, access: Access) -> Result<Self> {
        let name = shown(target);
        let failed = |error| cannot_open(&name, &error);
        let path = fs::canonicalize(target).map_err(failed)?;
        // Before opening: that alone can block on a FIFO or rewind a tape.
        let metadata = fs::metadata(&path).map_err(failed)?;
        check_type(&name, &metadata)?;
        let medium = MediumId::of(&metadata);
        let sysfs = matches!(medium, MediumId::Device(_)).then(|| Sysfs::of(metadata.rdev()));
        let node = Node { medium, path: path.clone() };
        if access != Access::Inspect {
            holder::use_of(&node).map_or(Ok(()), |found| Err(in_use(&name, found)))?;
            sysfs.as_ref().map_or(Ok(()), |device| check_not_extended(&name, device))?;
        }
        if access.writes() && sysfs.as_ref().and_then(|s| s.flag("ro")) == Some(true) {
            return Err(Error::refused(
                format!("{name} is a read-only device"),
                "clear its write protection (`blockdev --setrw`, or attach it without --read-only)",
            ));
        }
        let exclusive = sysfs.is_some() && access != Access::Inspect;
        let file = open(&path, medium, access, exclusive).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => in_use(&name, held_exclusively(medium)),
            _ => failed(error),
        })?;
        let sharing = if sysfs.is_some() { Sharing::WithNobody } else { Sharing::WithReaders };
        take_locks(&file, medium, access, sharing).map_err(|found| in_use(&name, found))?;
        let layers = node.layers();
        let mut mapped = claim_mapped(&name, &layers, access)?.into_iter();
        let is_loop = sysfs.as_ref().is_some_and(|device| device.disk().backing_path().is_some());
        let backing = if is_loop { mapped.next().flatten() } else { None };
        let footprint = Footprint(layers.into_iter().map(|(_, region)| region).collect());
        Ok(Self {
            backing,
            deeper: mapped.flatten().collect(),
            footprint,
            file,
            path,
            medium,
            sysfs,
        })
    }

    /// The file whose times show a change to the target, and no other change.
    pub fn sole_file(&self) -> Option<&File> {
        let is_all =
            self.footprint.0.iter().all(|region| region.range == EVERYTHING && region.at.is_some());
        let lowest = self.deeper.last().or(self.backing.as_ref()).unwrap_or(&self.file);
        (is_all && lowest.metadata().is_ok_and(|stat| stat.is_file())).then_some(lowest)
    }
}

fn check_not_extended(name: &str, device: &Sysfs) -> Result<()> {
    if !partitions::is_extended(device) {
        return Ok(());
    }
    Err(Error::refused(
        format!(
            "{name} is an extended partition, of which the kernel shows only the first sectors"
        ),
        format!(
            "name each logical partition inside it, or all of {}",
            shown(&device.disk().node())
        ),
    ))
}

/// A path as it may appear in a message.
pub fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

fn check_type(name: &str, metadata: &Metadata) -> Result<()> {
    let what = match metadata.file_type() {
        kind if kind.is_file() || kind.is_block_device() => return Ok(()),
        kind if kind.is_dir() => "a directory",
        kind if kind.is_fifo() => "a FIFO",
        kind if kind.is_socket() => "a socket",
        _ => "a character device",
    };
    Err(Error::refused(
        format!("{name} is {what}"),
        "name an image file, a block device or an NBD URI (nbd+unix:///NAME?socket=PATH)",
    ))
}

fn open(path: &Path, medium: MediumId, access: Access, exclusive: bool) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY | if exclusive { libc::O_EXCL } else { 0 };
    let mut options = File::options();
    let file = options.read(true).write(access.writes()).custom_flags(flags).open(path)?;
    if MediumId::of(&file.metadata()?) != medium {
        return Err(io::Error::other("it was replaced while it was being opened"));
    }
    fcntl_setfl(&file, OFlags::empty())?;
    Ok(file)
}

/// Locks what each loop device among `layers` maps: whoever uses that uses the target's bytes.
/// One that cannot be opened is `None`.
fn claim_mapped(
    name: &str,
    layers: &[(Node, Region)],
    access: Access,
) -> Result<Vec<Option<File>>> {
    let (mut files, mut seen) = (Vec::new(), Vec::new());
    for pair in layers.windows(2) {
        let [(upper, _), (node, region)] = pair else { continue };
        if upper.sysfs().is_none_or(|device| device.backing_path().is_none())
            || seen.contains(&node.medium)
        {
            continue;
        }
        seen.push(node.medium);
        // The rest of it may be a sibling's, and a reader's locks keep writers out too.
        let is_all = region.range == EVERYTHING && region.at.is_some();
        let weaker = if access.writes() { Access::Read } else { access };
        let choices = [if is_all { access } else { weaker }, weaker].into_iter();
        let opened = choices
            .filter(|_| node.is_reachable())
            .find_map(|access| Some((open(&node.path, node.medium, access, false).ok()?, access)));
        if let Some((file, access)) = &opened {
            let busy = |found| in_use(&format!("{name} maps {}, which", shown(&node.path)), found);
            take_locks(file, node.medium, *access, Sharing::WithReaders).map_err(busy)?;
        }
        files.push(opened.map(|(file, _)| file));
    }
    Ok(files)
}

/// Who else may read a target while we only read it.
#[derive(Clone, Copy, PartialEq)]
enum Sharing {
    WithReaders,
    /// A read-back of a drive moves its limits, and udev must keep away meanwhile.
    WithNobody,
}

/// NFS, and both magic numbers of SMB.
fn is_on_network(file: &File) -> bool {
    let magic = rustix::fs::fstatfs(file).map_or(0, |stat| stat.f_type as u32);
    [0x6969, 0xFF53_4D42, 0xFE53_4D42].contains(&magic)
}

fn take_locks(file: &File, medium: MediumId, access: Access, sharing: Sharing) -> Result<(), Use> {
    let tries = if matches!(medium, MediumId::Device(_)) { UDEV_TRIES } else { 1 };
    let (byte_locks, operation) = match access {
        Access::Inspect => return Ok(()),
        Access::Read if sharing == Sharing::WithReaders => {
            (lock_as_reader(file), FlockOperation::NonBlockingLockShared)
        }
        Access::Read => (lock_as_reader(file), FlockOperation::NonBlockingLockExclusive),
        Access::Write | Access::Erase => {
            (lock(file, Lock::Exclusive, Span::WholeFile), FlockOperation::NonBlockingLockExclusive)
        }
    };
    let granted = |result: io::Result<()>| match result {
        // fcntl(2) allows either for a lock that someone else holds, and SMB gives the second.
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::WouldBlock | io::ErrorKind::PermissionDenied
            ) =>
        {
            false
        }
        Err(error) => {
            tracing::warn!(%error, "this file system has no locks, so other users go unnoticed");
            true
        }
        Ok(()) => true,
    };
    let try_flock = |attempt| {
        if attempt > 0 {
            std::thread::sleep(UDEV_PAUSE);
        }
        granted(flock(file, operation).map_err(Into::into))
    };
    // Over a network, flock is a byte lock on the whole file, which would shut out QEMU's readers.
    let flocked = || is_on_network(file) || (0..tries).any(try_flock);
    if granted(byte_locks) && flocked() { Ok(()) } else { Err(Use::locked(medium)) }
}

/// Locks first and looks second, as QEMU does, so that of two racing openers one sees the other.
fn lock_as_reader(file: &File) -> io::Result<()> {
    for byte in [QEMU_USES + QEMU_READ, QEMU_DENIES + QEMU_WRITE, QEMU_DENIES + QEMU_RESIZE] {
        lock(file, Lock::Shared, Span::Byte(byte))?;
    }
    let mut conflict = lock_conflicts(file, Lock::Shared, Span::WholeFile)?;
    for byte in [QEMU_DENIES + QEMU_READ, QEMU_USES + QEMU_WRITE, QEMU_USES + QEMU_RESIZE] {
        conflict |= lock_conflicts(file, Lock::Exclusive, Span::Byte(byte))?;
    }
    if conflict { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
}

fn held_exclusively(medium: MediumId) -> Use {
    let who = holder::process_with(medium)
        .unwrap_or_else(|| "another program, the kernel or a mount in another namespace".into());
    Use { state: format!("in use by {who}"), remedy: "stop whatever holds it first".into() }
}

fn in_use(name: &str, found: Use) -> Error {
    Error::refused(format!("{name} is {}", found.state), found.remedy).because(Obstacle::InUse)
}

pub fn cannot_open(name: &str, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::NotFound => {
            let remedy = "check the path; `nullproof list` shows this machine's disks";
            return Error::refused(format!("{name} does not exist"), remedy);
        }
        io::ErrorKind::PermissionDenied => "run as root, or as a user with permission to use it",
        io::ErrorKind::ReadOnlyFilesystem => "make it writable, or remount its file system",
        _ => "check the path and the device",
    };
    Error::refused(format!("cannot open {name}: {error}"), remedy)
}
