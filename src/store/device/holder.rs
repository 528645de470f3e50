//! Finds out who uses a file or a block device, from /proc and /sys.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use super::layers::{Node, devices_sharing};
use super::sysfs::{self, Sysfs};
use super::{MediumId, inquiry};
use crate::base::text::printable;
use crate::store::{Footprint, Region};

const LARGEST_SECTOR: u64 = 4096;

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
    inquiry::checked(|| use_of(&node).or_else(|| lock_on(&node)).map(|found| found.state))
        .unwrap_or_else(|error| Some(format!("possibly in use ({error})")))
}

/// The first use of `target`, or of anything that shares its bytes. `None` is sure only within
/// [`inquiry::checked`].
pub fn use_of(target: &Node) -> Option<Use> {
    let layers = target.layers();
    let footprint = Footprint(layers.iter().map(|(_, region)| region.clone()).collect());
    let through = |node: &Node, found: Use| {
        let state =
            format!("in use: {} is {}", printable(&node.path.to_string_lossy()), found.state);
        Use { state, ..found }
    };
    let beneath = || {
        layers.windows(2).find_map(|pair| {
            let [(upper, _), (node, _)] = pair else { return None };
            // A claim locks what a loop device maps, in a way that its siblings can share.
            let is_mapped = upper.sysfs().is_some_and(|device| device.backing_path().is_some());
            let locked = || (!is_mapped).then(|| lock_on(node))?;
            kernel_use(node.medium).or_else(locked).map(|found| through(node, found))
        })
    };
    let beside = || {
        let others = devices_sharing(&footprint).into_iter();
        others.filter(|(node, _)| !footprint.lies_on(node.medium)).find_map(|(node, theirs)| {
            let is_a_view = theirs.lies_on(target.medium) || theirs.overlaps_exactly(&footprint);
            let direct = kernel_use(node.medium).or_else(|| lock_on(&node));
            let as_view = || built_on_others(&node.sysfs()?).filter(|_| is_a_view);
            direct.map(|found| through(&node, found)).or_else(as_view)
        })
    };
    let held = || stacked_on(&target.sysfs()?);
    let own = || match target.medium {
        // The exclusive open of a device finds these too, so they only give the better words.
        MediumId::Device(_) => inquiry::checked(|| kernel_use(target.medium)).unwrap_or_default(),
        MediumId::File { .. } => kernel_use(target.medium),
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

fn kernel_use(medium: MediumId) -> Option<Use> {
    mount_of(medium).or_else(|| swap_on(medium))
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

fn mount_of(medium: MediumId) -> Option<Use> {
    table("/proc/self/mountinfo").into_iter().find_map(|fields| {
        let number = sysfs::parse_number(fields.get(2)?.to_str()?)?;
        // Btrfs and FUSE give a made-up number, so the source counts too.
        let source = fields.iter().skip_while(|field| field.as_os_str() != "-").nth(2)?;
        let mounted = medium == MediumId::Device(number)
            || source.is_absolute() && MediumId::at(source) == Some(medium);
        let folder = fields.get(4)?.display();
        mounted.then(|| Use::new(format!("mounted on {folder}"), format!("unmount {folder} first")))
    })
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

fn stacked_on(device: &Sysfs) -> Option<Use> {
    device.holders().first().map(held_by)
}

fn held_by(holder: &Sysfs) -> Use {
    let node = holder.node().display().to_string();
    match holder.text("dm/name") {
        Some(name) => Use::new(
            format!("held by the device-mapper device {name}"),
            "close that first, with cryptsetup, vgchange or dmsetup",
        ),
        None if holder.name().starts_with("md") => Use::new(
            format!("a member of the RAID array {node}"),
            format!("run `mdadm --stop {node}` first"),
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

/// The rows and fields of a table in /proc.
pub(super) fn table(path: &str) -> Vec<Vec<PathBuf>> {
    let fields = |row: &[u8]| {
        row.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).map(unescape).collect()
    };
    let text = inquiry::required(path.as_ref(), fs::read(path)).unwrap_or_default();
    text.split(|byte| *byte == b'\n').map(fields).collect()
}

/// Undoes the kernel's `\040` escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut plain = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(plain).into(),
        };
        plain.push(byte);
        field = rest;
    }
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
            stacked_on(&Sysfs::at(device.path().into())).unwrap().state
        };
        assert_eq!(state("dm-3", Some("vg-root\n")), "held by the device-mapper device vg-root");
        assert_eq!(state("md127", None), "a member of the RAID array /dev/md127");
        assert_eq!(state("bcache0", None), "held by /dev/bcache0");
    }
}
