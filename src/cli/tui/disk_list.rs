//! The disks as they come and go, and their jobs.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use ratatui::crossterm::event::KeyEvent;

use super::disk_row::{DiskRow, RowId};
use super::in_memory;
use super::watch::{self, Look, Sighting};
use crate::base::{Error, ErrorKind, Obstacle, Result};
use crate::finding::UnseenStorage;
use crate::job::batch::{Batch, Entry, Item, Targets};
use crate::job::manifest::Candidate;
use crate::job::{JobHandle, JobKind, JobRequest, JobResult, ReportStore, Runner, Supervisor};
use crate::store::{Access, Format};
use crate::sys::power;

/// What the command line says.
pub struct Setup {
    pub targets: Arc<Targets>,
    /// What is asked of the targets that have a name.
    pub entries: Vec<Entry>,
    /// What is asked of the machine's other disks.
    pub request: JobRequest,
    pub reports: ReportStore,
}

/// What other threads tell the one that draws.
pub enum Message {
    Key(KeyEvent),
    TerminalLost,
    Signal(i32),
    Seen(Vec<Sighting>),
    Unseen(Vec<UnseenStorage>),
    Looked { row: RowId, asked: u64, look: Box<Look> },
    Planned { round: u64, batch: Result<Batch> },
    JobEnded,
    Woke(io::Result<()>),
}

pub struct DiskList {
    pub rows: Vec<DiskRow>,
    /// The last job of every disk that has had one, also of those that are gone.
    pub jobs: BTreeMap<RowId, Arc<JobHandle>>,
    /// The disks of confirmed batches that were refused before they had a job, and have had none
    /// since.
    unstarted: BTreeMap<RowId, (String, JobResult)>,
    /// What does not fit between the manifest and the disks, as sentences.
    pub manifest_warnings: Vec<String>,
    /// The machine's storage that has no disk, if its disks are looked for.
    pub unseen: Vec<UnseenStorage>,
    /// No report would outlive a restart.
    pub reports_are_in_memory: bool,
    pub setup: Setup,
    /// The lines of rows without a serial whose erase has begun. The next disk in that bay is
    /// another one.
    spent_lines: BTreeSet<u64>,
    /// The disks of the newest batch, by name.
    claims: BTreeMap<String, Claim>,
    runner: Runner,
    messages: Sender<Message>,
    last_id: u64,
}

/// A disk as it was when it was claimed. Its row can change while the user reads the plans.
#[derive(Clone, Copy)]
struct Claim {
    row: RowId,
    manifest_line: Option<u64>,
}

struct Announcer(Sender<Message>);

impl Supervisor for Announcer {
    fn ending(&self, _result: &JobResult) {
        let _ = self.0.send(Message::JobEnded);
    }
}

impl DiskList {
    pub fn new(setup: Setup, messages: Sender<Message>) -> Self {
        Self {
            rows: Vec::new(),
            jobs: BTreeMap::new(),
            unstarted: BTreeMap::new(),
            claims: BTreeMap::new(),
            manifest_warnings: Vec::new(),
            unseen: Vec::new(),
            reports_are_in_memory: in_memory::holds_all(&setup.reports),
            setup,
            spent_lines: BTreeSet::new(),
            runner: Runner::default(),
            messages,
            last_id: 0,
        }
    }

    /// The rows from the top down: first the disks that wait, then those with a job.
    pub fn in_order(&self) -> Vec<&DiskRow> {
        let mut rows: Vec<_> = self.rows.iter().collect();
        rows.sort_by_key(|row| row.job.is_some());
        rows
    }

    pub fn row(&self, id: RowId) -> Option<&DiskRow> {
        self.rows.iter().find(|row| row.id == id)
    }

    pub fn row_mut(&mut self, id: RowId) -> Option<&mut DiskRow> {
        self.rows.iter_mut().find(|row| row.id == id)
    }

    pub fn selected(&self) -> impl Iterator<Item = &DiskRow> {
        self.rows.iter().filter(|row| row.selected)
    }

    pub fn running(&self) -> impl Iterator<Item = &Arc<JobHandle>> {
        self.jobs.values().filter(|job| job.result().is_none())
    }

