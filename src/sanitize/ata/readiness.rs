//! Recognises a drive that serves no data, before hours are spent on finding that out.

use super::survey::Survey;
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::drive::ata::Link;
use crate::finding::SHADOWED;
use crate::sanitize::revert::USE_PSID;
use crate::wire::ata::{Command, Registers, Sanitize, SanitizeStatus};

const SANITIZE_FAILED: &str = "the drive's last SANITIZE failed, and it serves no data";

/// The answer to SANITIZE STATUS, if the drive has the command and gives one.
fn sanitize_status(link: &mut Link, found: &Survey, clear_failure: bool) -> Option<Registers> {
    let status = Sanitize::Status { clear_failure };
    found.identify.has_sanitize(status).then(|| link.send(Command::Sanitize(status)).ok())?
}

/// Refuses a drive that is in the middle of a SANITIZE. Says whether its last one failed.
pub fn check_sanitize(link: &mut Link, found: &Survey) -> Result<bool> {
    let Some(answer) = sanitize_status(link, found, false) else { return Ok(false) };
    if let Some(share) = SanitizeStatus::decode(&answer).running.filter(|_| answer.succeeded()) {
        let percent = u32::from(share) * 100 / 65536;
        let cause = format!("the drive is running SANITIZE ({percent}% done)");
        return Err(Error::refused(cause, "wait for it to end").because(Obstacle::Busy));
    }
    Ok(SanitizeStatus::reports_failure(&answer))
}

/// The refusal of a read-back alone, which has no leave to open a drive that has shut itself.
pub fn sanitize_failed() -> Error {
    let remedy = "erase it again, or leave that state with `nullproof ata TARGET sanitize-status \
        --clear-failure`";
    Error::refused(SANITIZE_FAILED, remedy)
}

pub fn clear_failed_sanitize(link: &mut Link, found: &Survey) -> Result<()> {
    if sanitize_status(link, found, true).is_some_and(|answer| answer.succeeded()) {
        return Ok(());
    }
    Err(Error::refused(
        format!("{SANITIZE_FAILED} until another one succeeds"),
        "repeat that SANITIZE with the tool that began it, such as `hdparm --sanitize-block-erase`, \
         then erase again; if it fails again, destroy the drive",
    ))
}

/// Refuses a real drive that rejects or fakes every read, with no ATA password to explain it.
pub fn check_serves_data(link: &Link, found: &Survey) -> Result<()> {
    if found.disk.security.locked { Ok(()) } else { check_serves_data_unlocked(link, found) }
}

/// The same for a drive that was locked when it was `found`, and has been unlocked since.
pub fn check_serves_data_unlocked(link: &Link, found: &Survey) -> Result<()> {
    let disk = &found.disk;
    if disk.emulated {
        return Ok(());
    }
    if is_shadowed(link, found) == Some(true) {
        return Err(Error::refused(SHADOWED, USE_PSID).because(Obstacle::Locked));
    }
    let mut sector = vec![0; disk.sector_size as usize];
    let middle = disk.visible_sectors / 2 * u64::from(disk.sector_size);
    match link.drive.read_back(&mut sector, middle) {
        Err(error) if IoFault::of(&error) == IoFault::Shut && is_locked_by_opal(link, found) => {
            let cause = "the drive is a self-encrypting (Opal) drive, and is locked";
            Err(Error::refused(cause, USE_PSID).because(Obstacle::Locked))
        }
        Err(error) if IoFault::of(&error) == IoFault::Shut => Err(Error::refused(
            format!("{error}, although it has no ATA password in force"),
            format!(
                "if it is a locked self-encrypting (Opal) drive, {USE_PSID}; after a failed \
                 SANITIZE, run `nullproof ata TARGET sanitize-status --clear-failure`; otherwise \
                 it is broken, and must be destroyed"
            ),
        )),
        _ => Ok(()),
    }
}

/// Whether it says that any of its sectors are locked.
pub fn is_locked_by_opal(link: &Link, found: &Survey) -> bool {
    found.identify.has_trusted_computing() && link.drive.locking().is_some_and(|it| it.locked)
}

/// Whether reads would get an Opal drive's boot image. `None` if they may, and it does not say.
pub fn is_shadowed(link: &Link, found: &Survey) -> Option<bool> {
    if found.disk.emulated || !found.identify.has_trusted_computing() {
        return Some(false);
    }
    link.drive.locking().map(|locking| locking.shadowed)
}
