//! A read-back with no erase.

use std::io;
use std::time::{Duration, Instant};

use super::checkpoint::Checkpoint;
use super::draft::{Draft, geometry};
use super::read_back::located;
use super::{Filed, Job, Step, look};
use crate::ata::Credential;
use crate::base::{Error, Result};
use crate::drive::{HiddenAreas, Link, Survey};
use crate::erase::security;
use crate::verify::{Coverage, Expected, Geometry, Mode, Plan, ReadBack, Tally, scan};

const FIRST_CHECKPOINT: Duration = Duration::from_millis(500);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const RECHECKED_BYTES: u64 = crate::base::units::GIB;

#[derive(Clone, Debug, Default)]
pub struct VerifyOptions {
    pub read_back: ReadBack,
    /// Unlocks a locked drive.
    pub credential: Option<Credential>,
    pub restore_dco: bool,
    pub resume: bool,
    /// Save checkpoints. Off where clients may write behind them unnoticed.
    pub resumable: bool,
}

impl Job<'_> {
    pub fn verify(&self, options: &VerifyOptions) -> Result<Filed> {
        let mut link = Link::new(self.drive);
        let mut found = look::survey_for_reading(&mut link, self.filing)?;
        if found.disk.security.locked {
            let remedy = "give its password with --password-file, or run `nullproof recover` if an erase was interrupted";
            let credential = options
                .credential
                .as_ref()
                .ok_or_else(|| Error::refused("the drive is locked", remedy))?;
            security::check_attempts(&found.disk.security)?;
            security::unlock(&mut link, Some(credential))?;
            found.fill_in(&mut link);
        }
        let mut draft = Draft::new(self, &found.disk, &options.read_back)?;
        draft.report.limits = look::limits(self.drive, &found.disk, None);
        if found.disk.security.locked {
            draft.limit(
                "The drive was unlocked for this run, and stays so until it loses power.".into(),
            );
        }
        let mut hidden = HiddenAreas::new(&found, options.restore_dco);
        if let Err(error) = self.open_and_read(&mut link, &mut hidden, &mut draft, options) {
            draft.doubt(format!("The read-back could not start: {error}."));
        }
        if hidden.removed() {
            draft.limit("A DCO or AMAC limit was removed for good.".into());
        }
        draft.report.limits.extend(hidden.put_back(&mut link));
        draft.report.disk_after = Survey::take(&mut link).ok().map(|after| after.disk);
        draft.report.verification.commands = link.log;
        Ok(self.filing.file(draft.conclude()))
    }

    fn open_and_read(
        &self,
        link: &mut Link,
        hidden: &mut HiddenAreas,
        draft: &mut Draft,
        options: &VerifyOptions,
    ) -> io::Result<()> {
        self.observer.step(Step::Open);
        self.drive.drop_caches()?;
        let now = hidden.open(link)?;
        hidden.unopened(&now).into_iter().for_each(|sentence| draft.doubt(sentence));

        let (asked, state, disk) = (&options.read_back, &self.filing.state, &now.disk);
        let plan =
            Plan::new(geometry(self.drive, disk), asked.mode, asked.coverage, asked.draw_seed()?);
        let stamp = self.change_stamp();
        let mut start = Checkpoint::new(
            disk,
            stamp.clone(),
            asked,
            plan.always_reading(&hidden.boundaries(), &[]),
        );
        match options.resume.then(|| start.find_earlier(state, disk)) {
            Some(Ok(earlier)) => {
                if (&earlier.plan.sample, earlier.fill()) != (&start.plan.sample, start.fill()) {
                    tracing::warn!("{} goes on with the options of the earlier run", disk.location);
                }
                start = earlier;
                if stamp.is_none() {
                    self.recheck(draft, &start)?;
                }
            }
            Some(Err(cause)) => tracing::warn!("reading {} from the start: {cause}", disk.location),
            None => {}
        }

        let mut due = Instant::now() + FIRST_CHECKPOINT;
        let watch = |tally: &Tally| {
            if options.resumable && Instant::now() >= due {
                start.save(state, disk, tally);
                due = Instant::now() + CHECKPOINT_INTERVAL;
            }
            !(asked.fail_fast && tally.has_residue())
        };
        let mut tally = start.tally.clone();
        let unfinished =
            self.read_back(draft, (&start.plan, &Expected::Fill(start.fill())), &mut tally, watch);
        if unfinished && options.resumable {
            start.save(state, disk, &tally);
        } else if let Err(error) = Checkpoint::remove(state, disk) {
            tracing::warn!("cannot remove a checkpoint: {error}");
        }
        if !start.gaps.is_empty() {
            let evidence = match stamp {
                Some(_) => "Only the file's times show",
                None => "Only a sample of the part read before, taken after it, shows",
            };
            draft.limit(format!("The read-back was resumed after a gap. {evidence} that the disk was neither written to nor swapped."));
            draft.report.started = start.started;
            draft.report.verification.gaps = start.gaps;
        }
        Ok(())
    }

    /// Samples the part that an earlier run read, where nothing else shows a write in the gap, or
    /// another disk at the same address.
    fn recheck(&self, draft: &mut Draft, earlier: &Checkpoint) -> io::Result<()> {
        let whole = earlier.plan.geometry;
        let bytes = whole.byte_range(&(0..earlier.tally.reached(&earlier.plan))).end;
        if bytes == 0 || earlier.tally.has_residue() {
            return Ok(());
        }
        let (coverage, seed) =
            (Coverage::default().capped(RECHECKED_BYTES, bytes), ReadBack::default().draw_seed()?);
        let plan = Plan::new(Geometry { bytes, ..whole }, Mode::Sampled, coverage, seed);
        let (expected, mut tally) = (Expected::Fill(earlier.fill()), Tally::new(&plan));
        scan(self.drive, &plan, &expected, &mut tally, |_| !self.observer.cancelled());
        let found = tally.record(&plan, &expected);
        if found.residue_sectors > 0 {
            let place = located(found.residue_sectors, &found.residue);
            draft
                .fail(format!("The part that was read before the gap now has residue in {place}."));
        } else if found.transcript.is_none() {
            draft.doubt("The part that was read before the gap could not be sampled again.".into());
        }
        Ok(())
    }
}
