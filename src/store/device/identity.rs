//! Names a medium in a way that outlasts renames and reboots.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{SeekFrom, seek};

use super::MediumId;
use super::claim::Claim;
use super::sysfs::{self, Sysfs};
use crate::base::text::printable;
use crate::store::{Format, Kind, Origin};

/// The length of ATA's serial number field.
const MAX_SERIAL: usize = 20;

pub fn origin(claim: &Claim) -> io::Result<Origin> {
    let location = claim.path.to_string_lossy().into_owned();
    let Some(device) = &claim.sysfs else {
        return Ok(Origin {
            kind: Kind::Image,
            location,
            image: Some(claim.path.clone()),
            medium: Some(claim.medium),
            format: Some(Format::Raw),
            model: "raw image".into(),
            serial: file_serial(&claim.file)?,
            beneath: Vec::new(),
            wwn: None,
            files: Vec::new(),
            sector_size: 512,
            physical_sector_size: 512,
            rotational: None,
        });
    };
    let disk = device.disk();
    let (serial, beneath) = device_serials(device, claim.backing.as_ref())?;
    Ok(Origin {
        kind: Kind::Block,
        location,
        image: None,
        medium: Some(claim.medium),
        format: None,
        model: model(&disk),
        serial,
        beneath,
        wwn: None,
        files: Vec::new(),
        sector_size: rustix::fs::ioctl_blksszget(&claim.file)?,
        physical_sector_size: rustix::fs::ioctl_blkpbszget(&claim.file)?,
        rotational: disk.flag("queue/rotational").filter(|_| disk.backing_path().is_none()),
    })
}

/// A serial that is short enough to type, for a medium that has none of its own.
pub fn derived_serial(prefix: &str, identity: &str) -> String {
    format!("{prefix}-{}", hex::encode_upper(&blake3::hash(identity.as_bytes()).as_bytes()[..6]))
}

fn file_serial(file: &File) -> io::Result<String> {
    let metadata = file.metadata()?;
    // Device numbers change between boots, so the birth time tells equal inode numbers apart.
    let born = metadata.created().ok().and_then(|t| t.duration_since(std::time::UNIX_EPOCH).ok());
    let distinction = match born.filter(|born| !born.is_zero()) {
        Some(born) => format!("born {}", born.as_nanos()),
        None => match rustix::fs::fstatvfs(file)?.f_fsid {
            0 => format!("device {}", metadata.dev()),
            id => format!("file system {id}"),
        },
    };
    Ok(derived_serial("IMG", &format!("{} {distinction}", metadata.ino())))
}

/// A device's serial, and those beneath it. `backing` is what it maps, if it is a loop device.
fn device_serials(device: &Sysfs, backing: Option<&File>) -> io::Result<(String, Vec<String>)> {
    let (disk, mut beneath) = (device.disk(), Vec::new());
    let mut descend = |lower: &Sysfs| {
        let (serial, deeper) = device_serials(lower, mapped_by(&lower.disk()).as_ref())?;
        beneath.extend(deeper.into_iter().chain([serial.clone()]));
        io::Result::Ok(serial)
    };
    let mut serial = match backing {
        Some(backing) => {
            let whole = match MediumId::of(&backing.metadata()?) {
                MediumId::Device(number) => descend(&Sysfs::of(number))?,
                MediumId::File { .. } => file_serial(backing)?,
            };
            beneath.push(whole.clone());
            loop_serial(&disk, backing, whole)?
        }
        None => {
            disk.members().iter().try_for_each(|member| descend(member).map(drop))?;
            disk_serial(&disk)
        }
    };
    if let Some(start) = device.text("start") {
        beneath.push(serial.clone());
        serial = derived_serial("PART", &format!("{serial} {start}"));
    }
    beneath.retain(|lower| *lower != serial);
    Ok((serial, beneath))
}

/// What a loop device maps, if its path still leads there.
fn mapped_by(device: &Sysfs) -> Option<File> {
    let path =
        device.backing_path().filter(|path| MediumId::at(path) == MediumId::behind(device))?;
    File::open(path).ok()
}

/// `whole` is the serial of `backing`.
fn loop_serial(device: &Sysfs, backing: &File, whole: String) -> io::Result<String> {
    let number = |name| device.text(name).and_then(|text| text.parse::<u64>().ok()).unwrap_or(0);
    let (offset, size) = (number("loop/offset"), number("size").saturating_mul(512));
    let size = size - size % number("queue/logical_block_size").max(1);
    // Erasing less than all of the file must not lift the file's quarantine.
    if offset == 0 && size == seek(backing, SeekFrom::End(0))? {
        return Ok(whole);
    }
    Ok(derived_serial("LOOP", &format!("{whole} {offset} {size}")))
}

/// The serial on the label where that names this medium alone, else one derived from the most
/// lasting name that the kernel has for it.
pub fn disk_serial(disk: &Sysfs) -> String {
    let label = disk
        .text("serial")
        .or_else(|| disk.text("device/serial"))
        .or_else(|| sysfs::trimmed(disk.bytes("device/vpd_pg80")?.get(4..)?));
    let unit = unit_within_drive(disk);
    let fits = |text: &&String| {
        text.len() <= MAX_SERIAL && text.bytes().all(|byte| byte.is_ascii_graphic())
    };
    if let (Some(label), None) = (label.as_ref().filter(fits), &unit) {
        return label.clone();
    }
    let names = ["wwid", "device/wwid", "dm/uuid", "md/uuid", "dm/name", "loop/backing_file"];
    let name = names.into_iter().find_map(|name| disk.text(name)).or(label).unwrap_or_else(|| {
        format!("{} {}", disk.folder().display(), disk.text("size").unwrap_or_default())
    });
    derived_serial("DEV", &format!("{name} {}", unit.unwrap_or_default()))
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
    fn a_mapped_device_lies_on_its_members() {
        let folder = tempfile::tempdir().unwrap();
        let member = folder.path().join("slaves/sdz");
        std::fs::create_dir_all(&member).unwrap();
        std::fs::write(member.join("serial"), "MEMBER").unwrap();
        assert_eq!(device_serials(&Sysfs::at(folder.path().into()), None).unwrap().1, ["MEMBER"]);
    }

    #[test]
    fn a_label_that_does_not_fit_is_not_cut_short() {
        let long = |end| serial_with(&[("serial", &format!("{}{end}", "7".repeat(MAX_SERIAL)))]);
        assert_ne!(long("A"), long("B"));
        assert!(long("A").len() <= MAX_SERIAL);
    }
}
