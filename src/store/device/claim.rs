//! Opens a file or a block device for one kind of access, or says why not.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{OFlags, fcntl_setfl};

use super::file_system::FileSystem;
use super::holder::{self, Use};
use super::layers::Node;
use super::locks::{self, Sharing};
use super::sysfs::Sysfs;
use super::{MediumId, inquiry, partitions, paths};
use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::store::footprint::{EVERYTHING, Footprint, Region};
use crate::store::{Access, Origin};
use crate::sys::file::{Lock, check_not_open_elsewhere};
use crate::sys::overlay;

/// Another claim may be asking the same device whether it is free.
const PROBE_TRIES: u32 = 10;
const PROBE_PAUSE: Duration = Duration::from_millis(10);

/// An open target, locked until this is dropped.
pub struct Claim {
    pub file: File,
    /// Canonical.
    pub path: PathBuf,
    pub medium: MediumId,
    /// Present for a block device.
    pub sysfs: Option<Sysfs>,
    /// What the loop devices among its layers map, from the top down.
    pub mapped: Vec<File>,
    /// The names of those that could not be opened.
    pub unopened: Vec<String>,
    pub footprint: Footprint,
    /// The footprint, with the same bytes on each other path to its disks.
    pub on_every_path: Footprint,
    /// The other paths to the target itself, which are claimed with it.
    pub other_paths: Vec<(Sysfs, File)>,
    /// The medium of each region of the footprint.
    pub nodes: Vec<Node>,
    /// Only a lease has shown it to be unused. A second handle would keep that from working again.
    pub needs_sole_handle: bool,
    access: Access,
}

impl Claim {
    pub fn take(target: &Path, access: Access) -> Result<Self> {
        Self::take_after(target, access, |name, device| check_unprotected(name, device, access))
    }

    /// For a device whose write protection the caller lifts later.
    pub fn take_protected(target: &Path, access: Access) -> Result<Self> {
        Self::take_after(target, access, |_, _| Ok(()))
    }

