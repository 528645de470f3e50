//! The volumes and arrays that are built on a disk, and stopping those that are idle.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::time::Duration;

use super::claim::{self, cannot_tell, shown};
use super::layers::Node;
use super::sysfs::Sysfs;
use super::{MediumId, holder, inquiry, paths};
use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::sys;

/// udev opens each device for a moment, also when one above it has gone.
const BUSY_TRIES: u32 = 40;
const BUSY_PAUSE: Duration = Duration::from_millis(50);

/// A device that is built on others, as it was seen at one moment.
#[derive(Clone, Debug, PartialEq)]
pub struct Stacked {
    device: Sysfs,
    number: u64,
    /// Tells it from a later device of the same number.
    sequence: Option<String>,
    /// What the user knows it as.
    pub name: String,
}

/// Everything that is built on any path to `target` or on its partitions, from the top down.
pub fn above(target: &Sysfs) -> Result<Vec<Stacked>> {
    fn climb(device: &Sysfs, found: &mut Vec<Stacked>) {
        device.partitions().iter().for_each(|partition| climb(partition, found));
        for holder in device.holders() {
            climb(&holder, found);
            let stacked = Stacked::of(holder).filter(|it| !found.contains(it));
            found.extend(stacked);
        }
    }
    let look = || {
        let mut found = Vec::new();
        paths::others(target).iter().chain([target]).for_each(|path| climb(path, &mut found));
        // A firmware RAID's container has no size, and stops only after its arrays.
        found.sort_by_key(|it| it.is_array() && it.device.size_bytes() == 0);
        found
    };
    let what = format!("what is built on {}", shown(&target.node()));
    inquiry::checked(look).map_err(|error| cannot_tell(&what, &error))
}

impl Stacked {
    fn of(device: Sysfs) -> Option<Self> {
        let name = match device.text("dm/name") {
            Some(name) => format!("/dev/mapper/{}", printable(&name)),
            None => shown(&device.node()),
        };
        Some(Self { number: device.number()?, sequence: device.text("diskseq"), name, device })
    }

    pub fn medium(&self) -> MediumId {
        MediumId::Device(self.number)
    }

    fn is_array(&self) -> bool {
        self.device.text("md/array_state").is_some()
    }

    /// Refuses it unless it can be stopped, and nothing but the devices above it has it open.
    pub fn check_idle(&self) -> Result<()> {
        let name = &self.name;
        let refuse = |cause: String, remedy: &str| {
            Err(Error::refused(cause, remedy).because(Obstacle::InUse))
        };
        let is_mapped = self.device.text("dm/name").is_some();
        if !is_mapped && !self.is_array() {
            let cause = format!("it is held by {name}, which --deactivate cannot stop");
            return refuse(cause, "stop that device with its own tool");
        }
        let parts = self.device.partitions().into_iter().chain([self.device.clone()]);
        let nodes = Vec::from_iter(parts.filter_map(|part| Node::of(&part)));
        if let Some(process) = nodes.iter().find_map(|node| holder::process_with(node.medium)) {
            return refuse(format!("{name} is open in {process}"), "stop that program first");
        }
        let users_above = above(&self.device)?.len();
        let is_busy = while_busy(|| match is_mapped {
            true if sys::device_mapper::open_count(self.number)? > self.device.holders().len() => {
                Err(io::ErrorKind::ResourceBusy.into())
            }
            false if users_above == 0 => self.open_alone().map(drop),
            _ => Ok(()),
        });
        match is_busy {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                refuse(format!("{name} is in use"), "stop whatever has it open first")
            }
            other => other.map_err(|it| cannot_tell(&format!("whether {name} is in use"), &it)),
        }
    }

    /// The active volumes of its LVM volume group, if it has one. An erase of one disk takes
    /// the group's metadata with it.
    fn volume_group(&self) -> Vec<Sysfs> {
        const GROUP_PREFIX: usize = "LVM-".len() + 32;
        let group_of = |device: &Sysfs| {
            let uuid = device.text("dm/uuid").filter(|uuid| uuid.starts_with("LVM-"))?;
            uuid.get(..GROUP_PREFIX).map(String::from)
        };
        let Some(group) = group_of(&self.device) else { return Vec::new() };
        Vec::from_iter(
            Sysfs::disks().into_iter().filter(|it| group_of(it).as_ref() == Some(&group)),
        )
    }

    /// Refuses it unless all that it and its volume group are built on is among the `targets`.
    pub fn check_lies_on(&self, targets: &[MediumId]) -> Result<()> {
        fn stranger(device: &Sysfs, targets: &[MediumId]) -> Option<Sysfs> {
            let is_target =
                |it: &Sysfs| Node::of(it).is_some_and(|it| targets.contains(&it.medium));
            if paths::others(device).iter().chain([device]).any(is_target) {
                return None;
            }
            let below = if device.is_partition() { vec![device.disk()] } else { device.members() };
            let mut strangers = below.iter().filter_map(|lower| stranger(lower, targets));
            if below.is_empty() { Some(device.clone()) } else { strangers.next() }
        }
        let of_group = || self.volume_group().iter().find_map(|it| stranger(it, targets));
        let found = inquiry::checked(|| match stranger(&self.device, targets) {
            Some(other) => Some((self.name.clone(), other)),
            None => of_group().map(|other| (format!("the volume group of {}", self.name), other)),
        });
        match found.map_err(|error| cannot_tell(&format!("what {} lies on", self.name), &error))? {
            None => Ok(()),
            Some((what, other)) => Err(Error::refused(
                format!("{what} also lies on {}, which is not being erased", shown(&other.node())),
                "erase that disk in the same command, or stop the device yourself",
            )
            .because(Obstacle::Siblings)),
        }
    }

    /// The kernel refuses this for a device that is open. The data stays as it is.
    pub fn stop(&self) -> Result<()> {
        let stopped = while_busy(|| match self.is_array() {
            true => sys::block::stop_array(&self.open_alone()?),
            false => sys::device_mapper::remove(self.number),
        });
        stopped.map_err(|error| {
            let cause = format!("cannot stop {}: {error}", self.name);
            Error::refused(cause, "stop whatever has it open first").because(Obstacle::InUse)
        })
    }

    fn open_alone(&self) -> io::Result<File> {
        let file =
            File::options().read(true).custom_flags(libc::O_EXCL).open(self.device.node())?;
        if file.metadata()?.rdev() == self.number { Ok(file) } else { Err(claim::replaced()) }
    }
}

fn while_busy(mut attempt: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    for _ in 1..BUSY_TRIES {
        match attempt() {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                std::thread::sleep(BUSY_PAUSE);
            }
            other => return other,
        }
    }
    attempt()
}
