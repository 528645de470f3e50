//! Sees an interrupted erase of a SCSI drive to its end.

use std::cell::Cell;

use super::firmware;
use super::session::survey;
use crate::base::{Error, Result};
use crate::drive::scsi::{Link, State};
use crate::sanitize::Recovery;
use crate::wire::scsi::Condition;

/// Waits for an erase that the drive is still running, and leaves a failed one's state. A restored
/// capacity stays, as it does after an erase that ends.
pub fn recover(link: &mut Link) -> Result<Recovery> {
    let mut done = Vec::new();
    let mut state = survey(link)?.state;
    if let Some(erasing) = state.condition().filter(|_| state.is_erasing()) {
        let shown = Cell::new(None);
        let show = |share: Option<u16>, _| {
            let percent = (u32::from(share.unwrap_or(0)) * 100) >> 16;
            if shown.replace(Some(percent / 10)) != Some(percent / 10) {
                tracing::warn!("{erasing} ({percent}% done); waiting, and stopping this is safe");
            }
        };
        state = firmware::follow(link, &show).map_err(|error| {
            Error::inconclusive(error.to_string(), "check the drive, and run this again")
        })?;
        done.push("Waited for the erase that the drive was running. Nothing was read back.".into());
    }
    let has_failed = state.condition() == Some(Condition::SanitizeFailed);
    if has_failed && firmware::exit_failure(link) {
        done.push("The drive's SANITIZE had failed. It takes reads and writes again.".into());
    }
    let now = survey(link)?;
    // The kernel saw no capacity if it first met the drive in mid-erase. Only its view is at stake.
    if now.state == State::Ready && link.drive.store().reread_partitions().is_err() {
        done.push("The kernel may still show the drive's old size and partitions.".into());
    }
    let unreadable = || link.drive.try_reading(0).err()?.condition();
    done.push(match (now.state, now.capacity) {
        (State::Ready, Some(_)) if unreadable() == Some(Condition::WriteRequired) => {
            "The drive reads no sanitized sector until it is written. Erase it again.".into()
        }
        (State::Ready, Some(_)) => "The drive is ready.".into(),
        (State::Reserved, _) => "Another host has reserved the drive.".into(),
        (State::Unready(sense), _) if sense.condition() == Condition::SanitizeFailed => {
            "The drive's SANITIZE has failed, and it takes nothing but another one. Erase it again."
                .into()
        }
        (State::Unready(sense), _) if sense.condition() != Condition::FormatCorrupt => {
            format!("It cannot be used: {sense}.")
        }
        _ => "The drive's format is corrupt. Erase it with --method scsi-format.".into(),
    });
    Ok(done)
}