    fn take_after(
        target: &Path,
        access: Access,
        check: impl Fn(&str, &Sysfs) -> Result<()>,
    ) -> Result<Self> {
        let name = shown(target);
        let failed = |error| cannot_open(&name, &error);
        let unknown = |error| cannot_tell(&format!("whether {name} is in use"), &error);
        let path = fs::canonicalize(target).map_err(failed)?;
        // Before opening: that alone can block on a FIFO or rewind a tape.
        let metadata = fs::metadata(&path).map_err(failed)?;
        check_type(&name, &metadata)?;
        check_not_stray(&name, &path, &metadata)?;
        let node = Node { medium: MediumId::of(&metadata), path };
        let (medium, sysfs) = (node.medium, node.sysfs());
        let looked = match access {
            Access::Inspect => Ok(None),
            _ => inquiry::checked(|| holder::use_of(&node, &[])),
        };
        let unseen = match looked {
            Ok(Some(found)) => return Err(in_use(&name, found)),
            Ok(None) => None,
            Err(error) => Some(error),
        };
        if let Some(device) = sysfs.as_ref().filter(|_| access != Access::Inspect) {
            check_device(&name, device)?;
            check(&name, device)?;
        }
        if access == Access::Erase && sysfs.is_none() {
            check_not_only_below(&name, &node)?;
        }
        let exclusive = sysfs.is_some() && access != Access::Inspect;
        let file = open(&node, access, exclusive).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => in_use(&name, held_exclusively(medium)),
            _ => failed(error),
        })?;
        let sharing = if sysfs.is_some() { Sharing::WithNobody } else { Sharing::WithReaders };
        let unlocked = match locks::take(&file, medium, access, sharing) {
            Ok(false) => return Err(in_use(&name, Use::locked(medium))),
            taken => taken.err(),
        };
        let needs_sole_handle = access.writes() && unseen.is_some();
        if let Some(error) = unseen.or(unlocked) {
            check_by_lease(&file, access).map_err(|_| unknown(error))?;
        }
        let layers = inquiry::checked(|| node.layers()).map_err(unknown)?;
        // A file's serial was just taken by its path.
        if !node.is_reachable() {
            return Err(failed(replaced()));
        }
        let (nodes, regions) = layers.into_iter().unzip();
        let (mapped, unopened, footprint) = (Vec::new(), Vec::new(), Footprint(regions));
        let on_every_path =
            inquiry::checked(|| paths::on_every_path(&footprint)).map_err(unknown)?;
        let other_paths = match sysfs.as_ref().filter(|_| exclusive) {
            Some(device) => {
                inquiry::checked(|| take_other_paths(&name, device)).map_err(unknown)??
            }
            None => Vec::new(),
        };
        let mut claim = Self {
            file,
            path: node.path,
            medium,
            sysfs,
            mapped,
            unopened,
            footprint,
            on_every_path,
            other_paths,
            nodes,
            needs_sole_handle,
            access,
        };
        inquiry::checked(|| claim.take_mapped(&name, access)).map_err(unknown)??;
        Ok(claim)
    }

    /// Locks what each loop device among the layers maps: whoever uses that uses the target's bytes.
    fn take_mapped(&mut self, name: &str, access: Access) -> Result<()> {
        let mut seen = Vec::new();
        for (pair, region) in self.nodes.windows(2).zip(&self.footprint.0[1..]) {
            let [upper, node] = pair else { continue };
            if upper.sysfs().is_none_or(|device| device.backing_path().is_none())
                || seen.contains(&node.medium)
            {
                continue;
            }
            seen.push(node.medium);
            let busy = |found| in_use(&format!("{name} maps {}, which", shown(&node.path)), found);
            match claim_beneath(node, region, access).map_err(busy)? {
                Some(file) => self.mapped.push(file),
                None => self.unopened.push(shown(&node.path)),
            }
        }
        Ok(())
    }

    /// The file whose times show a change to the target, and no other change.
    pub fn sole_file(&self) -> Option<&File> {
        let is_file = matches!(self.nodes.last()?.medium, MediumId::File { .. });
        (is_file && self.unopened.is_empty() && self.footprint.0.iter().all(is_all))
            .then(|| self.mapped.last().unwrap_or(&self.file))
    }

    /// What has become of the target since it was claimed, in words that complete "it …".
    pub fn change(&self) -> io::Result<Option<String>> {
        let Some(top) = self.nodes.first() else { return Ok(None) };
        let now = inquiry::checked(|| inquiry::optional(&self.path, fs::metadata(&self.path)))?;
        if now.is_some_and(|now| MediumId::of(&now) != self.medium) {
            return Ok(Some("was replaced".into()));
        }
        if self.nodes.len() > 1 && !self.lies_as_before(&inquiry::checked(|| top.footprint())?) {
            return Ok(Some("no longer maps the same bytes".into()));
        }
        // No lock keeps a loop device off a file.
        if self.access == Access::Inspect || self.sysfs.is_some() && self.mapped.is_empty() {
            return Ok(None);
        }
        match inquiry::checked(|| holder::use_of(top, &[])) {
            Ok(found) => Ok(found.map(|found| format!("is now {}", found.state))),
            Err(_) if check_by_lease(&self.file, self.access).is_ok() => Ok(None),
            Err(error) => Ok(Some(format!("may now be in use ({error})"))),
        }
    }

    /// A loop device can get another offset or be outgrown by its file, and a mapped device can get
    /// another table. The members of an array, and the paths to a disk, may come and go.
    fn lies_as_before(&self, now: &Footprint) -> bool {
        let place =
            |region: &Region| (region.medium, region.range.start, region.at, is_all(region));
        let mut fixed = self.footprint.0.iter().filter(|it| it.at.is_some() || it.sole);
        fixed.all(|then| now.0.iter().any(|now| place(now) == place(then)))
    }
}

/// An exclusive open covers one path alone. A path that is down lets nobody through.
fn take_other_paths(name: &str, device: &Sysfs) -> Result<Vec<(Sysfs, File)>> {
    let mut taken = Vec::new();
    for (node, path) in
        paths::others(device).into_iter().filter_map(|it| Some((Node::of(&it)?, it)))
    {
        let busy = |found| in_use(&format!("{name} is also {}, which", shown(&node.path)), found);
        if !node.is_reachable() {
            let why = io::Error::other("that other path to the disk cannot be found from here");
            inquiry::required::<()>(&node.path, Err(why));
            continue;
        }
        let file = match open(&node, Access::Read, true) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                return Err(busy(held_exclusively(node.medium)));
            }
            opened => inquiry::optional(&node.path, opened),
        };
        let Some(file) = file else { continue };
        let locked = locks::take(&file, node.medium, Access::Read, Sharing::WithNobody);
        if inquiry::required(&node.path, locked) == Some(false) {
            return Err(busy(Use::locked(node.medium)));
        }
        taken.push((path, file));
    }
    Ok(taken)
}

