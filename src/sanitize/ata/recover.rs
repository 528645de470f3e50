//! Takes back what an interrupted erase left on an ATA drive.

use super::hidden::set_max;
use super::security;
use super::visit::survey;
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::drive::ata::Link;
use crate::sanitize::{Recovery, Undo};

/// Removes the temporary password, and puts back a lifted HPA.
pub fn recover(link: &mut Link, undo: &Undo) -> Result<Recovery> {
    let state = survey(link)?.disk.security;
    let mut done = Vec::new();
    if state.enabled {
        if state.frozen {
            let cause = "the drive's security is frozen, so its password cannot be removed";
            let remedy =
                "unplug and replug its power, or suspend to RAM and wake, then run this again";
            return Err(Error::refused(cause, remedy).because(Obstacle::Frozen));
        }
        security::check_attempts(&state)?;
        remove_password(link)?;
        done.push("Removed the temporary password; security is off.".into());
    } else {
        done.push("Security is off.".into());
    }
    if undo.found.as_ref().is_some_and(|found| restore_limit(link, found)) {
        done.push("Put the HPA back.".into());
    }
    link.drive.announce_size();
    Ok(done)
}

fn remove_password(link: &mut Link) -> Result<()> {
    security::unlock(link, None).map_err(|error| {
        Error::refused(error.cause(), "remove it with `nullproof ata TARGET disable-password`")
    })?;
    security::remove_temporary(link).map(drop).map_err(|error| {
        Error::failed(
            format!("cannot remove the temporary password: {error}"),
            "power-cycle the drive and try again",
        )
    })
}

/// Puts back the HPA of the disk as it was `found`, if only a volatile lift differs.
pub fn restore_limit(link: &mut Link, found: &Disk) -> bool {
    survey(link).is_ok_and(|now| {
        now.identify.has_hpa()
            && now.disk.native_sectors == found.native_sectors
            && now.disk.visible_sectors > found.visible_sectors
            && set_max(link, now.identify.width(), found.visible_sectors, false).is_ok()
    })
}
