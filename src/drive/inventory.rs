//! The machine's disks, as far as they can be known without disturbing them.

use std::path::Path;

use serde::Serialize;

use super::ata::{Link, passthrough};
use crate::base::{Error, Result};
use crate::store::{self, Access, Format, Sysfs};
use crate::wire::ata::Security;

/// Sysfs counts in these whatever the sector size.
const SYSFS_UNIT: u64 = 512;

#[derive(Serialize)]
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
}

/// Every whole disk, in the kernel's order of names.
pub fn list() -> Result<Vec<Listed>> {
    if !Path::new("/sys/block").is_dir() {
        return Err(Error::refused(
            "there is no /sys/block to find disks in",
            "mount sysfs on /sys",
        ));
    }
    let mut disks: Vec<_> = Sysfs::disks().iter().filter_map(describe).collect();
    let order = |disk: &Listed| {
        (
            disk.path.chars().take("/dev/sd".len()).collect::<String>(),
            disk.path.len(),
            disk.path.clone(),
        )
    };
    disks.sort_by_cached_key(order);
    Ok(disks)
}

fn describe(disk: &Sysfs) -> Option<Listed> {
    let bytes = disk.text("size")?.parse::<u64>().ok()?.saturating_mul(SYSFS_UNIT);
    // Recent kernels give a locked drive no capacity.
    let empty = bytes == 0 && disk.text("device/vendor").as_deref() != Some("ATA");
    if empty || disk.name().starts_with("sr") || disk.flag("hidden") == Some(true) {
        return None;
    }
    let node = disk.node();
    let mut listed = Listed {
        path: node.display().to_string(),
        model: store::disk_model(disk),
        serial: disk.backing_path().is_none().then(|| store::disk_serial(disk)),
        bytes,
        security: None,
        in_use: store::holder_of(&node),
        problem: None,
    };
    listed.problem = ask(&node, &mut listed).err();
    Some(listed)
}

fn ask(node: &Path, listed: &mut Listed) -> Result<()> {
    let store = store::open(node.as_os_str(), Some(Format::Raw), Access::Inspect)?;
    listed.serial = Some(store.origin().serial.clone());
    let Some(drive) = passthrough::open(&store, Access::Inspect)? else { return Ok(()) };
    let identify = Link::new(&*drive).identify().map_err(|error| {
        Error::refused(format!("it stopped answering: {error}"), "check its connection")
    })?;
    listed.model = identify.model();
    listed.serial = Some(identify.serial());
    listed.bytes = drive.size();
    listed.security = Some(identify.security());
    Ok(())
}
