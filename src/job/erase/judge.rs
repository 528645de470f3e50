//! After the erase: decides from the witnesses what an erased sector looks like, and reads back.

use std::io;

use super::run::EraseRun;
use crate::base::IoFault;
use crate::job::witnesses::Aftermath;
use crate::sanitize::{EraseEnd, Leaves};
use crate::verify::{Expected, Fill, Mode, Plan, Tally};

const WEAKER_EVIDENCE: &str = "The erase left random-looking contents. The witnesses are gone and \
    each sector was compared with a fingerprint taken before, at places chosen before the erase: \
    weaker evidence than a known fill.";

impl EraseRun<'_> {
    pub(super) fn judge(&mut self, end: &EraseEnd) {
        let judged = match end {
            EraseEnd::Rejected(error) | EraseEnd::Broken(error)
                if IoFault::of(error) == IoFault::Stopped =>
            {
                Ok(())
            }
            // An erase that never started needs no map of all that it left.
            end => self.read_back(matches!(end, EraseEnd::Rejected(_))),
        };
        if let Err(error) = judged {
            self.draft.doubt(format!("The read-back could not start: {error}."));
        }
    }

    fn read_back(&mut self, stop_at_residue: bool) -> io::Result<()> {
        // A reset during the erase brings back a limit that was only lifted.
        let scope = self.attempt.open()?;
        scope.unopened.into_iter().for_each(|sentence| self.draft.doubt(sentence));

        let (asked, geometry) = (&self.options.read_back, scope.geometry);
        let aftermath = self.examine_witnesses();
        let leaves = &self.attempt.offer().leaves;
        let fingerprints = (self.fingerprints.take())
            .filter(|taken| aftermath.left_no_fill() && taken.plan.geometry == geometry);
        let (plan, expected) = match fingerprints {
            Some(taken) => {
                self.draft.limit(WEAKER_EVIDENCE.into());
                (taken.plan.clone(), Expected::Random(taken))
            }
            None => {
                let witness_lbas =
                    self.witnesses.as_ref().map_or(&[][..], |witnesses| &witnesses.lbas);
                // Without witnesses, a sample of a nearly blank disk would pass an erase that did nothing.
                let files_were_read = self
                    .job
                    .sanitizer
                    .store()
                    .is_some_and(|store| store.why_no_witnesses().is_some());
                let needs_all =
                    witness_lbas.is_empty() && !files_were_read || *leaves == Leaves::KeysGone;
                let mode = if needs_all { Mode::Full } else { asked.mode };
                let plan = Plan::new(geometry, mode, asked.coverage, asked.draw_seed()?)
                    .always_reading(&scope.boundaries, witness_lbas)
                    .suspecting(&self.earlier.suspects);
                let fill = leaves.fill().or(asked.fill().cloned()).or(aftermath.fill);
                (plan, Expected::Fill(fill.unwrap_or_else(Fill::zeros)))
            }
        };
        let fail_fast = asked.fail_fast || stop_at_residue;
        let watch = |tally: &Tally| !(fail_fast && tally.has_residue());
        let mut tally = Tally::with_digest(&plan, asked.digest);
        self.job.read_back(&mut self.draft, (&plan, &expected), &mut tally, watch);
        Ok(())
    }

    fn examine_witnesses(&mut self) -> Aftermath {
        let Some(witnesses) = &self.witnesses else { return Aftermath::default() };
        let (aftermath, planted) = (witnesses.examine(self.job), self.record.witnesses.planted);
        let (examined, survived) = (aftermath.examined, aftermath.survivors.len() as u64);
        self.record.sectors_read += examined;
        (self.record.witnesses.examined, self.record.witnesses.survived) =
            (Some(examined), survived);
        if let Some(first) = aftermath.survivors.first() {
            self.draft.fail(format!(
                "{survived} of {planted} witnesses survived the erase, the first at LBA {first}."
            ));
        }
        if examined < planted {
            let unread = planted - examined;
            let stopped = self.job.observer.cancelled();
            let how = if stopped {
                "were not read back, after the stop"
            } else {
                "could not be read back"
            };
            self.draft.doubt(format!("{unread} of {planted} witnesses {how}."));
        }
        aftermath
    }
}
