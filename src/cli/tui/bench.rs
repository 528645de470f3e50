//! The disks on the bench as they come and go, and their jobs.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use ratatui::crossterm::event::KeyEvent;

use super::in_memory;
use super::slot::{Slot, SlotId};
use super::watch::{self, Look, Sighting};
use crate::base::{Error, ErrorKind, Obstacle, Result};
use crate::cli::batch::{Batch, Entry, Item};
use crate::job::manifest::{Candidate, Manifest};
use crate::job::{JobHandle, JobKind, JobRequest, JobResult, ReportStore, Runner, Supervisor};
use crate::store::{Access, Format};
use crate::sys::power;

/// What the command line says.
pub struct Setup {
    pub entries: Vec<Entry>,
    /// List the machine's disks too.
    pub whole_machine: bool,
    /// What is asked of those.
    pub request: JobRequest,
    pub manifest: Option<Manifest>,
    pub reports: ReportStore,
}

/// What other threads tell the one that draws.
pub enum Message {
    Key(KeyEvent),
    TerminalLost,
    Signal(i32),
    Seen(Vec<Sighting>),
    Looked { slot: SlotId, asked: u64, look: Box<Look> },
    Planned { round: u64, batch: Result<Batch> },
    JobEnded,
    Woke(io::Result<()>),
}

pub struct Bench {
    pub slots: Vec<Slot>,
    /// The last job of every disk that has had one, also of those that are gone.
    pub jobs: BTreeMap<SlotId, Arc<JobHandle>>,
    /// The disks of confirmed batches that were refused before they had a job, and have had none
    /// since.
    unstarted: BTreeMap<SlotId, (String, JobResult)>,
    /// What does not fit between the manifest and the disks, as sentences.
    pub manifest_warnings: Vec<String>,
    /// No report would outlive a restart.
    pub reports_are_in_memory: bool,
    pub setup: Setup,
    /// The lines of rows without a serial whose erase has begun. The next disk in that bay is
    /// another one.
    spent_rows: BTreeSet<u64>,
    /// The disks of the newest batch, by name.
    claims: BTreeMap<String, Claim>,
    runner: Runner,
    messages: Sender<Message>,
    last_id: u64,
}

/// A disk as it was when it was claimed. Its slot can change while the user reads the plans.
#[derive(Clone, Copy)]
struct Claim {
    slot: SlotId,
    row: Option<u64>,
}

struct Announcer(Sender<Message>);

impl Supervisor for Announcer {
    fn ending(&self, _job: &JobHandle, _result: &JobResult) {
        let _ = self.0.send(Message::JobEnded);
    }
}

impl Bench {
    pub fn new(setup: Setup, messages: Sender<Message>) -> Self {
        Self {
            slots: Vec::new(),
            jobs: BTreeMap::new(),
            unstarted: BTreeMap::new(),
            claims: BTreeMap::new(),
            manifest_warnings: Vec::new(),
            reports_are_in_memory: in_memory::holds_all(&setup.reports),
            setup,
            spent_rows: BTreeSet::new(),
            runner: Runner::default(),
            messages,
            last_id: 0,
        }
    }

    /// The rows from the top down: first the disks that wait, then those with a job.
    pub fn rows(&self) -> Vec<&Slot> {
        let mut rows: Vec<_> = self.slots.iter().collect();
        rows.sort_by_key(|slot| slot.job.is_some());
        rows
    }

