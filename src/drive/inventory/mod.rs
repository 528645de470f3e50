//! The machine's disks, as far as they can be known without disturbing them.

mod held;
mod unseen;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use super::{Disk, Health, Protocol, mmc, sysfs};
use crate::base::{Error, Obstacle, Result};
use crate::store::device::paths;
use crate::store::{self, Kind, MediumId, Sysfs};
use crate::wire::ata::Security;
pub use held::{in_use, keep_runs_out};
pub use unseen::unseen;

/// Sysfs counts in these whatever the sector size.
const SYSFS_UNIT: u64 = 512;
/// How long the disks have to answer, all at once. A sleeping one must spin up first.
const PATIENCE: Duration = Duration::from_secs(20);
/// The SCSI device types of a disk and of a zoned disk.
const SCSI_DISK_TYPES: [&str; 2] = ["0", "20"];

/// Disks that still owe an answer. Asking again would only pile up threads behind them.
static SILENT: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// Opens a block device without a lock, and asks it about itself.
pub type Describe = fn(&Path) -> Result<Disk>;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Listed {
    pub path: String,
    pub model: String,
    pub serial: Option<String>,
    pub bytes: u64,
    /// Only an ATA drive has one.
    pub security: Option<Security>,
    /// Completes "it is …".
    pub in_use: Option<String>,
    /// Why the disk itself could not be asked. What the kernel remembers is given instead.
    pub problem: Option<Error>,
    pub protocol: Option<Protocol>,
    pub wwn: Option<String>,
    pub health: Option<Health>,
    /// The capacity that the drive hides from the host; `None` if it could not be asked.
    pub hidden_bytes: Option<u64>,
    /// Further nodes that lead to the same disk.
    pub other_paths: Vec<String>,
}

/// Every whole disk, in the kernel's order of names. One that another run holds is sent nothing.
pub fn list(describe: Describe) -> Result<Vec<Listed>> {
    let disks = disks()?;
    let known: Vec<_> = disks.iter().map(remembered).collect();
    // Only now, so that our own open files are not taken for a holder's.
    let answers: Vec<_> = disks.iter().map(|disk| ask(disk, describe)).collect();
    let deadline = Instant::now() + PATIENCE;
    let complete = |(mut listed, answer): (Listed, Receiver<_>)| {
        match answer.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(Ok(disk)) => listed.learn(disk),
            Ok(Err(problem)) => listed.give_up(problem),
            Err(_) => listed.give_up(Error::refused(
                format!("{} does not answer", listed.path),
                "check its connection, or wait if it is still erasing itself",
            )),
        }
        listed
    };
    Ok(known.into_iter().zip(answers).map(complete).collect())
}

/// The node of each disk that [`list`] shows. Only sysfs is read, so this is cheap enough to poll
/// for disks that come and go.
pub fn names() -> Result<Vec<PathBuf>> {
    Ok(disks()?.iter().map(Sysfs::node).collect())
}

/// A disk with several paths is one disk, under the first of them. So is an eMMC with its areas.
fn disks() -> Result<Vec<Sysfs>> {
    let mut disks = sysfs::disks().map_err(|error| {
        Error::refused(format!("cannot find the disks: {error}"), "mount sysfs on /sys")
    })?;
    // One that cannot be judged stays, so that it is not passed over in silence.
    disks.retain(|disk| is_disk(disk).unwrap_or(true) && mmc::card_of(disk).is_none());
    disks.sort_by_cached_key(|disk| {
        let name = disk.name();
        (name.chars().take("sd".len()).collect::<String>(), name.len(), name)
    });
    let mut repeats = Vec::new();
    disks.retain(|disk| {
        let is_first = !repeats.contains(&disk.node());
        repeats.extend(other_paths(disk));
        is_first
    });
    Ok(disks)
}

/// Empty also where sysfs cannot tell. Opening such a disk is refused. A node of another size is
/// likely another disk, and must not drop out of sight.
fn other_paths(disk: &Sysfs) -> Vec<PathBuf> {
    let others = paths::other_disks(disk).into_iter();
    others.filter(|other| bytes(other) == bytes(disk)).map(|other| other.node()).collect()
}

