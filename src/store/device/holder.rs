//! Finds out who uses a file or a block device, from /proc and /sys.

use std::cell::OnceCell;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use super::exports::{self, Export};
use super::layers::{Node, devices_sharing};
use super::mounts::{self, Mount, table};
use super::sysfs::Sysfs;
use super::{MediumId, inquiry, paths};
use crate::base::text::printable;
use crate::store::{Footprint, Region};

const LARGEST_SECTOR: u64 = 4096;
const DEACTIVATE: &str = "`erase --deactivate` does so, if it is idle";

/// One use of a medium.
pub struct Use {
    /// Completes "it is …".
    pub state: String,
    pub remedy: String,
}

impl Use {
    fn new(state: String, remedy: impl Into<String>) -> Self {
        Self { state: printable(&state), remedy: printable(&remedy.into()) }
    }

    /// A lock held by someone who has `medium` open.
    pub fn locked(medium: MediumId) -> Self {
        let who = process_with(medium).unwrap_or_else(|| "another process".into());
        Self::new(format!("locked by {who}"), "stop that program, or wait until it is done")
    }
}

/// Why a block device is in use, in words that complete "it is …". Changes nothing.
pub fn holder_of(device: &Path) -> Option<String> {
    let node = Node::at(device)?;
    inquiry::checked(|| use_of(&node, &[]).or_else(|| lock_on(&node)).map(|found| found.state))
        .unwrap_or_else(|error| Some(format!("possibly in use ({error})")))
}

/// The first use of `target`, or of anything that shares its bytes. `None` is sure only within
/// [`inquiry::checked`]. The `excused` devices may exist and be locked, but not be mounted.
pub fn use_of(target: &Node, excused: &[MediumId]) -> Option<Use> {
    let (layers, kernel) = (target.layers(), KernelUses::default());
    let footprint = Footprint(layers.iter().map(|(_, region)| region.clone()).collect());
    let through = |node: &Node, found: Use| {
        let state =
            format!("in use: {} is {}", printable(&node.path.to_string_lossy()), found.state);
        Use { state, ..found }
    };
    let counts = |device: &Sysfs| Node::of(device).is_none_or(|it| !excused.contains(&it.medium));
    let beneath = || {
        layers.windows(2).find_map(|pair| {
            let [(upper, _), (node, _)] = pair else { return None };
            // A claim locks what a loop device maps, in a way that its siblings can share.
            let is_mapped = upper.sysfs().is_some_and(|device| device.backing_path().is_some());
            let locked = || (!is_mapped).then(|| lock_on(node))?;
            kernel.of(node.medium).or_else(locked).map(|found| through(node, found))
        })
    };
    let beside = || {
        let everywhere = paths::on_every_path(&footprint);
        let others = devices_sharing(&everywhere).into_iter();
        others.filter(|(node, _)| !footprint.lies_on(node.medium)).find_map(|(node, theirs)| {
            let device = node.sysfs().filter(counts);
            let locked = || device.as_ref().and_then(|_| lock_on(&node));
            let direct = kernel.of(node.medium).or_else(locked);
            let is_a_view = theirs.lies_on(target.medium) || theirs.overlaps_exactly(&everywhere);
            let as_view = || built_on_others(device.as_ref()?).filter(|_| is_a_view);
            direct.map(|found| through(&node, found)).or_else(as_view)
        })
    };
    let held = || {
        let own = target.sysfs()?;
        let paths = paths::others(&own).into_iter().chain([own]);
        paths.flat_map(|path| path.holders()).find(counts).as_ref().map(held_by)
    };
    let own = || match target.medium {
        // The exclusive open of a device finds these too, so they only give the better words.
        MediumId::Device(_) => inquiry::checked(|| KernelUses::default().claimed(target.medium))
            .unwrap_or_default()
            .or_else(|| kernel.exported(target.medium)),
        MediumId::File { .. } => kernel.of(target.medium),
    };
    note_hidden_loops(&layers);
    own().or_else(held).or_else(beneath).or_else(beside)
}

/// In a container, or without rights, a loop device may not show what it maps. That leaves the
/// question open if it is among the `layers`, or has the name or the size to map one of them.
fn note_hidden_loops(layers: &[(Node, Region)]) {
    for device in Sysfs::disks() {
        // In this order, so that one which is just being attached or detached does not count.
        let is_hidden =
            |_: &PathBuf| MediumId::behind(&device).is_none() && device.backing_path().is_some();
        let Some(path) = device.backing_path().filter(is_hidden) else { continue };
        let end = device.integer("loop/offset").unwrap_or(0).saturating_add(device.size_bytes());
        let is_cut_short = device.flag("loop/sizelimit") == Some(true);
        // A file in a folder that is shut to us is another than one that we reach by its only name.
        let is_private =
            fs::metadata(&path).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
        let may_map = |node: &Node| match node.sysfs() {
            Some(own) => own == device,
            None => fs::metadata(&node.path).is_ok_and(|file| {
                let spare = file.len().checked_sub(end);
                let fits = spare.is_some_and(|spare| is_cut_short || spare < LARGEST_SECTOR);
                (fits || node.path.file_name() == path.file_name())
                    && (!is_private || file.nlink() > 1)
            }),
        };
        if layers.iter().any(|(node, _)| may_map(node)) {
            let why = format!("it maps {}, which cannot be found from here", path.display());
            inquiry::required::<()>(&device.node(), Err(io::Error::other(why)));
        }
    }
}

