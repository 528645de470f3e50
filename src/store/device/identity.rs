//! Names a medium in a way that outlasts renames and reboots.

use std::fs;
use std::path::PathBuf;

use super::sysfs::{self, Sysfs};
use crate::base::text::printable;
use crate::store::footprint::Identity;
use crate::wire::scsi::vital::{self, Characteristics};

/// The length of ATA's serial number field.
const MAX_SERIAL: usize = 20;

/// A serial that is short enough to type, for a medium that has none of its own.
pub fn derived_serial(prefix: &str, identity: &str) -> String {
    format!("{prefix}-{}", hex::encode_upper(&blake3::hash(identity.as_bytes()).as_bytes()[..6]))
}

fn digest(text: String) -> String {
    blake3::hash(text.as_bytes()).to_hex()[..16].into()
}

fn names(identity: &Identity) -> String {
    format!(
        "{} {} {}",
        identity.serial,
        identity.wwn.as_deref().unwrap_or_default(),
        identity.place
    )
}

/// `path` leads to the file, if anything does. `host` is the device that its file system is on.
pub fn of_file(path: Option<&PathBuf>, (dev, ino): (u64, u64), host: Option<Identity>) -> Identity {
    let metadata = path.and_then(|path| fs::metadata(path).ok());
    let file_system = match path.and_then(|path| rustix::fs::statvfs(path).ok()) {
        Some(stat) if stat.f_fsid != 0 => format!("file system {}", stat.f_fsid),
        _ => format!("device {dev}"),
    };
    // Device numbers change between boots, so the birth time tells equal inode numbers apart.
    let born = metadata
        .as_ref()
        .and_then(|it| it.created().ok()?.duration_since(std::time::UNIX_EPOCH).ok());
    let distinction = match born.filter(|born| !born.is_zero()) {
        Some(born) => format!("born {}", born.as_nanos()),
        None => file_system.clone(),
    };
    Identity {
        serial: derived_serial("IMG", &format!("{ino} {distinction}")),
        // Without a device to go by, the kernel's number keeps two mounted clones apart.
        place: digest(host.map_or(format!("{file_system} {dev}"), |host| names(&host))),
        ..Identity::default()
    }
}

pub fn of_partition(disk: Identity, start: u64) -> Identity {
    Identity { serial: derived_serial("PART", &format!("{} {start}", disk.serial)), ..disk }
}

/// A loop device that maps less than the `whole` of its file, and so cannot speak for it.
pub fn of_loop(device: &Sysfs, whole: Identity) -> Identity {
    let (offset, size) = (device.integer("loop/offset").unwrap_or(0), device.size_bytes());
    Identity {
        serial: derived_serial("LOOP", &format!("{} {offset} {size}", whole.serial)),
        ..whole
    }
}

/// A whole device, with the `members` that it is built on.
pub fn of_disk(disk: &Sysfs, members: Vec<Identity>) -> Identity {
    let wwn = wwn(disk);
    let place = if disk.is_on_usb() {
        // A cheap bridge gives every disk its own serial and WWN, so only this plugging-in is sure.
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        format!("{} {boot} {}", disk.folder().display(), disk.text("diskseq").unwrap_or_default())
    } else if !members.is_empty() {
        let mut members: Vec<_> = members.iter().map(names).collect();
        members.sort();
        members.join(" ")
    } else if wwn.is_some() && label(disk).is_some_and(|serial| !is_placeholder(&serial)) {
        model(disk)
    } else {
        let port =
            disk.folder().parent().filter(|_| !disk.folder().starts_with("/sys/devices/virtual"));
        format!("{} {}", model(disk), port.unwrap_or(disk.folder()).display())
    };
    Identity { serial: disk_serial(disk), wwn, place: digest(place), drive: None }
}

/// The name that the maker guarantees to be unique. The kernel makes up other kinds of `wwid`
/// from the serial.
pub fn wwn(disk: &Sysfs) -> Option<String> {
    let wwid = disk.text("wwid").or_else(|| disk.text("device/wwid"))?;
    let (kind, _) = wwid.split_once('.')?;
    (["naa", "eui", "uuid"].contains(&kind) && !is_blank_name(&wwid)).then(|| printable(&wwid))
}

/// Whether a name such as `naa.5000000000000000` holds little more than the digit of its format.
pub fn is_blank_name(name: &str) -> bool {
    let digits = name.split_once('.').map_or(name, |(_, digits)| digits).replace('-', "");
    ['0', 'f'].iter().any(|filler| digits.chars().filter(|digit| digit != filler).count() <= 1)
}

/// Whether a serial is one that makers put into every unit.
pub fn is_placeholder(serial: &str) -> bool {
    let serial = serial.trim().to_ascii_uppercase();
    let counts_up = ["0123456789ABCDEF", "123456789ABCDEF", "1234567890123456"]
        .iter()
        .any(|digits| serial.len() >= 8 && digits.starts_with(&serial));
    counts_up || ['0', 'F', 'X', '?'].iter().any(|filler| serial.chars().all(|it| it == *filler))
}

