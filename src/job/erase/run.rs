//! An admitted erase, from its journal entry to its report.

use std::io;
use std::time::Duration;

use super::Access;
use crate::ata::{Command, Credential, Registers};
use crate::base::{Error, Result};
use crate::drive::{HiddenAreas, Link, Survey};
use crate::erase::{Erase, Method, Order, Outcome, Watcher, WitnessCount, Witnesses, security};
use crate::job::checkpoint::Checkpoint;
use crate::job::draft::{Draft, geometry};
use crate::job::journal::Journal;
use crate::job::look::{self, EraseOptions};
use crate::job::{Event, Filed, Job, Observer, Step, recover};
use crate::report::Verdict;
use crate::verify::{Before, Plan, read_sector};

pub(super) struct Run<'a> {
    pub job: &'a Job<'a>,
    pub link: Link<'a>,
    pub options: EraseOptions,
    pub hidden: HiddenAreas,
    pub draft: Draft,
    /// Becomes part of the draft at the end.
    pub record: Erase,
    pub witnesses: Option<Witnesses>,
    pub before: Option<Before>,
    found: Survey,
    access: Access,
    /// A client's command, which replaces ours.
    intercepted: Option<Order>,
    /// The journal as it was, in case the drive turns the erase down.
    pub earlier: Journal,
    /// The password on the drive may be the temporary one, which is ours to remove.
    temporary_password: bool,
}

impl<'a> Run<'a> {
    /// Journals the intent, which quarantines the disk until the run has passed.
    pub fn begin(
        job: &'a Job<'a>,
        link: Link<'a>,
        found: Survey,
        options: EraseOptions,
        access: Access,
        intercepted: Option<Order>,
    ) -> Result<Self> {
        let (state, disk, method) = (&job.filing.state, &found.disk, options.method);
        let mut draft = Draft::new(job, disk, &options.read_back)?;
        draft.report.limits = look::limits(job.drive, disk, Some(method));
        let record = Erase {
            method,
            performed_by: method.performer(disk),
            category: None,
            intercepted: intercepted.is_some(),
            commands: Vec::new(),
            sectors_written: 0,
            sectors_read: 0,
            witnesses: WitnessCount::default(),
        };
        let temporary_password = intercepted.is_none()
            && (access == Access::Checked(Credential::temporary())
                || access == Access::Open && method.uses_password());
        let mut earlier = Journal::load(state, disk);
        // An erase that was cut short may have cut the image's tie to what it could not reach.
        for limit in earlier.unfinished.iter().flat_map(|report| &report.limits) {
            if !draft.report.limits.contains(limit) {
                draft.limit(limit.clone());
            }
        }
        recover::file_unfinished(job.filing, &mut earlier)?;
        Checkpoint::remove(state, disk).map_err(|error| state.unusable(error))?;
        let hidden = HiddenAreas::new(&found, !options.keep_dco);
        let (witnesses, before) = (None, None);
        let run = Self {
            job,
            link,
            options,
            hidden,
            draft,
            record,
            witnesses,
            before,
            found,
            access,
            intercepted,
            earlier,
            temporary_password,
        };
        run.journal().map_err(|error| state.unusable(error))?;
        Ok(run)
    }

    fn journal(&self) -> io::Result<()> {
        let mut unfinished = self.draft.report.clone();
        unfinished.erase = Some(Erase { commands: self.link.log.clone(), ..self.record.clone() });
        let journal = Journal {
            quarantined: true,
            temporary_password: self.temporary_password,
            suspects: self.earlier.suspects.clone(),
            unfinished: Some(unfinished),
        };
        journal.save(&self.job.filing.state, &self.found.disk)
    }

    pub fn carry_out(mut self) -> Result<Filed> {
        let outcome = match self.access.clone() {
            Access::Blind(credential) => match self.give_order(&credential) {
                Outcome::Rejected(error) => return Err(self.withdraw(&credential, &error)),
                Outcome::Done => self.follow_blind_erase(),
                broken => Ok(broken),
            },
            Access::Checked(credential) => self.erase_with_witnesses(&credential),
            Access::Open => self.erase_with_witnesses(&Credential::temporary()),
        };
        let outcome = outcome.unwrap_or_else(Outcome::Broken);
        self.job.observer.committed();
        if let Outcome::Rejected(error) | Outcome::Broken(error) = &outcome {
            self.draft.erase_broke(error);
            self.regain_access();
        }
        self.remove_temporary_password();
        let judged = match &outcome {
            Outcome::Rejected(error) | Outcome::Broken(error) if is_interruption(error) => Ok(()),
            // An erase that never started needs no map of all that it left.
            outcome => self.judge(matches!(outcome, Outcome::Rejected(_))),
        };
        if let Err(error) = judged {
            self.draft.doubt(format!("The read-back could not start: {error}."));
        }
        Ok(self.finish())
    }