/// `node`, and the other nodes of its disk.
pub fn paths_to(node: &Path) -> Vec<PathBuf> {
    let others = match MediumId::at(node) {
        Some(MediumId::Device(number)) => other_paths(&Sysfs::of(number)),
        _ => Vec::new(),
    };
    [node.into()].into_iter().chain(others).collect()
}

fn bytes(disk: &Sysfs) -> u64 {
    disk.integer("size").unwrap_or(0).saturating_mul(SYSFS_UNIT)
}

/// The kernel gives no capacity to a drive that is locked, or whose sector size it cannot use.
/// Other empty devices are slots with nothing in them.
fn is_disk(disk: &Sysfs) -> io::Result<bool> {
    let is = |attribute, values: &[&str]| {
        sysfs::text(disk, attribute).map(|text| text.is_some_and(|it| values.contains(&&*it)))
    };
    let is_drive = !is("removable", &["1"])? && is("device/type", &SCSI_DISK_TYPES)?
        || sysfs::text(disk, "nsid")?.is_some()
        || is("device/vendor", &["ATA"])?;
    let has_sectors = sysfs::text(disk, "size")?.is_some_and(|size| size != "0");
    Ok((has_sectors || is_drive) && !disk.name().starts_with("sr") && !is("hidden", &["1"])?)
}

/// What the kernel knows without asking the disk.
fn remembered(disk: &Sysfs) -> Listed {
    let (node, other_paths) = (disk.node(), other_paths(disk));
    let areas = mmc::areas_of(disk).into_iter().map(|area| area.node());
    Listed {
        path: node.display().to_string(),
        model: store::disk_model(disk),
        serial: disk.backing_path().is_none().then(|| store::disk_serial(disk)),
        bytes: bytes(disk),
        in_use: [node.clone()].into_iter().chain(areas).find_map(|it| store::holder_of(&it)),
        protocol: disk.text("nsid").map(|_| Protocol::Nvme),
        other_paths: other_paths.iter().map(|path| path.display().to_string()).collect(),
        ..Listed::default()
    }
}

/// Asks on a thread of its own, which is left behind if the disk hangs.
fn ask(disk: &Sysfs, describe: Describe) -> Receiver<Result<Disk>> {
    let (sender, receiver) = mpsc::channel();
    let node = disk.node();
    if !SILENT.lock().insert(node.clone()) {
        return receiver;
    }
    let asking = std::thread::Builder::new().spawn(move || {
        let answer = keep_runs_out(&node).and_then(|_lock| describe(&node));
        SILENT.lock().remove(&node);
        // Nobody listens to an answer that comes too late.
        let _ = sender.send(answer);
    });
    if asking.is_err() {
        SILENT.lock().remove(&disk.node());
    }
    receiver
}

/// The capacity that a drive hides from the host; `None` if it does not say.
pub fn hidden_bytes(disk: &Disk) -> Option<u64> {
    if let Some(nvme) = &disk.nvme {
        let areas = nvme.detached_bytes.into_iter().chain(nvme.unallocated_bytes);
        return areas.reduce(u64::saturating_add);
    }
    let largest = disk.factory_sectors.or(disk.native_sectors)?;
    Some(largest.saturating_sub(disk.visible_sectors).saturating_mul(disk.sector_size.into()))
}

impl Listed {
    fn learn(&mut self, disk: Disk) {
        self.bytes = disk.visible_sectors.saturating_mul(disk.sector_size.into());
        self.hidden_bytes = hidden_bytes(&disk);
        self.security = (disk.kind == Kind::Ata).then_some(disk.security);
        (self.model, self.serial) = (disk.model, Some(disk.serial));
        (self.protocol, self.wwn, self.health) = (disk.protocol, disk.wwn, disk.health);
    }

    fn give_up(&mut self, problem: Error) {
        if problem.obstacle() == Some(Obstacle::InUse) {
            self.in_use.get_or_insert("on a drive that another program has locked".into());
        }
        self.problem = Some(problem);
    }
}
