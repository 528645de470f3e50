//! Follows a file or a block device down to the media beneath it, and finds what else lies there.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::MediumId;
use super::sysfs::{self, Sysfs};
use super::{identity, inquiry};
use crate::store::footprint::{EVERYTHING, Footprint, Identity, Likeness, Region, shifted};
use crate::sys;

/// Deeper than any real stack. It ends the descent if sysfs changes under us.
const MAX_DEPTH: usize = 16;

/// A file or a block device, under one of its names.
#[derive(Clone, Debug)]
pub struct Node {
    pub medium: MediumId,
    /// For a loop device's file, this may no longer lead to it.
    pub path: PathBuf,
}

/// One step down: `window` of a device lies on `node`, from offset `to` if that is known.
struct Step {
    node: Node,
    window: Range<u64>,
    to: Option<u64>,
}

impl Node {
    pub fn at(path: &Path) -> Option<Self> {
        Some(Self { medium: MediumId::at(path)?, path: path.into() })
    }

    pub fn of(device: &Sysfs) -> Option<Self> {
        Some(Self { medium: MediumId::Device(device.number()?), path: device.node() })
    }

    /// What a loop device maps.
    pub fn behind(device: &Sysfs) -> Option<Self> {
        Some(Self { path: device.backing_path()?, medium: MediumId::behind(device)? })
    }

    pub fn sysfs(&self) -> Option<Sysfs> {
        match self.medium {
            MediumId::Device(number) => Some(Sysfs::of(number)),
            MediumId::File { .. } => None,
        }
    }

    /// Whether its path still leads to it.
    pub fn is_reachable(&self) -> bool {
        MediumId::at(&self.path) == Some(self.medium)
    }

    pub fn footprint(&self) -> Footprint {
        Footprint(self.layers().into_iter().map(|(_, region)| region).collect())
    }

    /// Itself and each medium beneath it, from the top down, with the part that it occupies.
    pub fn layers(&self) -> Vec<(Node, Region)> {
        // A partition or a volume can grow, and what it gains has not been erased.
        let sized = self.sysfs().filter(|it| it.is_partition() || !it.members().is_empty());
        let range = sized.map_or(EVERYTHING, |device| 0..device.size_bytes());
        let mut layers = Vec::new();
        self.descend(range, Some(0), true, 0, &mut layers);
        layers
    }

    fn descend(
        &self,
        range: Range<u64>,
        at: Option<u64>,
        sole: bool,
        depth: usize,
        layers: &mut Vec<(Node, Region)>,
    ) {
        let (identity, medium) = (self.identity(0), Some(self.medium));
        layers.push((
            self.clone(),
            Region { identity, medium, range: range.clone(), at, sole, is_data_file: false },
        ));
        let mut steps = self.steps_down();
        steps.retain(|step| depth < MAX_DEPTH && !shifted(&range, &step.window, 0).is_empty());
        let sole = sole && steps.len() == 1;
        for Step { node, window, to } in steps {
            let skipped = window.start.saturating_sub(range.start);
            let below = to.map_or(EVERYTHING, |to| shifted(&range, &window, to));
            node.descend(
                below,
                at.and_then(|at| to.map(|_| at + skipped)),
                sole,
                depth + 1,
                layers,
            );
        }
    }

    fn steps_down(&self) -> Vec<Step> {
        let Some(device) = self.sysfs() else { return Vec::new() };
        let whole = 0..device.size_bytes();
        if let Some(start) = device.integer("start") {
            let step = |node| Step { node, window: whole, to: Some(start * sysfs::UNIT) };
            return Node::of(&device.disk()).map(step).into_iter().collect();
        }
        if let Some(node) = Self::behind(&device) {
            let window = if node.is_all_mapped_by(&device) { EVERYTHING } else { whole };
            return vec![Step {
                node,
                window,
                to: Some(device.integer("loop/offset").unwrap_or(0)),
            }];
        }
        linear_steps(&device).unwrap_or_else(|| {
            let members = device.members().into_iter().filter_map(|member| Self::of(&member));
            members.map(|node| Step { node, window: EVERYTHING, to: None }).collect()
        })
    }

    fn is_all_mapped_by(&self, device: &Sysfs) -> bool {
        let size = match self.sysfs() {
            Some(lower) => Some(lower.size_bytes()),
            None => fs::metadata(&self.path).ok().filter(|_| self.is_reachable()).map(|m| m.len()),
        };
        device.integer("loop/offset").unwrap_or(0) == 0 && size == Some(device.size_bytes())
    }

    /// `depth` counts the steps that were taken to get here.
    pub(super) fn identity(&self, depth: usize) -> Identity {
        let lower = |node: Option<Node>| {
            node.filter(|_| depth < MAX_DEPTH).map(|node| node.identity(depth + 1))
        };
        let Some(device) = self.sysfs() else {
            // A cloned file system repeats its files' serials, but not the disk that it is on.
            let MediumId::File { dev, ino } = self.medium else { return Identity::default() };
            let host = Sysfs::of(dev);
            return identity::of_file(
                self.is_reachable().then_some(&self.path),
                (dev, ino),
                lower(Node::of(&host)),
            );
        };
        if let Some(start) = device.integer("start") {
            return identity::of_partition(
                lower(Node::of(&device.disk())).unwrap_or_default(),
                start,
            );
        }
        let backing = Self::behind(&device).filter(Self::is_reachable);
        let all = backing.as_ref().is_some_and(|node| node.is_all_mapped_by(&device));
        match lower(backing) {
            Some(whole) if all => whole,
            Some(whole) => identity::of_loop(&device, whole),
            None => {
                let members = device.members().into_iter().filter_map(|it| lower(Node::of(&it)));
                identity::of_disk(&device, members.collect())
            }
        }
    }
}

/// Where a device-mapper device lies, if its table can be read and only joins ranges.
fn linear_steps(device: &Sysfs) -> Option<Vec<Step>> {
    // That table holds a key.
    if device.text("dm/name").is_none()
        || device.text("dm/uuid").is_some_and(|it| it.starts_with("CRYPT-"))
    {
        return None;
    }
    let table = match sys::device_mapper::table(device.number()?) {
        Err(error) if error.raw_os_error().is_none() => return None,
        answer => inquiry::permitted(&device.node(), answer)?,
    };
    let step = |line: sys::device_mapper::Line| {
        let (member, to) = line.parameters.split_once(' ').filter(|_| line.kind == "linear")?;
        Some(Step {
            node: Node::of(&Sysfs::of(sysfs::parse_number(member)?))?,
            window: line.sectors.start * sysfs::UNIT..line.sectors.end * sysfs::UNIT,
            to: Some(to.parse::<u64>().ok()? * sysfs::UNIT),
        })
    };
    table.into_iter().map(step).collect()
}

/// Every block device that shares bytes with `footprint`, itself included. It reads none of them.
pub fn devices_sharing(footprint: &Footprint) -> Vec<(Node, Footprint)> {
    let disks = Sysfs::disks().into_iter().filter(|disk| disk.size_bytes() > 0);
    let devices = disks.flat_map(|disk| disk.partitions().into_iter().chain([disk]));
    let placed = devices.filter_map(|device| Node::of(&device)).map(|node| {
        let theirs = node.footprint();
        (node, theirs)
    });
    placed.filter(|(_, theirs)| theirs.overlaps(footprint, Likeness::Same)).collect()
}

/// The footprint of whatever is at `path` now.
pub fn footprint_at(path: &Path) -> Option<Footprint> {
    Node::at(path).map(|node| node.footprint())
}