    /// Takes the journal entry back after the drive has turned down the run's first change.
    fn withdraw(self, credential: &Credential, error: &io::Error) -> Error {
        if let Err(error) = self.earlier.save(&self.job.filing.state, &self.found.disk) {
            tracing::warn!(
                "cannot take back the journal entry, so the disk stays quarantined: {error}"
            );
        }
        if is_interruption(error) {
            return Error::refused("the erase was stopped before it began", "run it again");
        }
        let wrong = security::wrong_password(credential);
        Error::refused(
            format!("{error}, most likely because the password is wrong"),
            wrong.remedy(),
        )
    }

    fn erase_with_witnesses(&mut self, credential: &Credential) -> io::Result<Outcome> {
        let (drive, observer) = (self.job.drive, self.job.observer);
        observer.committed();
        self.step(Step::Open)?;
        let now = self.hidden.open(&mut self.link)?;
        let geometry = geometry(drive, &now.disk);
        let read_back = &self.options.read_back;
        if look::needs_fingerprints(&now.disk, self.options.method, read_back) {
            self.step(Step::Fingerprint)?;
            let coverage = read_back.coverage.capped(look::FINGERPRINTED_SAMPLE, geometry.bytes);
            let plan = Plan::new(geometry, read_back.mode, coverage, read_back.draw_seed()?);
            let plan = plan
                .always_reading(&self.hidden.boundaries(), &[])
                .suspecting(&self.earlier.suspects);
            self.record.sectors_read += plan.sectors_to_read();
            let progress = |done, total| observer.progress(done, total);
            self.before = Some(Before::take(drive, plan, self.job.filing.state.path(), &progress)?);
        }
        if self.options.method.uses_password() && !now.disk.security.enabled {
            self.step(Step::Authenticate)?;
            security::set_temporary(&mut self.link)?;
        }
        self.step(Step::Plant)?;
        let witnesses = Witnesses::plant(drive, geometry, &self.hidden.boundaries())?;
        self.record.witnesses.planted = witnesses.lbas.len() as u64;
        self.record.sectors_written += witnesses.attempted;
        self.record.sectors_read += witnesses.attempted;
        self.witnesses = Some(witnesses);
        let mut outcome = self.give_order(credential);
        // The password is known to be right, so an abort most likely means that another program's
        // command came between F3h and its partner.
        let paired =
            matches!(self.options.method.command(), Some(Command::EraseUnit | Command::FormatUnit));
        if paired && self.intercepted.is_none() && matches!(outcome, Outcome::Rejected(_)) {
            outcome = self.give_order(credential);
        }
        if self.options.method == Method::Overwrite && matches!(outcome, Outcome::Done) {
            self.record.sectors_written += geometry.sectors();
        }
        Ok(outcome)
    }

    /// The first erase could not open hidden areas or plant witnesses. If either would have
    /// mattered, it is done again now that the drive is unlocked.
    fn follow_blind_erase(&mut self) -> io::Result<Outcome> {
        self.job.observer.committed();
        self.found.fill_in(&mut self.link);
        self.draft.report.disk = self.found.disk.clone();
        self.hidden = HiddenAreas::new(&self.found, !self.options.keep_dco);
        let disk = &self.found.disk;
        let zeroed = |lba| {
            read_sector(self.job.drive, disk.sector_size, lba)
                .is_some_and(|s| s.iter().all(|&b| b == 0))
        };
        if self.intercepted.is_some() || self.found.largest() == disk.visible_sectors && zeroed(0) {
            return Ok(Outcome::Done);
        }
        self.temporary_password = true;
        self.journal()?;
        self.erase_with_witnesses(&Credential::temporary())
    }

