//! Finds the storage that has no disk. Only sysfs is read.

use std::path::Path;
use std::{fs, io};

use crate::finding::{OutOfSight, UnseenStorage};
use crate::store::Sysfs;
use crate::store::device::inquiry;

/// How the classes of PCI devices begin.
const STORAGE: &str = "0x01";
const RAID: &str = "0x0104";
const SD_HOST: &str = "0x0805";
const INTEL: &str = "0x8086";
const USB_STORAGE: &str = "08";
/// These only keep other drivers off a device.
const STUBS: [&str; 4] = ["vfio-pci", "pci-stub", "pciback", "uio_pci_generic"];

pub fn unseen() -> Vec<UnseenStorage> {
    under(Path::new("/sys"))
}

fn under(root: &Path) -> Vec<UnseenStorage> {
    let (sys, mut found) = (Sysfs::at(root.into()), Vec::new());
    let looked = inquiry::checked(|| {
        if !sys.has("block") {
            inquiry::required::<()>(root, Err(io::Error::other("it lists no disks")));
        }
        let in_order = |list: &str| {
            let mut devices = sys.entries(list);
            devices.sort_by_key(Sysfs::name);
            devices
        };
        found.extend(in_order("bus/pci/devices").iter().filter_map(of_controller));
        found.extend(in_order("bus/usb/devices").iter().filter_map(of_usb_interface));
        found.extend(in_order("class/nvme").iter().filter_map(|it| of_nvme_drive(it, &sys)));
        found.extend(in_order("bus/scsi/devices").iter().filter_map(of_scsi_unit));
        found.extend(in_order("bus/mmc/devices").iter().filter_map(of_card));
    });
    let unknown = looked.err().map(|error| OutOfSight::Unknown(error.to_string()));
    found.into_iter().chain(unknown).map(Into::into).collect()
}

fn driver(device: &Sysfs) -> Option<String> {
    let link = device.folder().join("driver");
    let driver = inquiry::optional(&link, fs::read_link(&link))?;
    Some(driver.file_name()?.to_string_lossy().into_owned())
}

fn of_controller(device: &Sysfs) -> Option<OutOfSight> {
    let class =
        device.text("class").filter(|it| it.starts_with(STORAGE) || it.starts_with(SD_HOST))?;
    let [vendor, model] = ["vendor", "device"].map(|it| device.text(it).unwrap_or_default());
    let ids = format!("{vendor}:{model}").replace("0x", "");
    let (controller, is_raid) = (format!("{} [{ids}]", device.name()), class.starts_with(RAID));
    if let Some(count @ 1..) = device.integer("remapped_nvme") {
        return Some(OutOfSight::Remapped { controller, count });
    }
    Some(match driver(device) {
        None if is_raid && vendor == INTEL => OutOfSight::Vmd(controller),
        Some(driver) if STUBS.contains(&&*driver) => {
            OutOfSight::PassedThrough { controller, driver }
        }
        // Its drives are then on a bus of their own, and are judged like any others.
        Some(driver) if driver == "vmd" => return None,
        _ if is_raid => OutOfSight::RaidMode(controller),
        None => OutOfSight::NoDriver(controller),
        Some(_) => return None,
    })
}

fn of_usb_interface(device: &Sysfs) -> Option<OutOfSight> {
    let is_storage = device.text("bInterfaceClass")? == USB_STORAGE;
    (is_storage && driver(device).is_none())
        .then(|| OutOfSight::NoDriver(format!("on the USB port {}", device.name())))
}

/// A drive across a network is no part of this computer.
fn of_nvme_drive(controller: &Sysfs, sys: &Sysfs) -> Option<OutOfSight> {
    controller.text("transport").filter(|it| it == "pcie" || it == "apple-nvme")?;
    let drive = controller.text("subsysnqn");
    let is_its_namespace = |disk: &Sysfs| {
        disk.has("nsid") && drive.is_some() && disk.text("device/subsysnqn") == drive
    };
    let [model, serial] = ["model", "serial"].map(|it| controller.text(it).unwrap_or("?".into()));
    let (name, label) =
        (format!("/dev/{}", controller.name()), format!("{model}, serial {serial}"));
    (!sys.entries("block").iter().any(is_its_namespace))
        .then_some(OutOfSight::NoNamespace { name, label })
}

