//! After the erase: decides from the witnesses what an erased sector looks like, and reads back.

use std::io;

use super::run::Run;
use crate::erase::Witnesses;
use crate::job::draft::geometry;
use crate::verify::{Expected, Fill, Mode, Plan, Tally};

impl Run<'_> {
    pub(super) fn judge(&mut self, stop_at_residue: bool) -> io::Result<()> {
        let drive = self.job.drive;
        // A reset during the erase brings back a limit that was only lifted.
        let now = self.hidden.open(&mut self.link)?;
        if now.disk.security.locked {
            return Err(io::Error::other("the drive is locked"));
        }
        self.hidden.unopened(&now).into_iter().for_each(|sentence| self.draft.doubt(sentence));

        let asked = self.options.read_back.clone();
        let geometry = geometry(drive, &now.disk);
        let (fill, left_no_fill) = self.examine_witnesses();
        let before =
            self.before.take().filter(|before| left_no_fill && before.plan.geometry == geometry);
        let (plan, expected) = match (asked.expect.clone(), before) {
            (None, Some(before)) => {
                self.draft.limit(
                    "The erase left random-looking contents. The witnesses are gone and each sector was compared \
                     with a fingerprint taken before, at places chosen before the erase: weaker evidence than \
                     a known fill."
                        .into(),
                );
                (before.plan.clone(), Expected::Random(before))
            }
            (named, _) => {
                let witness_lbas =
                    self.witnesses.as_ref().map_or(&[][..], |witnesses| &witnesses.lbas);
                // Without witnesses, a sample of a nearly blank disk would pass an erase that did nothing.
                let mode = if witness_lbas.is_empty() { Mode::Full } else { asked.mode };
                let plan = Plan::new(geometry, mode, asked.coverage, asked.draw_seed()?);
                let plan = plan
                    .always_reading(&self.hidden.boundaries(), witness_lbas)
                    .suspecting(&self.earlier.suspects);
                (plan, Expected::Fill(named.or(fill).unwrap_or_else(Fill::zeros)))
            }
        };
        let fail_fast = asked.fail_fast || stop_at_residue;
        let watch = |tally: &Tally| !(fail_fast && tally.has_residue());
        self.job.read_back(&mut self.draft, (&plan, &expected), &mut Tally::new(&plan), watch);
        Ok(())
    }

    /// Gives the fill that replaced the witnesses, and whether they all gave way to something
    /// that is no fill.
    fn examine_witnesses(&mut self) -> (Option<Fill>, bool) {
        let Some(witnesses) = &self.witnesses else {
            let cause = match self.draft.report.disk.security.locked {
                true => "the drive was locked",
                false => "nothing could be written before the erasing command",
            };
            self.draft.limit(format!(
                "No witnesses were planted, because {cause}. The read-back is therefore full."
            ));
            return (None, false);
        };
        // A disk that drops writes and reads as zeros looks erased whatever it holds.
        let Witnesses { dropped, attempted, .. } = *witnesses;
        if dropped > 0 {
            self.draft.doubt(format!(
                "{dropped} of {attempted} witnesses were accepted but did not read back, so the \
                 disk's answers cannot be trusted."
            ));
        } else if attempted > 0 && witnesses.lbas.is_empty() {
            self.draft.doubt("No witness could be written and read back before the erase.".into());
        }
        let (aftermath, planted) =
            (witnesses.examine(self.job.drive), self.record.witnesses.planted);
        self.record.sectors_read += planted;
        self.record.witnesses.survived = aftermath.survivors.len() as u64;
        if let Some(first) = aftermath.survivors.first() {
            let survived = aftermath.survivors.len();
            self.draft.fail(format!(
                "{survived} of {planted} witnesses survived the erase, the first at LBA {first}."
            ));
        }
        if aftermath.unread > 0 {
            self.draft.doubt(format!(
                "{} of {planted} witnesses could not be read back.",
                aftermath.unread
            ));
        }
        let left_no_fill =
            aftermath.fill.is_none() && aftermath.patternless > 0 && aftermath.survivors.is_empty();
        (aftermath.fill, left_no_fill)
    }
}
