//! After the erase: decides from the witnesses what an erased sector looks like, and reads back.

use std::io;

use super::run::{EraseRun, Evidence};
use crate::base::IoFault;
use crate::finding::{Doubt, Failure, Findings, Limit};
use crate::job::read_session::Reading;
use crate::job::witnesses::WitnessResults;
use crate::job::{Job, StoredReport};
use crate::sanitize::{Leaves, Sent, Settled};
use crate::verify::{Expected, Fill, Mode, Plan, ReadBack, Run, Tally, Verification};

struct Judge<'a> {
    job: &'a Job<'a>,
    asked: &'a ReadBack,
    leaves: Leaves,
    suspects: &'a [Run],
    evidence: &'a mut Evidence,
    /// An erase that never started needs no map of all that it left.
    stop_at_residue: bool,
}

impl EraseRun<'_> {
    pub(super) fn judge_and_finish(mut self, sent: &Sent, settled: &Settled) -> StoredReport {
        if sent.end.error().is_some_and(|error| IoFault::of(error) == IoFault::Stopped) {
            let closing = self.erasure.session_to_read(settled).close();
            return self.finish(closing);
        }
        let (asked, offer) = (&self.options.read_back, self.erasure.offer());
        let first_bytes = offer.first_bytes();
        let judge = Judge {
            job: self.job,
            asked,
            leaves: offer.leaves.clone(),
            suspects: &self.earlier.suspects,
            evidence: &mut self.evidence,
            stop_at_residue: asked.fail_fast || sent.end.erased_nothing(),
        };
        // It opens the hidden areas again: a reset during the erase brings back a lifted limit.
        let (session, findings) = (self.erasure.session_to_read(settled), &mut self.draft.findings);
        let (record, closing) =
            self.job.read(session, first_bytes, findings, |reading| judge.read_back(reading));
        if let Some(record) = record {
            // Going on from the checkpoint could not change this result.
            if sent.end.error().is_none() && (record.complete || record.residue_sectors > 0) {
                self.forget_checkpoint();
            }
            self.draft.report.verification = record;
        }
        self.finish(closing)
    }
}

impl Judge<'_> {
    fn read_back(mut self, Reading { scope, findings, .. }: Reading) -> io::Result<Verification> {
        let (asked, geometry) = (self.asked, scope.geometry);
        let results = self.examine_witnesses(findings);
        let fingerprints = (self.evidence.fingerprints.take())
            .filter(|taken| results.left_no_fill() && taken.plan.geometry == geometry);
        let (plan, expected) = match fingerprints {
            Some(taken) => {
                findings.limit(Limit::JudgedByFingerprints);
                (taken.plan.clone(), Expected::Random(taken))
            }
            None => {
                let mode = if self.is_sample_enough() { asked.mode } else { Mode::Full };
                if mode != asked.mode && asked.mode.for_size(geometry.bytes) != Mode::Full {
                    findings.limit(Limit::FullInPlaceOfSample);
                }
                let plan = Plan::new(geometry, mode, asked.coverage, asked.draw_seed()?)
                    .always_reading(&scope.boundaries, self.witness_lbas())
                    .with_labels(&self.evidence.partitions)
                    .suspecting(self.suspects);
                let fill = self.leaves.fill().or(asked.fill().cloned()).or(results.fill);
                (plan, Expected::Fill(fill.unwrap_or_else(Fill::zeros)))
            }
        };
        let stop_at_residue = self.stop_at_residue;
        let watch = |tally: &Tally| !(stop_at_residue && tally.has_residue());
        let mut tally = Tally::with_digests(&plan, &asked.digest);
        Ok(self.job.read_and_judge(true, findings, (&plan, &expected), &mut tally, watch))
    }

    /// A sample of a nearly blank disk would pass an erase that did nothing. So something else must
    /// show that it did its work:
    ///
    /// - witnesses, or
    /// - the overwrite's own read-back of every byte of an image's files.
    ///
    /// Keys are never sampled, since one slot that is left opens the whole volume.
    fn is_sample_enough(&self) -> bool {
        let files_were_read = self.job.disk.store().why_no_witnesses().is_some();
        self.leaves != Leaves::KeysGone && (!self.witness_lbas().is_empty() || files_were_read)
    }

    fn witness_lbas(&self) -> &[u64] {
        self.evidence.witnesses.as_ref().map_or(&[], |witnesses| &witnesses.lbas)
    }

    fn examine_witnesses(&mut self, findings: &mut Findings) -> WitnessResults {
        let Evidence { witnesses: Some(witnesses), count, sectors_read, .. } = self.evidence else {
            return WitnessResults::default();
        };
        let (results, planted) = (witnesses.examine(self.job), count.planted);
        let (examined, survived) = (results.examined, results.survivors.len() as u64);
        *sectors_read += examined;
        (count.examined, count.survived) = (Some(examined), survived);
        if let Some(&first) = results.survivors.first() {
            findings.fail(Failure::WitnessesSurvived { survived, planted, first });
        }
        match (planted.saturating_sub(examined), self.job.observer.cancelled()) {
            (0, _) => {}
            (unread, true) => findings.doubt(Doubt::WitnessesUnread { unread, planted }),
            (unread, false) => findings.doubt(Doubt::WitnessesUnreadable { unread, planted }),
        }
        results
    }
}