fn of_scsi_unit(unit: &Sysfs) -> Option<OutOfSight> {
    unit.text("type").filter(|it| super::SCSI_DISK_TYPES.contains(&&**it))?;
    // The top bits of its INQUIRY data say that nothing is behind this unit's number.
    let is_vacant = || unit.bytes("inquiry").and_then(|it| it.first().copied()) > Some(0x1F);
    let model = || unit.text("model").unwrap_or_default();
    (!unit.has("block") && !is_vacant())
        .then(|| OutOfSight::NoDisk(format!("the SCSI drive {} ({})", unit.name(), model())))
}

fn of_card(card: &Sysfs) -> Option<OutOfSight> {
    let kind = card.text("type").filter(|it| it == "MMC" || it == "SD")?;
    (!card.has("block")).then(|| OutOfSight::NoDisk(format!("the {kind} card {}", card.name())))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each entry is a path and its text. A `driver` is a link.
    fn kinds(entries: &[(&str, &str)]) -> String {
        let sys = tempfile::tempdir().unwrap();
        fs::create_dir(sys.path().join("block")).unwrap();
        for (path, text) in entries {
            let path = sys.path().join(path.replace("PCI", "bus/pci/devices/0000:00:17.0"));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            match path.ends_with("driver") {
                true => std::os::unix::fs::symlink(format!("../{text}"), path).unwrap(),
                false => fs::write(path, text).unwrap(),
            }
        }
        under(sys.path()).into_iter().map(|it| it.kind).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_controller_is_named_if_it_may_hide_a_drive() {
        for (class, vendor, driver, expected) in [
            ("0x010601", INTEL, "ahci", ""),
            ("0x020000", INTEL, "", ""),
            ("0x010802", "0x144d", "", "no-driver"),
            ("0x080501", INTEL, "", "no-driver"),
            ("0x010802", "0x144d", "vfio-pci", "passed-through"),
            ("0x010400", "0x1000", "", "raid-mode"),
            ("0x010400", "0x1000", "megaraid_sas", "raid-mode"),
            ("0x010400", INTEL, "ahci", "raid-mode"),
            ("0x010400", INTEL, "", "vmd"),
            ("0x010400", INTEL, "vmd", ""),
        ] {
            let entries = [("PCI/class", class), ("PCI/vendor", vendor), ("PCI/driver", driver)];
            assert_eq!(
                kinds(&entries[..3 - usize::from(driver.is_empty())]),
                expected,
                "{entries:?}"
            );
        }
        let ahci = [("PCI/class", "0x010601"), ("PCI/driver", "ahci"), ("PCI/remapped_nvme", "2")];
        assert_eq!(kinds(&ahci), "remapped");
    }

    #[test]
    fn a_drive_is_named_if_it_has_no_disk() {
        let drive = [("class/nvme/nvme0/transport", "pcie"), ("class/nvme/nvme0/subsysnqn", "a")];
        let namespace = |of| [("block/nvme1n1/nsid", "1"), ("block/nvme1n1/device/subsysnqn", of)];
        assert_eq!(kinds(&[drive, namespace("a")].concat()), "");
        assert_eq!(kinds(&[drive, namespace("b")].concat()), "no-namespace");
        assert_eq!(kinds(&[("class/nvme/nvme0/transport", "tcp")]), "");
        let unit = ("bus/scsi/devices/0:0:0:0/type", "0");
        assert_eq!(kinds(&[unit]), "no-disk");
        assert_eq!(kinds(&[unit, ("bus/scsi/devices/0:0:0:0/block/sda/size", "1")]), "");
        assert_eq!(kinds(&[("bus/mmc/devices/mmc0:0001/type", "MMC")]), "no-disk");
        assert_eq!(kinds(&[("bus/usb/devices/1-1:1.0/bInterfaceClass", "08")]), "no-driver");
    }

    #[test]
    fn without_sysfs_the_computer_is_not_taken_for_plain() {
        assert_eq!(under("/nonexistent".as_ref())[0].kind, "unknown");
    }
}
