//! Takes back what an interrupted erase left on an ATA drive.

use super::hidden::set_max;
use super::session::survey;
use super::{readiness, security};
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::drive::ata::Link;
use crate::sanitize::{Recovery, Undo};

/// Removes the temporary password, and puts back a lifted HPA.
pub fn recover(link: &mut Link, undo: &Undo) -> Result<Recovery> {
    let found = survey(link)?;
    // A drive in mid-SANITIZE takes none of what follows.
    readiness::check_sanitize(link, &found)?;
    let state = found.disk.security;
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
    if let Some(earlier) = &undo.found
        && restore_limit(link, earlier)?
    {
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

/// Puts back the HPA of the disk as it was `found`, if only a volatile lift differs. Says whether
/// there was one to put back.
pub fn restore_limit(link: &mut Link, found: &Disk) -> Result<bool> {
    let now = survey(link)?;
    let is_lifted = now.identify.has_hpa()
        && now.disk.native_sectors.is_none_or(|native| Some(native) == found.native_sectors)
        && now.disk.visible_sectors > found.visible_sectors;
    if is_lifted {
        set_max(link, now.identify.width(), found.visible_sectors, false).map_err(|error| {
            let cause = format!("cannot put the HPA back: {error}");
            Error::failed(cause, "cut the drive's power, which brings it back, and run this again")
        })?;
    }
    Ok(is_lifted)
}