/// The serial of the USB device that a disk is in: a stick's own, or an enclosure's.
pub fn usb_serial(disk: &Sysfs) -> Option<String> {
    let mut above = disk.folder().ancestors().filter(|_| disk.is_on_usb());
    let device = above.find(|folder| folder.join("idVendor").exists())?;
    Sysfs::at(device.into()).text("serial").as_deref().map(printable)
}

/// Whether the disk has said that it spins. The kernel takes every disk for one that does, until it
/// hears otherwise, and a USB bridge speaks for itself.
pub fn rotational(disk: &Sysfs) -> Option<bool> {
    if disk.is_scsi() {
        let page = disk.bytes("device/vpd_pgb1").filter(|_| !disk.is_on_usb())?;
        return Characteristics::decode(vital::body(vital::CHARACTERISTICS, &page)?)?.rotational;
    }
    let is_flash_unless_told = disk.has("nsid") || disk.name().starts_with("mmcblk");
    disk.flag("queue/rotational").filter(|_| is_flash_unless_told)
}

/// The serial on the label where that names this medium alone, else one derived from the most
/// lasting name that the kernel has for it.
pub fn disk_serial(disk: &Sysfs) -> String {
    let (label, unit) = (label(disk), unit_within_drive(disk));
    let fits = |text: &&String| {
        text.len() <= MAX_SERIAL && text.bytes().all(|byte| byte.is_ascii_graphic())
    };
    if let (Some(label), None) = (label.as_ref().filter(fits), &unit) {
        return label.clone();
    }
    let names = ["wwid", "device/wwid", "dm/uuid", "md/uuid", "dm/name", "loop/backing_file"];
    match names.into_iter().find_map(|name| disk.text(name)).or(label) {
        Some(name) => derived_serial("DEV", &format!("{name} {}", unit.unwrap_or_default())),
        None => serial_of_port(disk),
    }
}

/// The serial of a disk with no name at all. Any disk of its size gets it in the same port.
pub fn serial_of_port(disk: &Sysfs) -> String {
    let (size, unit) = (disk.text("size"), unit_within_drive(disk));
    let (size, unit) = (size.unwrap_or_default(), unit.unwrap_or_default());
    derived_serial("DEV", &format!("{} {size} {unit}", disk.folder().display()))
}

/// Whether [`of_disk`] tells it from the next disk in its port. A card has only its reader's serial.
pub fn is_named(disk: &Sysfs) -> bool {
    let is_fixed = disk.flag("removable") != Some(true);
    disk.is_on_usb() || wwn(disk).is_some() || is_fixed && label(disk).is_some()
}

pub(super) fn label(disk: &Sysfs) -> Option<String> {
    disk.text("serial")
        .or_else(|| disk.text("device/serial"))
        .or_else(|| sysfs::trimmed(disk.bytes("device/vpd_pg80")?.get(4..)?))
}

/// Which NVMe namespace, SCSI logical unit or eMMC area this is, unless it is the drive's first.
fn unit_within_drive(disk: &Sysfs) -> Option<String> {
    if let Some(namespace) = disk.text("nsid") {
        return Some(namespace).filter(|namespace| namespace != "1");
    }
    if let Some((_, area)) = disk.name().split_once("boot") {
        return Some(format!("boot{area}"));
    }
    let address = disk.is_scsi().then(|| Sysfs::at(disk.folder().join("device")).name())?;
    address.rsplit(':').next().filter(|unit| *unit != "0").map(str::to_owned)
}

pub fn model(disk: &Sysfs) -> String {
    let stated = disk.text("device/model").or_else(|| disk.text("device/name"));
    let plain = if disk.backing_path().is_some() { "loop device" } else { "block device" };
    printable(stated.as_deref().unwrap_or(plain))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn serial_with(attributes: &[(&str, &str)]) -> String {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("device")).unwrap();
        for (name, value) in attributes {
            std::fs::write(folder.path().join(name), value).unwrap();
        }
        disk_serial(&Sysfs::at(folder.path().into()))
    }

    #[test]
    fn namespaces_of_one_drive_get_different_serials() {
        let namespace = |id| serial_with(&[("device/serial", "S4EWNX0R1  \n"), ("nsid", id)]);
        assert_eq!(namespace("1"), "S4EWNX0R1");
        assert_ne!(namespace("2"), namespace("1"));
        assert_ne!(namespace("2"), namespace("3"));
        assert_eq!(namespace("2"), namespace("2"));
    }

    #[test]
    fn only_a_makers_name_is_a_wwn() {
        let folder = tempfile::tempdir().unwrap();
        for (wwid, real) in [
            ("naa.5000c500a1", true),
            ("t10.ATA  M  S", false),
            ("eui.0000", false),
            ("naa.5000000000000000", false),
            ("naa.5fffffffffffffff", false),
        ] {
            std::fs::write(folder.path().join("wwid"), wwid).unwrap();
            assert_eq!(wwn(&Sysfs::at(folder.path().into())).is_some(), real, "{wwid}");
        }
    }

    #[test]
    fn a_label_that_does_not_fit_is_not_cut_short() {
        let long = |end| serial_with(&[("serial", &format!("{}{end}", "7".repeat(MAX_SERIAL)))]);
        assert_ne!(long("A"), long("B"));
        assert!(long("A").len() <= MAX_SERIAL);
    }
}
