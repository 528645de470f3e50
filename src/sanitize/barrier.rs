//! What keeps some of a drive's own methods out of reach.

use super::Method;
use super::nvme::{Firmware, OVERWRITE_INSTEAD};
use crate::base::{Error, Obstacle, Result};
use crate::store::Origin;

#[derive(Clone)]
pub enum Barrier {
    /// This process may send an NVMe drive no commands.
    NoPrivilege,
    /// An NVMe drive in a USB enclosure looks like a SCSI disk.
    Usb,
    /// An adapter's ATA pass-through is unusable, for this reason.
    NoPassThrough(Error),
}

impl Barrier {
    pub fn if_on_usb(origin: &Origin) -> Option<Self> {
        origin.sysfs()?.is_on_usb().then_some(Self::Usb)
    }

    /// Refuses a method that it stands in the way of, with the true reason.
    pub fn check(&self, method: Method) -> Result<()> {
        Err(match (self, Firmware::of(method)) {
            (Self::NoPrivilege, Some(_)) => Error::refused(
                format!("{method} is an NVMe command, which this process may not send"),
                format!("run as root, or with CAP_SYS_ADMIN; or {OVERWRITE_INSTEAD}"),
            ),
            (Self::Usb, Some(Firmware::Format(_))) => Error::refused(
                format!("the disk is behind a USB bridge, which cannot be trusted with {method}"),
                format!("put an NVMe drive into an M.2 or PCIe slot; or {OVERWRITE_INSTEAD}"),
            )
            .because(Obstacle::Bridge),
            // An overwrite must be asked for by name: the firmware could do better on another port.
            (Self::NoPassThrough(why), _)
                if !matches!(method, Method::Overwrite | Method::LuksKeys) =>
            {
                let remedy = format!(
                    "{}; or use --method overwrite, which cannot reach hidden areas or spare \
                     sectors",
                    why.remedy()
                );
                Error::refused(why.cause(), remedy).because(Obstacle::Bridge)
            }
            _ => return Ok(()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_pass_through_only_an_overwrite_asked_for_by_name_is_offered() {
        let barrier = Barrier::NoPassThrough(Error::refused("no registers", "use a SATA port"));
        for method in [Method::Auto, Method::Security, Method::SanitizeBlock] {
            assert!(barrier.check(method).unwrap_err().remedy().contains("--method overwrite"));
        }
        barrier.check(Method::Overwrite).unwrap();
    }
}