    /// Follows hot-plugging. A new disk gets a new row, and inherits nothing from its name's last.
    pub fn update(&mut self, seen: Vec<Sighting>) {
        self.rows.retain_mut(|row| {
            let leaves = !row.gone && !seen.contains(&row.sighting);
            row.gone |= leaves;
            !leaves || row.job.is_some() && !row.has_passed()
        });
        for sighting in seen {
            if !self.rows.iter().any(|row| !row.gone && row.sighting == sighting) {
                let Setup { entries, request, .. } = &self.setup;
                let given = entries.iter().find(|entry| entry.target == sighting.target).cloned();
                let found =
                    || Entry::new(sighting.target.clone(), Some(Format::Raw), request.clone());
                let (entry, id) = (given.unwrap_or_else(found), self.new_id());
                self.rows.push(DiskRow::new(id, sighting, entry));
                self.ask(id);
            }
        }
        self.match_manifest();
    }

    /// Asks every waiting disk again, and drops the rows of finished disks that are gone.
    pub fn refresh(&mut self) {
        self.rows.retain(|row| !row.gone || row.is_running());
        self.ask_each(|_| true);
    }

    pub fn ask_each(&mut self, wanted: impl Fn(&DiskRow) -> bool) {
        let waiting = self.rows.iter().filter(|row| row.job.is_none() && wanted(row));
        waiting.map(|row| row.id).collect::<Vec<_>>().into_iter().for_each(|id| self.ask(id));
    }

    pub fn ask(&mut self, id: RowId) {
        let reports = self.setup.reports.clone();
        let Some(row) = self.row_mut(id) else { return };
        (row.asked, row.plan) = (row.asked + 1, None);
        let (entry, asked) = (row.entry.clone(), row.asked);
        self.in_background(move || Message::Looked {
            row: id,
            asked,
            look: watch::look(&entry, &reports).into(),
        });
    }

    /// Gives a disk the PSID, and the other namespaces of its drive too. `None` takes it back.
    pub fn give_psid(&mut self, id: RowId, psid: Option<&str>) {
        let drive_of = |row: &DiskRow| {
            let disk = row.disk.as_ref()?;
            Some((disk.model.clone(), disk.nvme.as_ref()?.drive_serial.clone()))
        };
        let drive = self.row(id).and_then(drive_of).filter(|(_, serial)| !serial.is_empty());
        let is_meant = |row: &DiskRow| row.id == id || drive.is_some() && drive_of(row) == drive;
        for row in self.rows.iter_mut().filter(|row| row.job.is_none() && is_meant(row)) {
            row.entry.request.psid = psid.map(String::from);
        }
        self.ask_each(is_meant);
    }

    pub fn learn(&mut self, id: RowId, asked: u64, look: Look) {
        let fresh = self.new_id();
        let Some(row) = self.row_mut(id).filter(|it| it.asked == asked && it.job.is_none()) else {
            return;
        };
        let is_news = !row.answered || row.serial != look.serial;
        if row.serial.is_some() && look.serial.is_some() && is_news {
            // Another disk has come under the same name, and the kernel gave no sign of it.
            *row = DiskRow::new(fresh, row.sighting.clone(), row.given.clone());
            return self.ask(fresh);
        }
        (row.serial, row.disk, row.plan) = (look.serial, look.disk, Some(look.plan));
        (row.choices, row.left_open, row.answered) = (look.choices, look.left_open, true);
        row.selected &= row.can_be_selected();
        if is_news || row.has_bad_line {
            self.match_manifest();
        }
    }

    /// Gives each disk that has answered its row of the manifest, and selects it.
    fn match_manifest(&mut self) {
        let Some(manifest) = &self.setup.targets.manifest else { return };
        let mut known: Vec<_> = self.rows.iter_mut().filter(|it| it.answered && !it.gone).collect();
        let candidates: Vec<_> = known
            .iter()
            .map(|row| Candidate { target: &row.given.target, serial: row.serial.as_deref() })
            .collect();
        let matching = manifest.match_with(&candidates);
        let conflicts = matching.conflicts.iter().map(|it| format!("In the manifest, {it}."));
        self.manifest_warnings = conflicts.chain(matching.absent_warning()).collect();
        let mut changed = Vec::new();
        for (row, listed) in known.iter_mut().zip(matching.rows) {
            let is_free =
                |line| row.manifest_line == Some(line) || !self.spent_lines.contains(&line);
            let listed = listed.filter(|it| is_free(it.line));
            let line = listed.map(|it| it.line);
            if row.job.is_some() || row.manifest_line == line && !row.has_bad_line {
                continue;
            }
            (row.entry, row.manifest_line) = (row.given.clone(), line);
            let applied = listed.map(|it| row.entry.apply(it, JobKind::Erase));
            row.selected = matches!(applied, Some(Ok(())));
            row.has_bad_line = matches!(applied, Some(Err(_)));
            match applied {
                Some(Err(error)) => row.plan = Some(Err(error)),
                _ => changed.push(row.id),
            }
        }
        changed.into_iter().for_each(|id| self.ask(id));
    }