    fn give_order(&mut self, credential: &Credential) -> Outcome {
        let method = self.options.method;
        let by_host =
            method == Method::Overwrite || method.uses_password() && self.found.disk.is_plain();
        if let Err(error) = self.step(if by_host { Step::Overwrite } else { Step::Erase }) {
            return Outcome::Rejected(error);
        }
        let order = self.intercepted.clone().unwrap_or_else(|| Order::new(method, credential));
        let estimate_seconds =
            method.minutes(&self.found.disk).map(|minutes| 60 * u64::from(minutes));
        order.carry_out(
            &mut self.link,
            &self.found,
            &Relay { observer: self.job.observer, estimate_seconds },
        )
    }

    /// A reset locks the drive. The user's password opens it for the read-back, and stays set.
    fn regain_access(&mut self) {
        if let Access::Checked(credential) = &self.access
            && !self.temporary_password
            && self.link.identify().is_ok_and(|now| now.security().locked)
        {
            // If this fails the read-back finds nothing readable, and says so.
            let _ = security::unlock(&mut self.link, Some(credential));
        }
    }

    fn remove_temporary_password(&mut self) {
        if self.temporary_password {
            match security::remove_temporary(&mut self.link) {
                Ok(_) => self.temporary_password = false,
                Err(error) => self.draft.doubt(security::stranded(&error)),
            }
        }
    }

    fn finish(mut self) -> Filed {
        if self.draft.verdict() == Verdict::Passed {
            self.give_back_blocks();
        }
        if self.hidden.removed() {
            self.draft
                .limit("A DCO or AMAC limit was removed for good, and any HPA with it.".into());
        } else {
            self.draft.report.limits.extend(self.hidden.put_back(&mut self.link));
        }
        self.draft.report.disk_after = Survey::take(&mut self.link).ok().map(|after| after.disk);
        if self.draft.report.disk_after.as_ref().is_some_and(|disk| disk.security.enabled) {
            self.draft.limit("The drive still has a password, and will lock at power-on.".into());
        }
        self.draft.report.erase = Some(Erase { commands: self.link.log, ..self.record });
        let filed = self.job.filing.file(self.draft.conclude());
        let quarantined = filed.report.verdict != Verdict::Passed;
        let suspects = if quarantined {
            filed.report.verification.suspects(&self.earlier.suspects)
        } else {
            Vec::new()
        };
        let temporary_password = self.temporary_password;
        let journal = Journal { quarantined, temporary_password, suspects, unfinished: None };
        if let Err(error) = journal.save(&self.job.filing.state, &self.found.disk) {
            tracing::warn!(
                "cannot close the journal, so the disk stays quarantined until `nullproof release`: {error}"
            );
        }
        filed
    }

    /// Frees an image's blocks: all of them on request, and always the holes that witnesses filled.
    fn give_back_blocks(&mut self) {
        let Some(store) = self.job.drive.store() else { return };
        let zeros = self.draft.report.verification.expected == "00";
        let freed = if !zeros {
            Err(io::Error::other("that would replace the verified fill with zeros"))
        } else if self.options.reclaim {
            store.reclaim(0..self.draft.report.verification.bytes_in_scope)
        } else {
            self.witnesses
                .iter()
                .flat_map(|planted| &planted.filled_holes)
                .try_for_each(|hole| store.reclaim(hole.clone()))
        };
        if let (Err(error), true) = (freed, self.options.reclaim) {
            self.draft.limit(format!("The image's blocks were not freed: {error}."));
        }
    }

    fn step(&self, step: Step) -> io::Result<()> {
        self.job.observer.step(step);

        if self.job.observer.cancelled() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
    }
}

fn is_interruption(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Interrupted
}

struct Relay<'a> {
    observer: &'a dyn Observer,
    estimate_seconds: Option<u64>,
}

impl Watcher for Relay<'_> {
    fn progress(&self, done: u64, total: u64) -> bool {
        self.observer.progress(done, total)
    }

    fn waiting(&self, elapsed: Duration) {
        self.observer.event(Event::Waiting {
            elapsed_seconds: elapsed.as_secs(),
            estimate_seconds: self.estimate_seconds,
        });
    }

    fn answered(&self, registers: Registers) {
        self.observer.answered(registers);
    }
}
