//! What an overwrite of a block device or of an image would take from each pool beneath it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::pool::{Pool, ThinVolume};
use crate::base::text::printable;
use crate::base::units::MIB;
use crate::store::device::claim::shown;
use crate::store::device::sysfs::Sysfs;
use crate::store::device::{MediumId, inquiry};
use crate::store::raw::allocation::Allocation;
use crate::store::raw::old_blocks::{Extents, WHOLE_FILE};
use crate::store::{DiskFile, FileRole};
use crate::sys::device_mapper;

/// An erase plants a little over 256 witnesses, and each can take a new block.
const WITNESS_BLOCKS: u64 = 264;
/// What a file system is to have left, once it has given an image new blocks.
const SPARE_BYTES: u64 = 32 * MIB;
const MAX_DEPTH: u32 = 16;

pub struct Demand {
    pub pool: Pool,
    /// Completes "room in …".
    pub name: String,
    /// Bytes that the erase is sure to take, and that it takes at worst.
    pub least: u64,
    pub most: u64,
}

#[derive(Default)]
pub struct Demands {
    pub measured: Vec<Demand>,
    /// Each completes "it lies on …", for storage whose room cannot be seen from here.
    pub unmeasured: Vec<String>,
    /// The target is a thin volume, so what reads as zeros needs no write.
    pub skips_zeros: bool,
}

/// How the target reaches a device beneath it.
#[derive(Clone, Copy)]
struct Route {
    target_bytes: u64,
    /// All of the target lies on that device.
    is_sole: bool,
    depth: u32,
}

impl Demands {
    /// `may_skip_zeros` if the overwrite can leave parts of the device out.
    pub fn of(target: &Sysfs, may_skip_zeros: bool) -> Self {
        let is_thin = |number| {
            device_mapper::status(number)
                .is_ok_and(|all| all.iter().all(|line| line.kind == "thin"))
        };
        let skips_zeros =
            may_skip_zeros && is_mapped(target) && target.number().is_some_and(is_thin);
        let mut demands = Self { skips_zeros, ..Self::default() };
        demands.add(target, Route { target_bytes: target.size_bytes(), is_sole: true, depth: 0 });
        demands
    }

    /// What the file systems of an image must give, where its old blocks are not written again.
    pub fn of_files(files: &[DiskFile]) -> Self {
        let mut demands = BTreeMap::new();
        let own = files.iter().filter(|file| file.role != FileRole::Backing);
        for path in own.map(|file| Path::new(&file.path)).filter(|path| path.is_file()) {
            let Some(file) = inquiry::permitted(path, File::open(path)) else { continue };
            let surveyed =
                file.metadata().and_then(|it| Ok((it.dev(), Extents::of(&file, WHOLE_FILE)?)));
            let Some((system, extents)) = inquiry::required(path, surveyed) else { continue };
            let (most, name) = (extents.new_bytes(&file), file_system_of(path));
            let none = Demand { pool: Pool::FileSystem(file), name, least: 0, most: 0 };
            let demand = demands.entry(system).or_insert(none);
            demand.least += extents.shared;
            demand.most += most;
        }
        for demand in demands.values_mut() {
            demand.least += SPARE_BYTES.min(demand.most / 2);
        }
        Self { measured: demands.into_values().collect(), ..Self::default() }
    }

    fn add(&mut self, device: &Sysfs, route: Route) {
        let disk = device.disk();
        if route.depth > MAX_DEPTH || is_mapped(&disk) && self.add_mapped(&disk, route) {
            return;
        }
        let deeper = Route { depth: route.depth + 1, ..route };
        match MediumId::behind(&disk) {
            Some(MediumId::Device(number)) => self.add(&Sysfs::of(number), deeper),
            Some(file) => match of_loop_device(&disk, file, route) {
                Some(demand) => self.measured.push(demand),
                None => self.unmeasured.push(format!("the file behind {}", shown(&disk.node()))),
            },
            None if may_be_thin(&disk) => {
                self.unmeasured.push(format!("{}, which may be a thin disk", shown(&disk.node())))
            }
            None => {}
        }
        let members = disk.members();
        for member in &members {
            self.add(member, Route { is_sole: route.is_sole && members.len() == 1, ..deeper });
        }
    }