/// What the kernel itself does with media. Each table is read once, when it is first needed.
#[derive(Default)]
struct KernelUses {
    mounts: OnceCell<Vec<Mount>>,
    mounts_elsewhere: OnceCell<Vec<Mount>>,
    exports: OnceCell<Vec<Export>>,
}

impl KernelUses {
    fn of(&self, medium: MediumId) -> Option<Use> {
        self.claimed(medium).or_else(|| self.exported(medium))
    }

    fn claimed(&self, medium: MediumId) -> Option<Use> {
        self.mounted(medium).or_else(|| swap_on(medium))
    }

    fn mounts(&self) -> &[Mount] {
        self.mounts.get_or_init(mounts::here)
    }

    fn mounted(&self, medium: MediumId) -> Option<Use> {
        let is_of = |mount: &&Mount| mount.is_of(medium);
        // A file is mounted through a loop device, which shows in every namespace.
        let elsewhere = || match medium {
            MediumId::Device(_) => &self.mounts_elsewhere.get_or_init(mounts::elsewhere)[..],
            MediumId::File { .. } => &[],
        };
        let mount = self.mounts().iter().find(is_of).or_else(|| elsewhere().iter().find(is_of))?;
        let folder = mount.folder.display();
        Some(match mount.process {
            None => Use::new(format!("mounted on {folder}"), format!("unmount {folder} first")),
            Some(id) => Use::new(
                format!("mounted on {folder} in another namespace, that of process {id}"),
                format!("stop that container, or run `nsenter -m -t {id} umount {folder}`"),
            ),
        })
    }

    fn exported(&self, medium: MediumId) -> Option<Use> {
        let configfs = || {
            let mount = self.mounts().iter().find(|it| it.kind.as_os_str() == "configfs");
            mount.map(|it| it.folder.clone())
        };
        let exports = self.exports.get_or_init(|| exports::all(configfs));
        let Export { server, tool, .. } = exports.iter().find(|it| it.medium == medium)?;
        let remedy = format!("end that export first, with {tool}");
        Some(Use::new(format!("exported by the kernel's {server}"), remedy))
    }
}

/// The use that a loop device, a volume or an array makes of what it lies on, by existing.
fn built_on_others(device: &Sysfs) -> Option<Use> {
    let node = device.node().display().to_string();
    if device.backing_path().is_some() {
        let remedy = format!("run `losetup --detach {node}` first");
        return Some(Use::new(format!("attached to the loop device {node}"), remedy));
    }
    (!device.members().is_empty()).then(|| held_by(device))
}

fn swap_on(medium: MediumId) -> Option<Use> {
    // A kernel without swap has no such table.
    if !Path::new("/proc/swaps").exists() && Path::new("/proc/version").exists() {
        return None;
    }
    let mut areas = table("/proc/swaps").into_iter().skip(1).flat_map(|row| row.into_iter().next());
    let area = areas.find(|area| MediumId::at(area) == Some(medium))?;
    Some(Use::new("active swap".into(), format!("run `swapoff {}` first", area.display())))
}

fn held_by(holder: &Sysfs) -> Use {
    let node = holder.node().display().to_string();
    match holder.text("dm/name") {
        Some(name) => Use::new(
            format!("held by the device-mapper device {name}"),
            format!("close that first, with cryptsetup, vgchange or dmsetup; {DEACTIVATE}"),
        ),
        None if holder.name().starts_with("md") => Use::new(
            format!("a member of the RAID array {node}"),
            format!("run `mdadm --stop {node}` first; {DEACTIVATE}"),
        ),
        None => Use::new(format!("held by {node}"), "stop that device first"),
    }
}

/// A lock of the kind that QEMU and nullproof take. udev's passing `flock` does not count.
pub fn lock_on(node: &Node) -> Option<Use> {
    let (dev, ino) = match node.medium {
        MediumId::File { dev, ino } => (dev, ino),
        MediumId::Device(_) => {
            let stat = inquiry::permitted(&node.path, fs::metadata(&node.path))?;
            (stat.dev(), stat.ino())
        }
    };
    let inode = format!("{:02x}:{:02x}:{ino}", major(dev), minor(dev));
    let has = |fields: &[PathBuf], word: &str| fields.iter().any(|field| field.as_os_str() == word);
    let locked = table("/proc/locks").iter().any(|row| has(row, "OFDLCK") && has(row, &inode));
    locked.then(|| Use::locked(node.medium))
}

/// Names another process that has `medium` open, if one can be seen.
pub fn process_with(medium: MediumId) -> Option<String> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let id: u32 = process.file_name().to_str()?.parse().ok()?;
        let mut files = fs::read_dir(process.path().join("fd")).ok()?.flatten();
        if id == std::process::id() || !files.any(|file| MediumId::at(&file.path()) == Some(medium))
        {
            return None;
        }
        let name = fs::read_to_string(process.path().join("comm")).ok()?;
        Some(format!("{} (process {id})", printable(name.trim())))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stacked_device_is_named() {
        let state = |holder: &str, name: Option<&str>| {
            let device = tempfile::tempdir().unwrap();
            let folder = device.path().join("holders").join(holder).join("dm");
            fs::create_dir_all(&folder).unwrap();
            name.inspect(|name| fs::write(folder.join("name"), name).unwrap());
            held_by(&Sysfs::at(device.path().into()).holders()[0]).state
        };
        assert_eq!(state("dm-3", Some("vg-root\n")), "held by the device-mapper device vg-root");
        assert_eq!(state("md127", None), "a member of the RAID array /dev/md127");
        assert_eq!(state("bcache0", None), "held by /dev/bcache0");
    }
}
