//! Runs jobs on a served disk, and works the gate around them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use super::Export;
use crate::base::{Error, ErrorKind, Obstacle, Result};
use crate::drive::{Disk, Protocol};
use crate::job::{
    self, EraseOptions, Event, JobHandle, JobKind, JobOrder, JobResult, Proposal, Refusal,
    ReportStore, Step, Supervisor, VerifyOptions, Work,
};
use crate::report::Verdict;
use crate::sanitize::OpenDisk;
use crate::serve::gate::Client;
use crate::wire::ata::Registers;

const LEAVING_TIME: Duration = Duration::from_millis(500);

/// Whom a job may cut off.
#[derive(Clone, Copy, Default)]
pub struct Cutting {
    /// Attached clients are no obstacle.
    pub detach: bool,
    /// The name goes with the erase.
    pub remove: bool,
}

/// An erase that a client ordered with an ATA command.
pub(super) struct Interception {
    /// It stays attached.
    pub issuer: Option<Arc<Client>>,
    /// What the client is told. A command that was never sent counts as aborted.
    pub answer: Arc<OnceLock<Registers>>,
    /// The answer to give as soon as the erase is certain, for a command that runs in the background.
    pub early_answer: Option<Registers>,
}

impl Export {
    /// Plans an erase without changing anything.
    pub fn propose(
        &self,
        options: &EraseOptions,
        detach: bool,
        reports: &ReportStore,
    ) -> Result<Proposal> {
        self.let_clients_leave(detach);
        let _channel = self.idle_channel()?;
        self.check_erasable(detach, self.facts.lock().clients.len())?;
        job::propose(&self.open()?, reports, options, 0)
    }

    /// Starts an erase and waits until it is past its refusals.
    pub fn start_erase(
        self: &Arc<Self>,
        options: EraseOptions,
        serial: String,
        cutting: Cutting,
        reports: ReportStore,
        rate: Option<u64>,
    ) -> Result<Arc<JobHandle>> {
        self.disk().confirm(&serial)?;
        self.let_clients_leave(cutting.detach);
        let work = Work::Erase { options: options.into(), confirmed_serial: serial };
        self.start(JobOrder { rate, ..self.order(work, reports)? }, cutting).map_err(|error| {
            if error.obstacle() != Some(Obstacle::Changed) {
                return error;
            }
            let remedy = "if it has grown, add it again under its name; otherwise remove it, and \
                add what is there now";
            Error::refused(error.cause(), remedy).because(Obstacle::Changed)
        })
    }

    /// Starts a read-back. Clients carry on, but a write during it makes it inconclusive.
    pub fn start_verify(
        self: &Arc<Self>,
        options: VerifyOptions,
        reports: ReportStore,
        rate: Option<u64>,
    ) -> Result<Arc<JobHandle>> {
        if self.policy.read_only && options.unlock.restore_dco {
            return Err(Error::refused(
                format!(
                    "{} is served read-only, and --restore-dco changes a drive for good",
                    self.name
                ),
                "leave that option out, or serve the disk without --read-only",
            )
            .because(Obstacle::ReadOnly));
        }
        let tracks_writes =
            self.open()?.store().writes_by_others().is_ok_and(|it| it.file_times().is_some());
        let options =
            VerifyOptions { resumable: tracks_writes || self.policy.read_only, ..options };
        self.start(
            JobOrder { rate, ..self.order(Work::Verify(options), reports)? },
            Cutting::default(),
        )
    }

    pub(super) fn order(&self, work: Work, reports: ReportStore) -> Result<JobOrder> {
        Ok(JobOrder { name: self.name.clone(), disk: self.open()?, reports, work, rate: None })
    }

    fn start(self: &Arc<Self>, order: JobOrder, cutting: Cutting) -> Result<Arc<JobHandle>> {
        let mut channel = self.idle_channel()?;
        channel.prepared = false;
        let (reports, is_erase) = (order.reports.clone(), order.work.kind() == JobKind::Erase);
        // A job records its own refusals.
        let job = self.launch(order, cutting, None).inspect_err(|error| {
            let disk = (&self.disk()).into();
            reports.record_refusal(&Refusal { id: None, is_erase, disk, error });
        })?;
        drop(channel);
        job.wait_for_admission().map(|()| job)
    }