    /// Says whether this is a thin volume, beneath which the pool decides what is written.
    fn add_mapped(&mut self, disk: &Sysfs, route: Route) -> bool {
        let name = printable(&disk.text("dm/name").unwrap_or_default());
        let asked =
            disk.number().and_then(|number| Some((number, device_mapper::status(number).ok()?)));
        let Some((number, status)) = asked else {
            self.unmeasured.push(format!("{name}, which may be thin (only root can tell)"));
            return false;
        };
        let has = |kind: &str| status.iter().any(|line| line.kind == kind);
        if has("snapshot") || has("snapshot-origin") {
            self.unmeasured
                .push(format!("{name}, whose snapshot takes a block for each changed one"));
        }
        if has("vdo") {
            self.unmeasured.push(format!("the VDO volume {name}"));
        }
        match has("thin").then(|| ThinVolume::read(number, &status)) {
            Some(Some(volume)) => self.measured.push(self.of_thin_volume(disk, volume, route)),
            Some(None) => self.unmeasured.push(format!("{name}, whose thin pool has failed")),
            None => return false,
        }
        true
    }

    /// A block that is mapped needs a new one too if a snapshot shares it, which cannot be seen.
    fn of_thin_volume(&self, disk: &Sysfs, volume: ThinVolume, route: Route) -> Demand {
        let mapped = volume.mapped_bytes;
        let unmapped = disk.size_bytes().saturating_sub(mapped);
        let (least, most) = if self.skips_zeros {
            let witnesses = unmapped.min(WITNESS_BLOCKS * volume.block_bytes);
            (witnesses, mapped + if volume.has_origin { unmapped } else { witnesses })
        } else {
            (route.certainly_new(mapped), route.target_bytes.min(disk.size_bytes()))
        };
        let name = format!("the thin pool {}", printable(&volume.pool_name));
        Demand { pool: volume.pool, name, least, most }
    }
}

impl Route {
    /// How much of the target cannot be among the `occupied` bytes of the device.
    fn certainly_new(self, occupied: u64) -> u64 {
        if self.is_sole { self.target_bytes.saturating_sub(occupied) } else { 0 }
    }
}

fn is_mapped(disk: &Sysfs) -> bool {
    disk.text("dm/name").is_some()
}

fn of_loop_device(disk: &Sysfs, medium: MediumId, route: Route) -> Option<Demand> {
    let path = disk.backing_path().filter(|path| MediumId::at(path) == Some(medium))?;
    let file = inquiry::permitted(&path, File::open(&path))?;
    let start = disk.integer("loop/offset").unwrap_or(0);
    let (range, allocation) =
        (start..start.saturating_add(disk.size_bytes()), Allocation::of_file(&file));
    let runs = allocation.occupied(&file, range.clone(), true);
    let occupied: u64 = runs.map_while(Result::ok).map(|run| run.end - run.start).sum();
    let extents = Extents::of(&file, range).ok()?;
    let rewritten = occupied.saturating_sub(extents.new_bytes(&file));
    let most = disk.size_bytes().saturating_sub(rewritten).min(route.target_bytes);
    let least = route.certainly_new(occupied.saturating_sub(extents.shared));
    Some(Demand { least, most, name: file_system_of(&path), pool: Pool::FileSystem(file) })
}

fn file_system_of(path: &Path) -> String {
    format!("the file system that holds {}", shown(path))
}

fn may_be_thin(disk: &Sysfs) -> bool {
    let name = disk.name();
    let is = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    let discards = disk.flag("queue/discard_max_hw_bytes") == Some(true);
    // An ATA drive's discard is flash's TRIM.
    let is_array = disk.is_scsi() && disk.text("device/vendor").as_deref() != Some("ATA");
    is(&["zd", "rbd"]) || discards && (is_array || is(&["vd", "xvd", "nbd", "ublk", "drbd"]))
}
