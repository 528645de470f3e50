//! The read-back that ends every run, and what its result means for the verdict.

use super::{Job, Step};
use crate::finding::{Doubt, Failure, Findings, Limit, Place};
use crate::sanitize::Scope;
use crate::verify::{
    Ending, Expected, FindingKind, Mode, Partitions, Plan, Run, Source, Tally, Verification, scan,
};

impl Job<'_> {
    /// Reads what `tally` lacks of `plan`, and judges the whole. `watch` sees each advance, and can
    /// stop the reading because it has seen residue.
    pub(super) fn read_back(
        &self,
        findings: &mut Findings,
        wanted: (&Plan, &Expected),
        tally: &mut Tally,
        watch: impl FnMut(&Tally) -> bool + Send,
    ) -> Verification {
        self.read_and_judge(false, findings, wanted, tally, watch)
    }

    /// The same. If it `follows_erase`, what it finds is no other tool's work.
    pub(super) fn read_and_judge(
        &self,
        follows_erase: bool,
        findings: &mut Findings,
        (plan, expected): (&Plan, &Expected),
        tally: &mut Tally,
        mut watch: impl FnMut(&Tally) -> bool + Send,
    ) -> Verification {
        self.observer.step(Step::Verify);
        let (go_on, mut stopped_by_watch) = (|| !self.observer.cancelled(), false);
        let ending = scan(self.source(&go_on), plan, expected, tally, |tally| {
            stopped_by_watch = !watch(tally);
            self.observer.map(tally.map());
            let (done, total) = tally.progress(plan);
            self.observer.progress(done, total) && !stopped_by_watch
        });
        let mut record = tally.record(plan, expected);
        if record.residue_sectors > 0 {
            findings.fail(residue(&record, tally, follows_erase));
        } else if matches!(expected, Expected::AnyRandom) {
            findings.doubt(Doubt::RandomContents);
        }
        if record.unreadable_sectors > 0 {
            let place = place(record.unreadable_sectors, &record.unreadable);
            findings.doubt(Doubt::UnreadableSectors(place));
        }
        if record.uncompared_sectors > 0 {
            let place = place(record.uncompared_sectors, &record.uncompared);
            findings.doubt(Doubt::UncomparedSectors(place));
        }
        if let Some(data) = record.allocated.as_ref().filter(|data| data.unreadable_bytes > 0) {
            findings.doubt(Doubt::UnreadableData(data.unreadable_bytes));
        } else if tally.unreadable_beyond_plan() > 0 {
            findings.doubt(Doubt::UnreadableBeyondPlan(tally.unreadable_beyond_plan()));
        }
        self.compare_stored_hashes(&record, findings);
        match ending {
            Ending::Complete => self.look_beyond_sectors(&mut record, findings),
            Ending::Stopped if stopped_by_watch => findings.limit(Limit::StoppedAtResidue),
            Ending::Stopped => findings.doubt(Doubt::ReadBackInterrupted),
            Ending::Lost(error) => findings.doubt(Doubt::LostInReadBack(error.to_string())),
        }
        record
    }

    /// The disk's partitions, if a read-back in this `mode` needs them for its sample.
    pub(super) fn partitions(&self, scope: &Scope, mode: Mode) -> Partitions {
        if mode.for_size(scope.geometry.bytes) == Mode::Full {
            return Partitions::default();
        }
        let go_on = || !self.observer.cancelled();
        Partitions::read(self.source(&go_on), scope.geometry, &scope.boundaries)
    }

    pub(super) fn source<'a>(&'a self, go_on: &'a (dyn Fn() -> bool + Sync)) -> Source<'a> {
        let source = Source::new(self.disk.medium.sectors(), self.disk.origin(), go_on);
        let cache_folder = Some(self.reports.state.path());
        Source { is_in_memory: self.disk.store().is_in_memory(), cache_folder, ..source }
    }

    fn look_beyond_sectors(&self, record: &mut Verification, findings: &mut Findings) {
        if record.detectable_bytes.is_some() {
            findings.limit(Limit::Sample);
        }
        match self.disk.store().leftovers(&|done, total| self.observer.progress(done, total)) {
            Ok(leftovers) => record.container = leftovers,
            Err(error) => findings.doubt(Doubt::UnreadableContainer(error.to_string())),
        }
        if let Some(found) = record.container.as_ref().filter(|found| found.residue_bytes > 0) {
            findings.fail(Failure::ContainerResidue(found.residue_bytes));
        }
    }
}

/// Where the residue is, and what it looks like.
fn residue(record: &Verification, tally: &Tally, follows_erase: bool) -> Failure {
    let place = place(record.residue_sectors, &record.residue);
    if let Some(fill) = tally.sole_fill() {
        return Failure::UnexpectedFill { place, fill: fill.describe(), hex: fill.to_string() };
    }
    let may_be_random_pass = !follows_erase && is_nearly_all_random(record);
    Failure::Residue { place, kinds: tally.kinds_of_residue(), may_be_random_pass }
}

/// Against a fill, that is. A tool may leave a mark, a new table or a short tail in its random pass.
fn is_nearly_all_random(record: &Verification) -> bool {
    let random = record.totals.get(&FindingKind::Random).copied().unwrap_or(0);
    let judged = record.sectors_read.max(record.residue_sectors);
    record.expected != Verification::RANDOM && random >= judged - judged / 10
}

pub(super) fn place(sectors: u64, runs: &[Run]) -> Place {
    Place { sectors, first: runs.first().map_or(0, |run| run.lba) }
}
