//! Whether a serial names a disk, or only the place where one is.

use crate::base::{Error, Result};
use crate::drive::Disk;
use crate::store::device::identity::is_placeholder;
use crate::store::{Kind, MediumId, Origin, Sysfs, serial_of_port};

pub fn check_is_its_own(origin: &Origin, disk: &Disk) -> Result<()> {
    let Some(place) = shared_by(origin, disk) else { return Ok(()) };
    Err(Error::refused(
        format!("it tells no serial, and {:?} fits any disk {place}", disk.serial),
        "leave out --require-serials, and choose it by hand",
    ))
}

/// Which other disks would get the same serial, completing "any disk …". `None` if none would.
pub fn shared_by(origin: &Origin, disk: &Disk) -> Option<&'static str> {
    if disk.serial.trim().is_empty() {
        Some("that tells none")
    } else if is_placeholder(&disk.serial) {
        Some("whose maker left it unset")
    } else if disk.serial != origin.serial {
        // The drive itself has told one that the kernel does not know.
        None
    } else if origin.kind == Kind::Nbd {
        Some("of its size at that address")
    } else {
        is_named_after_a_port(origin).then_some("of its size in that port")
    }
}

/// A partition or a loop device is named after what it lies on, at any depth. A volume or an array
/// is named by its UUID, which moves with its data.
fn is_named_after_a_port(origin: &Origin) -> bool {
    let devices = origin.footprint.0.iter().filter_map(|region| match region.medium? {
        MediumId::Device(number) => Some((Sysfs::of(number), &region.identity.serial)),
        MediumId::File { .. } => None,
    });
    let has_uuid = |it: &Sysfs| it.text("dm/uuid").or_else(|| it.text("md/uuid")).is_some();
    devices.take_while(|(it, _)| !has_uuid(it)).any(|(it, serial)| *serial == serial_of_port(&it))
}