    pub fn slot(&self, id: SlotId) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.id == id)
    }

    pub fn slot_mut(&mut self, id: SlotId) -> Option<&mut Slot> {
        self.slots.iter_mut().find(|slot| slot.id == id)
    }

    pub fn selected(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| slot.selected)
    }

    pub fn running(&self) -> impl Iterator<Item = &Arc<JobHandle>> {
        self.jobs.values().filter(|job| job.result().is_none())
    }

    /// Follows hot-plugging. A new disk gets a new row, and inherits nothing from its name's last.
    pub fn update(&mut self, seen: Vec<Sighting>) {
        self.slots.retain_mut(|slot| {
            let leaves = !slot.gone && !seen.contains(&slot.sighting);
            slot.gone |= leaves;
            !leaves || slot.job.is_some() && !slot.has_passed()
        });
        for sighting in seen {
            if !self.slots.iter().any(|slot| !slot.gone && slot.sighting == sighting) {
                let Setup { entries, request, .. } = &self.setup;
                let given = entries.iter().find(|entry| entry.target == sighting.target).cloned();
                let found =
                    || Entry::new(sighting.target.clone(), Some(Format::Raw), request.clone());
                let (entry, id) = (given.unwrap_or_else(found), self.new_id());
                self.slots.push(Slot::new(id, sighting, entry));
                self.ask(id);
            }
        }
        self.match_manifest();
    }

    /// Asks every waiting disk again, and drops the rows of finished disks that are gone.
    pub fn refresh(&mut self) {
        self.slots.retain(|slot| !slot.gone || slot.is_running());
        self.ask_each(|_| true);
    }

    pub fn ask_each(&mut self, wanted: impl Fn(&Slot) -> bool) {
        let waiting = self.slots.iter().filter(|slot| slot.job.is_none() && wanted(slot));
        waiting.map(|slot| slot.id).collect::<Vec<_>>().into_iter().for_each(|id| self.ask(id));
    }

    pub fn ask(&mut self, id: SlotId) {
        let reports = self.setup.reports.clone();
        let Some(slot) = self.slot_mut(id) else { return };
        (slot.asked, slot.plan) = (slot.asked + 1, None);
        let (entry, asked) = (slot.entry.clone(), slot.asked);
        self.in_background(move || Message::Looked {
            slot: id,
            asked,
            look: watch::look(&entry, &reports).into(),
        });
    }

    pub fn learn(&mut self, id: SlotId, asked: u64, look: Look) {
        let fresh = self.new_id();
        let Some(slot) = self.slot_mut(id).filter(|it| it.asked == asked && it.job.is_none())
        else {
            return;
        };
        let is_news = !slot.answered || slot.serial != look.serial;
        if slot.serial.is_some() && look.serial.is_some() && is_news {
            // Another disk has come under the same name, and the kernel gave no sign of it.
            *slot = Slot::new(fresh, slot.sighting.clone(), slot.given.clone());
            return self.ask(fresh);
        }
        (slot.serial, slot.disk, slot.plan) = (look.serial, look.disk, Some(look.plan));
        slot.answered = true;
        slot.selected &= slot.can_be_selected();
        if is_news {
            self.match_manifest();
        }
    }

    /// Gives each disk that has answered its row of the manifest, and selects it.
    fn match_manifest(&mut self) {
        let Some(manifest) = &self.setup.manifest else { return };
        let mut known: Vec<_> =
            self.slots.iter_mut().filter(|it| it.answered && !it.gone).collect();
        let candidates: Vec<_> = known
            .iter()
            .map(|slot| Candidate { target: &slot.given.target, serial: slot.serial.as_deref() })
            .collect();
        let matching = manifest.match_with(&candidates);
        let conflicts = matching.conflicts.iter().map(|it| format!("In the manifest, {it}."));
        self.manifest_warnings = conflicts.chain(matching.absent_warning()).collect();
        let mut changed = Vec::new();
        for (slot, row) in known.iter_mut().zip(matching.rows) {
            let row =
                row.filter(|it| slot.row == Some(it.line) || !self.spent_rows.contains(&it.line));
            if slot.job.is_some() || slot.row == row.map(|row| row.line) {
                continue;
            }
            (slot.entry, slot.row) = (slot.given.clone(), row.map(|row| row.line));
            let applied = row.map(|row| slot.entry.apply(row, JobKind::Erase));
            slot.selected = matches!(applied, Some(Ok(())));
            match applied {
                Some(Err(error)) => slot.plan = Some(Err(error)),
                _ => changed.push(slot.id),
            }
        }
        changed.into_iter().for_each(|id| self.ask(id));
    }

    /// Claims and plans the selected disks, as the ones whose serials are shown. The answer bears
    /// the number that this gives.
    pub fn plan(&mut self) -> u64 {
        let shown = |slot: &Slot| Entry { serial: slot.serial.clone(), ..slot.entry.clone() };
        let entries: Vec<_> = self.selected().map(shown).collect();
        let claim = |slot: &Slot| (slot.name(), Claim { slot: slot.id, row: slot.row });
        self.claims = self.selected().map(claim).collect();
        let (reports, round) = (self.setup.reports.clone(), self.new_id());
        self.in_background(move || {
            let mut batch = Batch::open(&entries, Access::Erase, &reports);
            batch.iter_mut().for_each(|batch| batch.plan(|_| Ok(())));
            Message::Planned { round, batch }
        });
        round
    }

    /// Starts the erases that the user has confirmed. Each disk gets a job or a refusal.
    pub fn start(&mut self, batch: Batch) {
        let is_confirmed = !batch.items.is_empty();
        let refused = batch.refused.into_iter().map(|(name, error)| (name, Err(error)));
        for (name, item) in
            refused.chain(batch.items.into_iter().map(|it| (it.name.clone(), Ok(it))))
        {
            let claim = self.claims[&name];
            let started = item.and_then(|item| self.start_one(item, claim));
            if let Some(slot) = self.slot_mut(claim.slot) {
                slot.selected = false;
                match &started {
                    Ok(job) => slot.job = Some(job.clone()),
                    Err(error) => slot.plan = Some(Err(error.clone())),
                }
            }
            match started {
                Ok(job) => {
                    self.unstarted.remove(&claim.slot);
                    self.jobs.insert(claim.slot, job);
                }
                Err(error) if is_confirmed => {
                    self.unstarted.insert(claim.slot, (name, Err(error)));
                }
                Err(_) => {}
            }
        }
    }

    fn start_one(&mut self, mut item: Item, claim: Claim) -> Result<Arc<JobHandle>> {
        let changed = |what: &str| {
            Error::refused(format!("{what} before its erase began"), "press r, and select it again")
        };
        let slot =
            self.slot(claim.slot).ok_or_else(|| changed("the disk was unplugged or replaced"))?;
        if slot.row != claim.row {
            return Err(changed("the disk's match in the manifest changed"));
        }
        let by_place_alone = slot.row.filter(|_| slot.entry.serial.is_none());
        self.spent_rows.extend(by_place_alone);
        item.confirm();
        self.runner.start(item.into_order(JobKind::Erase)?, Announcer(self.messages.clone()))
    }

    /// Whether the disk that was claimed under this name has gone since.
    pub fn has_lost(&self, name: &str) -> bool {
        self.claims.get(name).is_some_and(|claim| self.slot(claim.slot).is_none())
    }

    /// How each disk that was confirmed has ended, or `None` while its job runs.
    pub fn endings(&self) -> impl Iterator<Item = (&str, Option<&JobResult>)> {
        let unstarted = self.unstarted.values().map(|(name, result)| (&**name, Some(result)));
        self.jobs.values().map(|job| (&*job.disk, job.result())).chain(unstarted)
    }

    /// Puts a disk whose job was refused, as for a wrong password, back among those that wait.
    pub fn take_back_refused(&mut self) {
        for slot in self.slots.iter_mut().filter(|slot| !slot.gone) {
            if let Some(Err(error)) = slot.result()
                && error.kind() == ErrorKind::Refused
            {
                (slot.plan, slot.job) = (Some(Err(error.clone())), None);
                if slot.obstacle() == Some(Obstacle::Locked) {
                    slot.forget_password();
                }
            }
        }
    }

    /// The disk that a job has let go of may be the one that stood in another's way.
    pub fn job_ended(&mut self) {
        self.ask_each(|slot| slot.obstacle() == Some(Obstacle::InUse) && slot.disk.is_none());
    }

    pub fn suspend(&self) {
        self.in_background(|| Message::Woke(power::suspend_and_wake()));
    }

    fn in_background(&self, work: impl FnOnce() -> Message + Send + 'static) {
        let messages = self.messages.clone();
        if let Err(error) = std::thread::Builder::new().spawn(move || messages.send(work()).is_ok())
        {
            tracing::warn!("cannot start a thread: {error}");
        }
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}
