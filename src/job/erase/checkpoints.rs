//! Saves how far an overwrite has come, and takes up an interrupted one.

use std::time::{Duration, Instant};

use super::run::EraseRun;
use crate::base::parallel::while_ticking;
use crate::base::units::MIB;
use crate::base::{self, IoFault};
use crate::drive::Disk;
use crate::finding::Doubt;
use crate::job::Job;
use crate::job::resume::OverwriteCheckpoint;
use crate::sanitize::{EraseEnd, PassWriter, Scope};
use crate::store::Position;
use crate::verify::Gap;

/// The time between two checkpoints grows with the run, since each costs a flush.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(250);
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Checkpoints<'a> {
    job: &'a Job<'a>,
    disk: Disk,
    saved: OverwriteCheckpoint,
    began: Instant,
    /// Only the first flush after a lost write may tell of it.
    pub doubt: Option<Doubt>,
}

impl<'a> EraseRun<'a> {
    /// Records the gap of a resumed run, and gives the first LBA that is left to overwrite.
    pub(super) fn take_up(&mut self, scope: &Scope) -> u64 {
        let Some(earlier) = self.resumed.take() else { return 0 };
        let mut rest = earlier.rest();
        if earlier.bytes != scope.geometry.bytes {
            let location = &self.erasure.found().location;
            tracing::warn!("overwriting {location} from the start: its hidden areas have changed");
            self.erasure.write_passes(PassWriter::new(rest.passes.take()));
            return 0;
        }
        let size = u64::from(scope.geometry.sector_size);
        self.draft.findings.limit(earlier.limit());
        let (stopped, sectors_done) = (earlier.stopped, earlier.position.offset / size);
        self.evidence.gaps = earlier.gaps;
        self.evidence.gaps.push(Gap { stopped, resumed: base::now(), sectors_done });
        rest.first_byte_left() / size
    }

    /// Saves the first checkpoint. `None` for an erase that no later run may go on from.
    pub(super) fn begin_checkpoints(&mut self) -> Option<Checkpoints<'a>> {
        let (job, disk) = (self.job, self.erasure.found().clone());
        let bytes = self.erasure.bytes_to_overwrite()?;
        // A resumed run would not find these again, such as a fake capacity.
        if !self.draft.findings.doubts.is_empty() {
            self.forget_checkpoint();
            return None;
        }
        let mut saved = OverwriteCheckpoint::new(&job.id, job.disk, &self.erasure, bytes);
        saved.gaps.clone_from(&self.evidence.gaps);
        saved.certificate.clone_from(&self.draft.report.certificate);
        // It must be readable before any hidden area is opened.
        let witnesses = self.evidence.witnesses.as_ref();
        if let Some((lba, contents)) = witnesses.and_then(|it| it.last_below(disk.visible_sectors))
        {
            saved.set_witness(lba, &contents);
            self.erasure.keep_between_passes(lba, contents);
        }
        saved.save(&job.reports.state, &disk);
        Some(Checkpoints { job, disk, saved, began: Instant::now(), doubt: None })
    }

    pub(super) fn forget_checkpoint(&self) {
        if let Err(error) =
            OverwriteCheckpoint::remove(&self.job.reports.state, self.erasure.found())
        {
            tracing::warn!("cannot remove a checkpoint: {error}");
        }
    }
}

impl Checkpoints<'_> {
    /// Saves one now and then, while `overwrite` runs.
    pub fn during<T>(&mut self, overwrite: impl FnOnce() -> T) -> T {
        let began = self.began;
        let interval = || (began.elapsed() / 8).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
        while_ticking(interval, |_| self.flush_and_save(), overwrite)
    }

    /// Saves the last one, after a flush that has followed the overwrite's `end`.
    pub fn end(&mut self, end: &EraseEnd) {
        let is_worth_it = match end.error() {
            Some(error) => IoFault::of(error) == IoFault::Stopped,
            None => self.began.elapsed() >= SHORTEST_INTERVAL,
        };
        if let Some(position) = self.advance().filter(|_| is_worth_it) {
            self.save(position);
        }
    }

    fn flush_and_save(&mut self) {
        // Taken first, since the flush covers only the writes that ended before it.
        let Some(position) = self.advance() else { return };
        match self.job.disk.store().flush() {
            Ok(()) => self.save(position),
            Err(error) if IoFault::of(&error) == IoFault::Stopped => {}
            Err(error) => {
                let cause = error.to_string();
                self.doubt = Some(Doubt::FlushFailed { when: "during the erase", cause });
            }
        }
    }

    /// Where the overwrite is, if that is beyond the last checkpoint. The last part always counts
    /// as left, so that a resumed run has a place for its witnesses.
    fn advance(&self) -> Option<Position> {
        let reached = self.job.disk.store().overwrite_log().read().position;
        let offset = reached.offset.min(self.saved.bytes.saturating_sub(MIB));
        let offset = offset - offset % (8 * u64::from(self.disk.sector_size));
        let position = Position { offset, ..reached };
        let is_sound = self.doubt.is_none() && self.job.disk.origin().is_plain_bytes();
        (is_sound && position > self.saved.position).then_some(position)
    }

    fn save(&mut self, position: Position) {
        (self.saved.position, self.saved.stopped) = (position, base::now());
        self.saved.save(&self.job.reports.state, &self.disk);
    }
}
