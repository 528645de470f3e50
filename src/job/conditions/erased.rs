//! Whether the last word on a disk is an erase that passed.

use super::earlier::erases_of;
use super::once::{was_of_a_twin, why_perhaps_another};
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::job::StateDir;
use crate::job::journal::Journal;
use crate::report::{Signed, Verdict};
use crate::store::{Kind, Origin};
use crate::verify::Fill;

/// What a read-back must find on a disk that still is as that erase left it. Refuses any other disk.
pub fn fill_of_last_erase(state: &StateDir, origin: &Origin, disk: &Disk) -> Result<Fill> {
    let refuse = |why: &str| {
        let cause = format!("{} is not known to be erased: {why}", disk.location);
        Error::refused(cause, "erase it first").because(Obstacle::NotErased)
    };
    let journal = Journal::load(state, origin, disk)?;
    if journal.quarantined || journal.unfinished.is_some() {
        return Err(refuse("its last erase did not pass"));
    }
    let erases = erases_of(state, &[], &disk.serial).map_err(|error| refuse(error.cause()))?;
    let mut own = erases.iter().filter(|it| !matches!(was_of_a_twin(it, disk), Ok(true)));
    let erase = own.next_back().ok_or_else(|| refuse("the history has no erase of it"))?;
    if erase.verdict != Verdict::Passed {
        return Err(refuse(&format!("its last erase ended as {}", erase.verdict)));
    }
    if erase.was_of_a_part || erase.bytes.is_none() {
        return Err(refuse("its last erase covered only a part of it"));
    }
    if erase.is_refuted {
        return Err(refuse("a read-back has found data since its last erase"));
    }
    // An address is all that is known of a remote disk, and its read-back is full.
    if let Some(doubt) =
        why_perhaps_another(erase, origin, disk).filter(|_| origin.kind != Kind::Nbd)
    {
        return Err(refuse(&format!("an erase under its serial passed, but {doubt}")));
    }
    // Reports may be moved away, and nearly every erase leaves zeros.
    let Ok(signed) = Signed::read(&erase.report) else { return Ok(Fill::zeros()) };
    let fill = signed.report.verification.expected.parse();
    fill.map_err(|_| refuse("its last erase left random contents, which no read-back can confirm"))
}