    /// The end of a connection or handle reaches us a moment after its program has exited.
    pub(super) fn let_clients_leave(&self, detach: bool) {
        let deadline = Instant::now() + LEAVING_TIME;
        while !detach && !self.facts.lock().clients.is_empty() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn check_erasable(&self, detach: bool, clients: usize) -> Result<()> {
        if self.policy.read_only {
            return Err(Error::refused(
                format!("{} is served read-only", self.name),
                "serve it without --read-only",
            )
            .because(Obstacle::ReadOnly));
        }
        self.check_unattached(detach, clients)
    }

    pub(super) fn check_unattached(&self, detach: bool, clients: usize) -> Result<()> {
        if clients > 0 && !detach {
            let cause = format!(
                "{} has {clients} attached client{}",
                self.name,
                if clients == 1 { "" } else { "s" }
            );
            let remedy = "disconnect them, or cut them off with --detach";
            return Err(Error::refused(cause, remedy).because(Obstacle::Attached));
        }
        Ok(())
    }

    /// Starts a job. Hold the channel.
    pub(super) fn launch(
        self: &Arc<Self>,
        order: JobOrder,
        cutting: Cutting,
        interception: Option<Interception>,
    ) -> Result<Arc<JobHandle>> {
        let (mut facts, kind) = (self.facts.lock(), order.work.kind());
        if facts.closed {
            return Err(self.gone());
        }
        if kind == JobKind::Erase {
            self.check_erasable(cutting.detach, facts.clients.len())?;
        }
        let answer = interception.as_ref().map(|it| it.answer.clone());
        let keeper = Gatekeeper {
            export: self.clone(),
            kind,
            removes: cutting.remove,
            pauses: kind == JobKind::Erase || may_move_limits(&facts.disk, &order.work),
            interception,
            written_before: 0.into(),
            announced: Once::new(),
        };
        let handle = self.jobs.runner.start(order, keeper)?;
        (facts.job, facts.answer) = (Some(handle.clone()), answer);
        Ok(handle)
    }

    /// Opens the gate again, unless an erase did not pass.
    fn take_result(&self, job: &JobHandle, result: &JobResult, intercepted: bool) {
        let erased = job.kind == JobKind::Erase && !is_refusal(result);
        if erased {
            self.gate.forget_unsaved();
        }
        if erased
            && !intercepted
            && let Ok(OpenDisk { front: Some(front), .. }) = self.open()
        {
            front.forget_clients();
        }
        // A read-back must not widen what clients reach, even if it failed to put a limit back.
        self.refresh(erased);
        let (state, origin) = (&self.policy.reports.state, &self.origin);
        let withheld =
            erased && self.policy.quarantine && job::is_quarantined(state, origin, &self.disk());
        self.gate.change(|gate| {
            gate.quarantined = if erased { withheld } else { gate.quarantined };
            gate.paused = false;
        });
        match result {
            Ok(stored) => {
                let (mut facts, verdict) = (self.facts.lock(), stored.report.verdict);
                let counts = facts.verdicts.iter_mut().filter(|(kind, _)| *kind == verdict);
                counts.for_each(|(_, count)| *count += 1);
                if verdict == Verdict::Passed {
                    facts.passed.retain(|(kind, _)| *kind != job.kind);
                    facts.passed.push((job.kind, SystemTime::now()));
                }
                facts.last_report = Some(stored.clone());
                tracing::info!(disk = self.name, job = job.id, kind = ?job.kind, %verdict, quarantined = withheld);
            }
            Err(error) => tracing::info!(disk = self.name, kind = ?job.kind, "refused: {error}"),
        }
    }

    pub(super) fn revoke_clients(&self, spared: Option<&Arc<Client>>) {
        let is_spared =
            |client: &Arc<Client>| spared.is_some_and(|spared| Arc::ptr_eq(spared, client));
        let revoked: Vec<_> =
            self.facts.lock().clients.extract_if(.., |client| !is_spared(client)).collect();
        revoked.iter().for_each(|client| self.gate.revoke(client));
        // Only now, because a hook may wait for requests that were held at the gate.
        for hook in revoked.iter().filter_map(|client| client.on_revoke.lock().take()) {
            hook();
        }
    }
}

fn is_refusal(result: &JobResult) -> bool {
    result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Inconclusive)
}