/// Every use of a file keeps it open, which the kernel can tell without /sys or /proc.
fn check_by_lease(file: &File, access: Access) -> io::Result<()> {
    check_not_open_elsewhere(file, if access.writes() { Lock::Exclusive } else { Lock::Shared })
}

fn is_all(region: &Region) -> bool {
    region.range == EVERYTHING && region.at.is_some()
}

/// Opens and locks a `node` of which a loop device maps `region`. `None` if it cannot be opened.
fn claim_beneath(node: &Node, region: &Region, access: Access) -> Result<Option<File>, Use> {
    // The rest of it may be a sibling's, and a reader's locks keep writers out too.
    let weaker = if access.writes() { Access::Read } else { access };
    let must_be_free = node.sysfs().is_some() && access != Access::Inspect;
    if must_be_free {
        check_not_held(node)?;
    }
    let opened = [if is_all(region) { access } else { weaker }, weaker]
        .into_iter()
        .filter(|_| node.is_reachable())
        .find_map(|access| {
            let file = open(node, access, must_be_free && is_all(region));
            Some((inquiry::permitted(&node.path, file)?, access))
        });
    let Some((file, access)) = opened else {
        let lock = (access != Access::Inspect).then(|| holder::lock_on(node)).flatten();
        return lock.map_or(Ok(None), Err);
    };
    let taken = locks::take(&file, node.medium, access, Sharing::WithReaders);
    match inquiry::required(&node.path, taken) {
        Some(false) => Err(Use::locked(node.medium)),
        _ => Ok(Some(file)),
    }
}

/// Only an exclusive open shows another one, or a mount in another namespace.
fn check_not_held(device: &Node) -> Result<(), Use> {
    let probe = || match device.is_reachable() {
        true => open(device, Access::Read, true),
        false => Err(io::Error::other("it cannot be found from here")),
    };
    for _ in 0..PROBE_TRIES {
        match probe() {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                std::thread::sleep(PROBE_PAUSE);
            }
            opened => {
                inquiry::required(&device.path, opened);
                return Ok(());
            }
        }
    }
    Err(held_exclusively(device.medium))
}

/// Refuses a target that has come into use since it was claimed. A loop device takes no lock, so
/// nothing keeps one off a served disk. The `to_be_stopped` devices may still be built on it.
pub fn check_unused(origin: &Origin, to_be_stopped: &[MediumId]) -> Result<()> {
    let name = printable(&origin.location);
    let Some(medium) = origin.medium else { return Ok(()) };
    let own = Node { medium, path: origin.location.clone().into() };
    let files = origin.files.iter().filter_map(|file| Node::at(file.path.as_ref()));
    let mut nodes = Vec::from_iter(files.filter(|file| file.medium != medium));
    nodes.retain(|file| origin.footprint.lies_on(file.medium));
    let found = inquiry::checked(|| {
        // The locks on those are our own.
        let paths = own.sysfs().map(|device| paths::others(&device)).unwrap_or_default();
        let paths = paths.iter().filter_map(Node::of).map(|path| path.medium);
        let excused = Vec::from_iter(paths.chain(to_be_stopped.iter().copied()));
        [own].iter().chain(&nodes).find_map(|node| holder::use_of(node, &excused))
    });
    match found {
        Ok(found) => found.map_or(Ok(()), |found| Err(in_use(&name, found))),
        // It takes the open file to ask for a lease. `Claim::change` does, before any erase.
        Err(_) if matches!(medium, MediumId::File { .. }) => Ok(()),
        Err(error) => Err(cannot_tell(&format!("whether {name} is in use"), &error)),
    }
}

fn check_device(name: &str, device: &Sysfs) -> Result<()> {
    if device.number().is_none() {
        let error = io::Error::other(format!("{} cannot be read", shown(device.folder())));
        return Err(cannot_tell(&format!("whether {name} is in use"), &error));
    }
    check_has_medium(name, device)?;
    check_not_extended(name, device)
}

