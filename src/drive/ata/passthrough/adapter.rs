//! What sysfs says about the path from the kernel to a disk.

use rustix::fs::{major, minor};

use crate::store::Sysfs;

const PAGE: usize = 4096;
/// Longer commands are no faster.
const LONGEST_TRANSFER: usize = 1 << 20;
/// What nearly any adapter takes. Most USB bridges take far less by pass-through than the kernel
/// believes, and some hang when they are sent more.
const SAFE_TRANSFER: usize = 64 << 10;

/// Whether the device is all of a `/dev/sdX`. Partitions and device-mapper volumes hand SG_IO on
/// to the drive beneath, where an erase would destroy their neighbours.
pub fn is_whole_scsi_disk(number: u64) -> bool {
    matches!(major(number), 8 | 65..=71 | 128..=135) && minor(number).is_multiple_of(16)
}

/// Who translates SCSI to ATA.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Route {
    /// The kernel's libata.
    Libata,
    /// The host of a virtual machine.
    Virtual,
    Usb,
    /// A SAS or RAID controller, by the name of its driver.
    Controller(String),
    /// Sysfs does not say.
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adapter {
    pub route: Route,
    /// The most bytes that one command can move.
    pub max_transfer: usize,
}

impl Adapter {
    pub fn of(disk: &Sysfs) -> Self {
        let limit = |name| disk.text(&format!("queue/{name}"))?.parse::<usize>().ok();
        // Each page of a buffer may need a segment, and an unaligned buffer has one page more.
        let max_transfer = match (limit("max_hw_sectors_kb"), limit("max_segments")) {
            (Some(kib), Some(segments)) => {
                kib.saturating_mul(1024).min(segments.saturating_sub(1).saturating_mul(PAGE))
            }
            _ => SAFE_TRANSFER,
        };
        let route = route(disk).unwrap_or(Route::Unknown);
        let longest = if route == Route::Usb { SAFE_TRANSFER } else { LONGEST_TRANSFER };
        Self { route, max_transfer: max_transfer.clamp(PAGE, longest) }
    }
}

fn route(disk: &Sysfs) -> Option<Route> {
    let ancestor = |stem: &str| {
        disk.folder().ancestors().find(|folder| {
            let number = folder.file_name().and_then(|name| name.to_str()?.strip_prefix(stem));
            number.is_some_and(|number| number.parse::<u32>().is_ok())
        })
    };
    if ancestor("usb").is_some() {
        return Some(Route::Usb);
    }
    if ancestor("ata").is_some() {
        return Some(Route::Libata);
    }
    if ancestor("virtio").is_some() {
        return Some(Route::Virtual);
    }
    let host = ancestor("host")?;
    Sysfs::at(host.join("scsi_host").join(host.file_name()?))
        .text("proc_name")
        .map(Route::Controller)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rustix::fs::makedev;

    use super::*;

    #[test]
    fn only_a_whole_scsi_disk_gets_commands() {
        for (major, minor) in [(8, 0), (8, 16), (65, 240), (135, 256)] {
            assert!(is_whole_scsi_disk(makedev(major, minor)));
        }
        // Partitions, then NVMe and late partitions, loop, device mapper, MD and optical drives.
        for (major, minor) in [(8, 1), (65, 31), (259, 0), (7, 0), (253, 0), (9, 0), (11, 0)] {
            assert!(!is_whole_scsi_disk(makedev(major, minor)));
        }
    }

    #[test]
    fn the_route_and_the_limit_come_from_sysfs() {
        for (parents, route, kib, segments, max_transfer) in [
            ("ata3", Route::Libata, 32767, 168, 167 * PAGE),
            ("usb2/2-1/2-1:1.0", Route::Usb, 120, 2048, 64 << 10),
            ("0000:03:00.0", Route::Controller("megaraid_sas".into()), 4096, 1024, 1 << 20),
        ] {
            let sys = tempfile::tempdir().unwrap();
            let host = sys.path().join(parents).join("host2");
            let disk = host.join("target2:0:0/2:0:0:0/block/sda");
            for (file, contents) in [
                (host.join("scsi_host/host2/proc_name"), "megaraid_sas\n".into()),
                (disk.join("queue/max_hw_sectors_kb"), format!("{kib}\n")),
                (disk.join("queue/max_segments"), format!("{segments}\n")),
            ] {
                fs::create_dir_all(file.parent().unwrap()).unwrap();
                fs::write(file, contents).unwrap();
            }
            assert_eq!(Adapter::of(&Sysfs::at(disk)), Adapter { route, max_transfer });
        }
        let absent = Adapter::of(&Sysfs::at("/nonexistent".into()));
        assert_eq!(absent, Adapter { route: Route::Unknown, max_transfer: SAFE_TRANSFER });
    }
}