/// Limits move by pairs of commands that client I/O would split. No other read-back holds it up.
fn may_move_limits(disk: &Disk, work: &Work) -> bool {
    let all = Some(disk.visible_sectors);
    let hides = (disk.native_sectors, disk.factory_sectors) != (all, all);
    matches!(work, Work::Verify(options) if options.unlock.restore_dco)
        || disk.protocol == Some(Protocol::Ata) && hides
}

struct Gatekeeper {
    export: Arc<Export>,
    kind: JobKind,
    removes: bool,
    /// Clients must wait during some of the job.
    pauses: bool,
    interception: Option<Interception>,
    written_before: AtomicU64,
    announced: Once,
}

impl Gatekeeper {
    /// A client that was cut off reconnects after a restart, and would write what it has cached.
    fn retire_name(&self, spared: Option<&Arc<Client>>) {
        let export = &self.export;
        let is_cut_off = |client: &Arc<Client>| spared.is_none_or(|it| !Arc::ptr_eq(it, client));
        let cuts_off = export.facts.lock().clients.iter().any(is_cut_off);
        let why = (!self.removes).then_some("an erase has cut its clients off");
        if (self.removes || cuts_off)
            && let Some(Err(error)) = export.owner.upgrade().map(|it| it.retire(&export.name, why))
        {
            tracing::error!("{} may return at the next start: {}", export.name, error.cause());
        }
    }
}

impl Supervisor for Gatekeeper {
    fn starting(&self) {
        let gate = &self.export.gate;
        gate.change(|gate| gate.paused = self.pauses);
        self.written_before.store(gate.writes_begun.load(Relaxed), Relaxed);
        gate.order.wait_for_earlier();
    }

    fn event(&self, job: &Arc<JobHandle>, event: Event) {
        self.announced.call_once(|| {
            let (kind, disk) = (self.kind, &self.export);
            tracing::info!(
                disk = disk.name,
                job = job.id,
                ?kind,
                serial = disk.disk().serial,
                "started"
            );
            disk.jobs.note_start(job);
        });
        if let (JobKind::Verify, Event::Step { step }) = (self.kind, event) {
            self.export.gate.change(|gate| gate.paused = self.pauses && step != Step::Verify);
        }
    }

    fn filing(&self) {
        if self.kind == JobKind::Verify {
            self.export.gate.change(|gate| gate.paused = false);
        }
    }

    fn committed(&self) {
        let interception = self.interception.as_ref();
        let issuer = interception.and_then(|it| it.issuer.as_ref());
        self.retire_name(issuer);
        self.export.revoke_clients(issuer);
        if let Some(Interception { answer, early_answer: Some(registers), .. }) = interception {
            let _ = answer.set(*registers);
        }
    }

    fn disturbed(&self) -> bool {
        self.export.gate.writes_begun.load(Relaxed) != self.written_before.load(Relaxed)
    }

    fn released(&self, job: &JobHandle, result: &JobResult) {
        if is_refusal(result) {
            self.export.jobs.forget(job);
        }
        let removes = self.removes && !is_refusal(result);
        // Before the gate opens, so that no client gets in between.
        self.export.facts.lock().closed |= removes;
        self.export.take_result(job, result, self.interception.is_some());
        if let Some(owner) = self.export.owner.upgrade().filter(|_| removes) {
            self.retire_name(None);
            if let Err(error) = owner.let_go(&self.export) {
                tracing::warn!("{}", error.cause());
            }
        }
    }

    fn ending(&self, _: &JobResult) {
        if let Some(interception) = &self.interception {
            let _ = interception.answer.set(Registers::ABORTED);
        }
    }
}
