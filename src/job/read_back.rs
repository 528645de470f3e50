//! The read-back that ends every run, and what its result means for the verdict.

use super::draft::Draft;
use super::{Job, Step};
use crate::base::units;
use crate::verify::{Ending, Expected, Plan, ReadBack, Run, Tally, scan};

impl Job<'_> {
    /// Reads what `tally` lacks of `plan`, and judges the whole. `watch` sees each advance and can
    /// stop the reading. Says whether there is more that a later run could usefully read.
    pub(super) fn read_back(
        &self,
        draft: &mut Draft,
        _asked: &ReadBack,
        (plan, expected): (&Plan, &Expected),
        tally: &mut Tally,
        mut watch: impl FnMut(&Tally) -> bool + Send,
    ) -> bool {
        let stamp = self.change_stamp();
        self.observer.step(Step::Verify);
        let sector_size = u64::from(plan.geometry.sector_size);
        let total = plan.sectors_to_read() * sector_size;
        let mut stopped_by_watch = false;
        let ending = scan(self.source(), plan, expected, tally, |tally| {
            stopped_by_watch = !watch(tally);
            self.observer.map(tally.map());
            self.observer.progress(tally.sectors_done() * sector_size, total) && !stopped_by_watch
        });
        let record = tally.record(plan, expected);
        if record.residue_sectors > 0 {
            draft.fail(format!(
                "Residue remains in {}.",
                located(record.residue_sectors, &record.residue)
            ));
        }
        if record.unreadable_sectors > 0 {
            draft.doubt(format!(
                "Could not read {}.",
                located(record.unreadable_sectors, &record.unreadable)
            ));
        }
        draft.report.verification = record;
        match ending {
            Ending::Complete => self.look_beyond_sectors(draft),
            Ending::Stopped if stopped_by_watch => {
                draft.limit("Reading stopped at the first residue.".into())
            }
            Ending::Stopped => draft.doubt("The read-back was interrupted before it ended.".into()),
            Ending::Lost(ref error) => {
                draft.doubt(format!("The target was lost during the read-back: {error}."))
            }
        }
        // From here on no client can write, so the answer below is final.
        self.observer.step(Step::Finish);
        if self.observer.disturbed() {
            draft.doubt("A client wrote to the disk during the read-back.".into());
        } else if self.change_stamp() != stamp {
            draft.doubt(
                "The file's times show that something changed it during the read-back.".into(),
            );
        }
        !matches!(ending, Ending::Complete) && !stopped_by_watch
    }

    pub(super) fn source(&self) -> &dyn crate::store::Blocks {
        self.sanitizer.sectors()
    }

    pub(super) fn change_stamp(&self) -> Option<String> {
        self.sanitizer.store()?.change_stamp()
    }

    fn look_beyond_sectors(&self, draft: &mut Draft) {
        if draft.report.verification.detectable_bytes.is_some() {
            draft
                .limit("This was a sample: sectors that were not read may still hold data.".into());
        }
        let Some(store) = self.sanitizer.store() else { return };
        match store.leftovers(&|done, total| self.observer.progress(done, total)) {
            Ok(leftovers) => {
                if let Some(found) = leftovers.as_ref().filter(|found| found.residue_bytes > 0) {
                    let bytes = units::count(found.residue_bytes);
                    draft.fail(format!(
                        "The container file holds {bytes} non-zero bytes that the guest cannot see."
                    ));
                }
                draft.report.verification.container = leftovers;
            }
            Err(error) => {
                draft.doubt(format!("The container file could not be read back: {error}."))
            }
        }
        if let Err(error) = store.check_unchanged() {
            draft.doubt(format!("The target changed during the run: {error}."));
        }
    }
}

pub(super) fn located(sectors: u64, runs: &[Run]) -> String {
    let first = runs.first().map_or(0, |run| run.lba);
    format!(
        "{}, {} LBA {first}",
        units::sectors(sectors),
        if sectors == 1 { "at" } else { "the first at" }
    )
}
