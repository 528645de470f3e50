//! What an earlier attempt on a disk left open.

use super::earlier::last_refusal;
use crate::drive::Disk;
use crate::job::StateDir;
use crate::job::journal::Journal;
use crate::store::Origin;

/// A word and a sentence, if the last erase of `disk` never ended or was refused. A record that
/// cannot be read gives nothing here; the erase itself tells of that.
pub fn left_open(state: &StateDir, origin: &Origin, disk: &Disk) -> Option<(&'static str, String)> {
    if let Some(report) = Journal::load(state, origin, disk).ok()?.unfinished {
        let sentence =
            format!("Its erase of {} is unfinished, so data may remain.", report.started);
        return Some(("unfinished", sentence));
    }
    let (time, reason) = last_refusal(state, &disk.serial).ok()??;
    Some(("was refused", format!("Its last erase, of {time}, did not begin. {reason}")))
}