    /// Claims and plans the selected disks, as the ones whose serials are shown. The answer bears
    /// the number that this gives.
    pub fn plan(&mut self) -> u64 {
        let shown = |row: &DiskRow| Entry { serial: row.serial.clone(), ..row.entry.clone() };
        let entries: Vec<_> = self.selected().map(shown).collect();
        let claim =
            |row: &DiskRow| (row.name(), Claim { row: row.id, manifest_line: row.manifest_line });
        self.claims = self.selected().map(claim).collect();
        let (reports, round) = (self.setup.reports.clone(), self.new_id());
        let running = self.running().count();
        self.in_background(move || {
            let batch = Batch::open(&entries, Access::Erase, &reports).and_then(|mut batch| {
                batch.plan(|_| Ok(()));
                batch.check_all_at_once(running).map(|()| batch)
            });
            Message::Planned { round, batch }
        });
        round
    }

    /// Starts the erases that the user has confirmed. Each disk gets a job or a refusal.
    pub fn start(&mut self, mut batch: Batch) {
        let is_confirmed = !batch.items.is_empty();
        batch.sift(|item| self.check_unchanged(self.claims[&item.name]).map(drop));
        batch.deactivate();
        batch.record_refusals(JobKind::Erase);
        let refused = batch.refused.into_iter().map(|(name, error)| (name, Err(error)));
        for (name, item) in
            refused.chain(batch.items.into_iter().map(|it| (it.name.clone(), Ok(it))))
        {
            let claim = self.claims[&name];
            let started = item.and_then(|item| self.start_one(item, claim));
            if let Some(row) = self.row_mut(claim.row) {
                row.selected = false;
                match &started {
                    // A PSID gets one try, so another erase does not send it again.
                    Ok(job) => (row.job, row.entry.request.psid) = (Some(job.clone()), None),
                    Err(error) => row.plan = Some(Err(error.clone())),
                }
            }
            match started {
                Ok(job) => {
                    self.unstarted.remove(&claim.row);
                    self.jobs.insert(claim.row, job);
                }
                Err(error) if is_confirmed => {
                    self.unstarted.insert(claim.row, (name, Err(error)));
                }
                Err(_) => {}
            }
        }
    }

    fn check_unchanged(&self, claim: Claim) -> Result<&DiskRow> {
        let changed = |what: &str| {
            Error::refused(format!("{what} before its erase began"), "press r, and select it again")
        };
        let row =
            self.row(claim.row).ok_or_else(|| changed("the disk was unplugged or replaced"))?;
        if row.manifest_line != claim.manifest_line {
            return Err(changed("the disk's match in the manifest changed"));
        }
        Ok(row)
    }

    fn start_one(&mut self, mut item: Item, claim: Claim) -> Result<Arc<JobHandle>> {
        let row = self.check_unchanged(claim)?;
        let by_place_alone = row.manifest_line.filter(|_| row.entry.serial.is_none());
        self.spent_lines.extend(by_place_alone);
        item.confirm();
        self.runner.start(item.into_order(JobKind::Erase)?, Announcer(self.messages.clone()))
    }

    /// Whether the disk that was claimed under this name has gone since.
    pub fn has_lost(&self, name: &str) -> bool {
        self.claims.get(name).is_some_and(|claim| self.row(claim.row).is_none())
    }

    /// How each disk that was confirmed has ended, or `None` while its job runs.
    pub fn endings(&self) -> impl Iterator<Item = (&str, Option<&JobResult>)> {
        let unstarted = self.unstarted.values().map(|(name, result)| (&**name, Some(result)));
        self.jobs.values().map(|job| (&*job.disk, job.result())).chain(unstarted)
    }

    /// Puts a disk whose job was refused, as for a wrong password, back among those that wait.
    pub fn take_back_refused(&mut self) {
        for row in self.rows.iter_mut().filter(|row| !row.gone) {
            if let Some(Err(error)) = row.result()
                && error.kind() == ErrorKind::Refused
            {
                (row.plan, row.job) = (Some(Err(error.clone())), None);
                if row.obstacle() == Some(Obstacle::Locked) {
                    row.forget_password();
                }
            }
        }
    }

    /// The disk that a job has let go of may be the one that stood in another's way.
    pub fn job_ended(&mut self) {
        self.ask_each(|row| row.obstacle() == Some(Obstacle::InUse) && row.disk.is_none());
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
