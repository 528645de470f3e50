//! One row of the view: a disk, what the user has asked of it, and its job.

use std::sync::Arc;

use super::watch::Sighting;
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::job::batch::Entry;
use crate::job::{Choice, JobHandle, JobResult, Proposal};
use crate::report::Verdict;

/// Never given to another row, so an answer that comes late cannot land on another disk.
pub type RowId = u64;

pub struct DiskRow {
    pub id: RowId,
    pub sighting: Sighting,
    /// What the command line asks of the disk.
    pub given: Entry,
    /// The same, with its row of the manifest and whatever the user has typed.
    pub entry: Entry,
    /// The line of that row.
    pub manifest_line: Option<u64>,
    /// That row could not be taken over whole, so each new look tries it again.
    pub has_bad_line: bool,
    pub serial: Option<String>,
    pub disk: Option<Disk>,
    /// `None` while the disk is being asked.
    pub plan: Option<Result<Proposal>>,
    /// The ways in which it could be erased, as of its last answer.
    pub choices: Vec<Choice>,
    /// A word and a sentence on an earlier erase that never ended or was refused.
    pub left_open: Option<(&'static str, String)>,
    /// Counts the times that it was asked. Only the newest answer holds.
    pub asked: u64,
    pub answered: bool,
    pub selected: bool,
    /// The user has been asked for the drive's password, and may have given none.
    pub password_asked: bool,
    pub job: Option<Arc<JobHandle>>,
    /// Unplugged. The row stays for the sake of its job.
    pub gone: bool,
}

impl DiskRow {
    pub fn new(id: RowId, sighting: Sighting, given: Entry) -> Self {
        Self {
            id,
            sighting,
            entry: given.clone(),
            given,
            manifest_line: None,
            has_bad_line: false,
            serial: None,
            disk: None,
            plan: None,
            choices: Vec::new(),
            left_open: None,
            asked: 0,
            answered: false,
            selected: false,
            password_asked: false,
            job: None,
            gone: false,
        }
    }

    pub fn name(&self) -> String {
        self.entry.name()
    }

    pub fn tag(&self) -> Option<&str> {
        self.entry.request.certificate.asset_tag.as_deref()
    }

    pub fn result(&self) -> Option<&JobResult> {
        self.job.as_ref()?.result()
    }

    pub fn is_running(&self) -> bool {
        self.job.is_some() && self.result().is_none()
    }

    pub fn has_passed(&self) -> bool {
        matches!(self.result(), Some(Ok(stored)) if stored.report.verdict == Verdict::Passed)
    }

    pub fn refusal(&self) -> Option<&Error> {
        self.plan.as_ref()?.as_ref().err()
    }

    pub fn obstacle(&self) -> Option<Obstacle> {
        self.refusal()?.obstacle()
    }

    pub fn is_ready(&self) -> bool {
        self.job.is_none() && matches!(self.plan, Some(Ok(_)))
    }

    /// A refusal need not be the last word: another method, or a sibling, can lift it.
    pub fn can_be_selected(&self) -> bool {
        self.job.is_none() && self.disk.is_some() && self.obstacle() != Some(Obstacle::InUse)
    }

    pub fn needs_password(&self) -> bool {
        matches!(&self.plan, Some(Ok(plan)) if plan.needs_password)
    }

    /// Whether to ask for the drive's password before its erase, as after it has rejected one.
    pub fn awaits_password(&self) -> bool {
        let takes_one = |disk: &Disk| disk.security.enabled && !disk.security.attempts_expired;
        let is_locked =
            self.obstacle() == Some(Obstacle::Locked) && self.disk.as_ref().is_some_and(takes_one);
        !self.password_asked && (self.needs_password() || is_locked)
    }

    /// A drive allows five attempts, so a password that it has rejected is not sent again.
    pub fn forget_password(&mut self) {
        (self.entry.request.password, self.given.request.password) = (None, None);
        self.password_asked = false;
    }

    /// Whether a cut of the machine's power to its drives would help.
    pub fn thaws_in_sleep(&self) -> bool {
        let is_frozen =
            |disk: &Disk| disk.security.frozen || self.obstacle() == Some(Obstacle::Frozen);
        self.job.is_none()
            && self.disk.as_ref().is_some_and(|disk| !disk.emulated && is_frozen(disk))
    }
}
