//! The PSID revert before an erase: its consent, its journal entry, and the plan that follows it.

use std::io;

use super::run::EraseRun;
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::finding::{DriveLimit, Limit};
use crate::job::siblings::{Siblings, Turn};
use crate::job::{Step, preflight, stopped_early};
use crate::sanitize::{EraseEnd, Sent};

impl EraseRun<'_> {
    /// Reverts the drive if the plan says so, and plans the erase anew. After an error,
    /// `was_reverted` says whether the drive may have changed.
    pub(super) fn revert(&mut self) -> Result<()> {
        let Some(revert) = self.erasure.revert() else { return Ok(()) };
        let (job, others) = (self.job, revert.other_disks());
        let reaches: Vec<_> = revert.reach.disks.iter().map(|(medium, _)| *medium).collect();
        job.observer.so_far(self.snapshot().so_far);
        let siblings =
            Siblings::join_for("revert", job.disk.origin().medium, &reaches, job.observer)?;

        // A run that is killed from here on cannot say whether the drive got it.
        let unknown = Limit::from(DriveLimit::PsidRevertUnknown);
        self.draft.findings.limit(unknown.clone());
        let sent = self.open_journal().map(|()| self.send_revert(siblings));
        self.draft.findings.limits.retain(|limit| *limit != unknown);
        let Sent { end, commands } = sent?;
        self.draft.findings.limit(match end {
            EraseEnd::Done => DriveLimit::PsidRevert,
            EraseEnd::Broken(_) if commands.is_empty() => DriveLimit::PsidRevertUnknown,
            EraseEnd::Broken(error) => DriveLimit::PsidRevertUnanswered(error.to_string()),
            EraseEnd::Unsent(error) | EraseEnd::Rejected(error) => {
                self.take_back_journal();
                job.observer.so_far(self.snapshot().so_far);
                return Err(refusal(&error));
            }
        });
        if !others.is_empty() {
            self.draft.findings.limit(DriveLimit::SiblingsReverted(others.join(", ")));
        }
        self.was_reverted = true;
        job.observer.committed();
        self.journal_progress();
        self.plan_again()
    }

    /// Sends it, or waits while a sibling's run does.
    fn send_revert(&mut self, siblings: Option<Siblings>) -> Sent {
        let (observer, watcher) = (self.job.observer, self.watcher(None));
        let announce = || observer.begin(Step::Revert);
        if let Err(error) = self.erasure.check_identity() {
            return Sent::nothing(error);
        }
        let turn = match &siblings {
            Some(siblings) => siblings.await_turn(observer, &announce, &watcher),
            None => announce().map(|()| Turn::Own),
        };
        match turn {
            // The sibling whose turn it was has crashed.
            Err(error) if IoFault::of(&error) == IoFault::Lost => {
                Sent { end: EraseEnd::Broken(error), commands: Vec::new() }
            }
            Err(error) => Sent::nothing(error),
            Ok(Turn::Taken(sent)) => self.erasure.reverted_by_sibling(sent),
            Ok(Turn::Own) => {
                let sent = self.erasure.send_revert();
                siblings.iter().for_each(|siblings| siblings.tell(&sent));
                sent
            }
        }
    }

    /// A locked drive may hide its methods and its size, and a revert may leave it locked.
    fn plan_again(&mut self) -> Result<()> {
        let (job, mut options) = (self.job, self.options.clone());
        // The journal entry that `once` would find is this run's own.
        (options.request.psid, options.conditions.once) = (None, false);
        let next = preflight::plan(job.disk, job.reports, &options).map_err(|error| match error
            .obstacle()
        {
            Some(Obstacle::Locked) => Error::refused(
                "the drive is still locked",
                "cut its power and restore it, then erase it again",
            ),
            _ => error,
        })?;
        next.found().confirm(&self.erasure.found().serial)?;
        let outdated = preflight::erase_limits(job.disk, &self.erasure, &self.earlier).limits;
        self.draft.findings.limits.retain(|limit| !outdated.contains(limit));
        let limits = preflight::erase_limits(job.disk, &next, &self.earlier).limits;
        limits.into_iter().for_each(|limit| self.draft.findings.limit(limit));
        self.erasure.continue_with(next);
        self.reserve_spool()
    }
}

fn refusal(error: &io::Error) -> Error {
    if IoFault::of(error) == IoFault::Stopped {
        return stopped_early();
    }
    let remedy = "compare the PSID with the drive's label before you try again; cutting the \
        drive's power gives it new tries";
    Error::refused(error.to_string(), remedy).because(Obstacle::Locked)
}