/// An empty drive can keep the size of its last medium, or make one up. Only an open that may wait
/// asks the drive.
fn check_has_medium(name: &str, device: &Sysfs) -> Result<()> {
    let is_empty =
        |error: io::Error| matches!(error.raw_os_error(), Some(libc::ENOMEDIUM | libc::ENXIO));
    if device.flag("removable") == Some(true) && File::open(device.node()).is_err_and(is_empty) {
        let cause = format!("{name} is a drive with no medium in it");
        return Err(Error::refused(cause, "insert the card or disk, and try again"));
    }
    Ok(())
}

fn check_unprotected(name: &str, device: &Sysfs, access: Access) -> Result<()> {
    if access.writes() && device.flag("ro") == Some(true) {
        let remedy = match device.flag("force_ro") {
            Some(true) => "name the whole eMMC, such as /dev/mmcblk0, or write 0 to its force_ro",
            _ => {
                "clear its write protection (`blockdev --setrw`, or attach it without --read-only)"
            }
        };
        return Err(Error::refused(format!("{name} is a read-only device"), remedy));
    }
    Ok(())
}

/// Merely to open such a file for writing copies all its data to the upper layer.
fn check_not_only_below(name: &str, node: &Node) -> Result<()> {
    let is_below = |file: File| FileSystem::of(&file).is_overlay() && overlay::is_only_below(&file);
    if !open(node, Access::Read, false).is_ok_and(is_below) {
        return Ok(());
    }
    Err(Error::refused(
        format!(
            "{name} lies in a lower layer of overlayfs, so an erase would only make a copy and overwrite that"
        ),
        "unmount the overlay, and erase the file by its own path in that layer (`findmnt` shows lowerdir)",
    ))
}

/// A mistyped `dd` leaves a file among the device nodes, which is not the disk that was meant.
fn check_not_stray(name: &str, path: &Path, file: &Metadata) -> Result<()> {
    let holds_nodes = |folder: &Path| {
        let has_null = || fs::metadata(folder.join("null")).is_ok_and(|it| !it.is_file());
        (folder == Path::new("/dev") || folder.ends_with("dev") && has_null())
            && !path.starts_with(folder.join("shm"))
            && fs::metadata(folder).is_ok_and(|folder| folder.dev() == file.dev())
    };
    if file.is_file() && path.ancestors().skip(1).any(holds_nodes) {
        return Err(Error::refused(
            format!("{name} is a regular file among the device nodes, and no disk"),
            "find the disk with `nullproof list`; if the file is meant, move it out of /dev",
        ));
    }
    Ok(())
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

fn open(node: &Node, access: Access, exclusive: bool) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY | if exclusive { libc::O_EXCL } else { 0 };
    let mut options = File::options();
    let file = options.read(true).write(access.writes()).custom_flags(flags).open(&node.path)?;
    if MediumId::of(&file.metadata()?) != node.medium {
        return Err(replaced());
    }
    fcntl_setfl(&file, OFlags::empty())?;
    Ok(file)
}

pub fn replaced() -> io::Error {
    io::Error::other("it was replaced while it was being opened")
}

fn held_exclusively(medium: MediumId) -> Use {
    let who = holder::process_with(medium)
        .unwrap_or_else(|| "another program, the kernel or a mount in another namespace".into());
    Use { state: format!("in use by {who}"), remedy: "stop whatever holds it first".into() }
}

fn in_use(name: &str, found: Use) -> Error {
    Error::refused(format!("{name} is {}", found.state), found.remedy).because(Obstacle::InUse)
}

/// The refusal for a guard that could not be checked.
pub fn cannot_tell(what: &str, error: &io::Error) -> Error {
    Error::refused(
        format!("cannot tell {what}: {error}"),
        "run with /sys, /proc and the host's /dev in reach, as root, and with enough open files \
         (`ulimit -n`); or as the image's owner, while nothing else has it open",
    )
}

pub fn cannot_open(name: &str, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::NotFound => {
            let remedy = "check the path; `nullproof list` shows this machine's disks";
            return Error::refused(format!("{name} does not exist"), remedy)
                .because(Obstacle::NotFound);
        }
        io::ErrorKind::PermissionDenied => "run as root, or as a user with permission to use it",
        io::ErrorKind::ReadOnlyFilesystem => "make it writable, or remount its file system",
        _ if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
            "allow more open files (`ulimit -n`), or name fewer disks"
        }
        _ => "check the path and the device",
    };
    Error::refused(format!("cannot open {name}: {error}"), remedy)
}
