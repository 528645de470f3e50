//! The end of an erase: its report, and what its journal keeps.

use std::io;

use super::run::EraseRun;
use crate::finding::{Doubt, Limit};
use crate::job::StoredReport;
use crate::job::journal::{Journal, Lift};
use crate::report::Verdict;
use crate::sanitize::{Closing, Leaves, Rule, Sent};

impl EraseRun<'_> {
    pub fn finish(mut self, closing: Closing) -> StoredReport {
        let remapped = closing.disk.as_ref().and_then(|it| self.erasure.remapped_meanwhile(it));
        self.draft.close(closing);
        remapped.into_iter().for_each(|limit| self.draft.findings.limit(limit));
        let (erase, store) = (self.record(), self.job.disk.store());
        // The overwrite itself can show that the old blocks are out of reach.
        if let Some(required) = self.options.conditions.category
            && Rule::earned(erase.method, &self.draft.unfinished().disk) < Some(required)
        {
            self.draft.findings.doubt(Doubt::CategoryMissed(required.to_string()));
        }
        if self.draft.verdict() == Verdict::Passed {
            self.give_back_blocks();
            self.draft.report.disk_after.iter_mut().for_each(|disk| disk.files = store.files());
        }
        if self.draft.report.verification.unreadable_sectors > 0 && erase.unwritable.is_empty() {
            self.draft.findings.doubt(Doubt::UnreadableUncleared);
        }
        if let Err(error) = store.reread_partitions() {
            self.draft.findings.limit(Limit::StalePartitions(error.to_string()));
        }
        self.draft.report.erase = Some(erase);
        let stored = self.job.file(self.draft.clone());
        if let Err(error) = self.close_journal(&stored) {
            tracing::warn!(
                "cannot close the journal, so the disk stays quarantined until `nullproof release`: {error}"
            );
        }
        stored
    }

    /// Ends a run that has changed the drive's state, and none of its data. It quarantines nothing.
    pub fn call_off(mut self) -> StoredReport {
        let closing = self.close_unsent();
        self.draft.close(closing);
        self.draft.report.erase = Some(self.record());
        self.job.file(self.draft)
    }

    /// Leaves the drive in order when the erase is not sent after all.
    pub fn close_unsent(&mut self) -> Closing {
        let unsent = Sent::nothing(io::Error::other("it was called off"));
        let (settled, doubt) = self.erasure.settle(&unsent, &self.watcher(None));
        doubt.into_iter().for_each(|doubt| self.draft.findings.doubt(doubt));
        self.erasure.session_to_read(&settled).close()
    }

    fn close_journal(&self, stored: &StoredReport) -> io::Result<()> {
        let temporary_password = self.erasure.has_temporary_password();
        let ended = Journal { temporary_password, ..self.earlier.clone() };
        match stored.report.verdict {
            // Losing the keys says nothing of what an earlier erase left beyond them.
            Verdict::Passed if self.erasure.offer().leaves == Leaves::KeysGone => self.save(ended),
            Verdict::Passed => {
                let (state, origin) = (&self.job.reports.state, self.job.disk.origin());
                let passed = Journal { backing_files: Vec::new(), ..ended };
                passed.lift(state, origin, self.erasure.found(), Lift::Passed)
            }
            _ => {
                let known = [self.earlier.suspects.clone(), self.record().unwritable].concat();
                let suspects = stored.report.verification.suspects(&known);
                self.save(Journal { quarantined: true, suspects, ..ended })
            }
        }
    }

    /// Frees an image's blocks: all of them on request or after a change of key, and always the
    /// holes that witnesses filled.
    fn give_back_blocks(&mut self) {
        let (store, read) = (self.job.disk.store(), &self.draft.report.verification);
        let freed = if read.expected != "00" {
            Err(io::Error::other("that would replace the verified fill with zeros"))
        } else if self.options.reclaim || self.erasure.offer().key.is_some() {
            store.reclaim(0..read.bytes_in_scope)
        } else {
            let mut holes = self.evidence.witnesses.iter().flat_map(|it| &it.filled_holes);
            holes.try_for_each(|hole| store.reclaim(hole.clone()))
        };
        if let (Err(error), true) = (freed, self.options.reclaim) {
            self.draft.findings.limit(Limit::BlocksNotFreed(error.to_string()));
        }
    }
}
