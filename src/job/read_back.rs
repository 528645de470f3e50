//! The read-back that ends every run, and what its result means for the verdict.

use super::draft::Draft;
use super::{Job, Step};
use crate::base::units;
use crate::store::WriteCount;
use crate::verify::{Ending, Expected, Finding, Plan, Run, Source, Tally, Verification, scan};

/// How many kinds of residue a reason names.
const KINDS_NAMED: usize = 4;
const CIPHERTEXT: &str =
    "Encrypted data looks just like a random pass, so random contents cannot prove an erase.";

impl Job<'_> {
    /// Reads what `tally` lacks of `plan`, and judges the whole. `watch` sees each advance and can
    /// stop the reading. Says whether there is more that a later run could usefully read.
    pub(super) fn read_back(
        &self,
        draft: &mut Draft,
        (plan, expected): (&Plan, &Expected),
        tally: &mut Tally,
        mut watch: impl FnMut(&Tally) -> bool + Send,
    ) -> bool {
        let (stamp, sectors_changed) = (self.change_stamp(), self.sectors_changed());
        self.observer.step(Step::Verify);
        let (go_on, mut stopped_by_watch) = (|| !self.observer.cancelled(), false);
        let ending = scan(self.source(&go_on), plan, expected, tally, |tally| {
            stopped_by_watch = !watch(tally);
            self.observer.map(tally.map());
            let (done, total) = tally.progress(plan);
            self.observer.progress(done, total) && !stopped_by_watch
        });
        let record = tally.record(plan, expected);
        if record.residue_sectors > 0 {
            draft.fail(residue(&record, tally));
        } else if matches!(expected, Expected::AnyRandom) {
            draft.doubt(CIPHERTEXT.into());
        }
        if record.unreadable_sectors > 0 {
            let place = located(record.unreadable_sectors, &record.unreadable);
            draft.doubt(format!("Could not read {place}."));
        }
        if let Some(data) = record.allocated.as_ref().filter(|data| data.unreadable_bytes > 0) {
            let bytes = units::bytes(data.unreadable_bytes);
            draft.doubt(format!("Could not read {bytes} of the image's allocated data."));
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
        } else if self.sectors_changed() != sectors_changed {
            draft.doubt("Another program wrote to the device during the read-back.".into());
        }
        !matches!(ending, Ending::Complete) && !stopped_by_watch
    }

    pub(super) fn source<'a>(&'a self, go_on: &'a (dyn Fn() -> bool + Sync)) -> Source<'a> {
        let is_in_memory = self.sanitizer.store().is_some_and(|store| store.is_in_memory());
        Source {
            is_in_memory,
            ..Source::new(self.sanitizer.sectors(), self.sanitizer.origin(), go_on)
        }
    }

    pub(super) fn change_stamp(&self) -> Option<String> {
        self.sanitizer.store()?.writes_by_others().ok()?.stamp().map(Into::into)
    }

    /// What another program left in a cache is written out first, so that it counts.
    fn sectors_changed(&self) -> Option<u64> {
        match self.sanitizer.store()?.writes_by_others() {
            Ok(WriteCount::Counted { sectors, .. } | WriteCount::Partial { sectors, .. }) => {
                Some(sectors)
            }
            _ => None,
        }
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

/// Where the residue is, and what it looks like.
fn residue(record: &Verification, tally: &Tally) -> String {
    let place = located(record.residue_sectors, &record.residue);
    if let Some(fill) = tally.sole_fill() {
        return format!(
            "Every sector read holds {}, which was not expected ({place}). If that fill is \
             intended, `verify --expect {fill}` passes it.",
            fill.describe()
        );
    }
    let mut kinds = Vec::new();
    for kind in record.findings.iter().map(Finding::describe) {
        if kinds.len() < KINDS_NAMED && !kinds.contains(&kind) {
            kinds.push(kind);
        }
    }
    let found =
        if kinds.is_empty() { String::new() } else { format!(" Found: {}.", kinds.join(", ")) };
    format!("Residue remains in {place}.{found}")
}

pub(super) fn located(sectors: u64, runs: &[Run]) -> String {
    let first = runs.first().map_or(0, |run| run.lba);
    format!(
        "{}, {} LBA {first}",
        units::sectors(sectors),
        if sectors == 1 { "at" } else { "the first at" }
    )
}
