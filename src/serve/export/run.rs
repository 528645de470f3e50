//! Runs jobs on a served disk, and works the gate around them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use super::Export;
use crate::base::{Error, ErrorKind, Result};
use crate::job::{
    self, EraseOptions, Event, JobHandle, JobKind, JobOrder, JobResult, Proposal, ReportStore,
    Step, Supervisor, VerifyOptions, Work,
};
use crate::report::Verdict;
use crate::sanitize::OpenDisk;
use crate::serve::gate::Client;
use crate::wire::ata::Registers;

const LEAVING_TIME: Duration = Duration::from_millis(500);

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
        detach: bool,
        reports: ReportStore,
        rate: Option<u64>,
    ) -> Result<Arc<JobHandle>> {
        self.disk().confirm(&serial)?;
        self.let_clients_leave(detach);
        let work = Work::Erase { options, confirmed_serial: serial };
        self.start(JobOrder { rate, ..self.order(work, reports)? }, detach)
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
            ));
        }
        let tracks_writes =
            self.open()?.store().writes_by_others().is_ok_and(|it| it.file_times().is_some());
        let options =
            VerifyOptions { resumable: tracks_writes || self.policy.read_only, ..options };
        self.start(JobOrder { rate, ..self.order(Work::Verify(options), reports)? }, true)
    }

    pub(super) fn order(&self, work: Work, reports: ReportStore) -> Result<JobOrder> {
        Ok(JobOrder { name: self.name.clone(), disk: self.open()?, reports, work, rate: None })
    }

    fn start(self: &Arc<Self>, order: JobOrder, detach: bool) -> Result<Arc<JobHandle>> {
        let mut channel = self.idle_channel()?;
        channel.prepared = false;
        let job = self.launch(order, detach, None)?;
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
            ));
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
            return Err(Error::refused(cause, "disconnect them, or cut them off with --detach"));
        }
        Ok(())
    }

    /// Starts a job. With `detach`, attached clients are no obstacle. Hold the channel.
    pub(super) fn launch(
        self: &Arc<Self>,
        order: JobOrder,
        detach: bool,
        interception: Option<Interception>,
    ) -> Result<Arc<JobHandle>> {
        let (mut facts, kind) = (self.facts.lock(), order.work.kind());
        if facts.closed {
            return Err(self.gone());
        }
        if kind == JobKind::Erase {
            self.check_erasable(detach, facts.clients.len())?;
        }
        let answer = interception.as_ref().map(|it| it.answer.clone());
        let keeper =
            Gatekeeper { export: self.clone(), kind, interception, written_before: 0.into() };
        let handle = self.jobs.start(order, keeper)?;
        (facts.job, facts.answer) = (Some(handle.clone()), answer);
        Ok(handle)
    }

    /// Opens the gate again, unless an erase did not pass.
    fn take_result(&self, job: &JobHandle, result: &JobResult, intercepted: bool) {
        let refused = result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Inconclusive);
        let erased = job.kind == JobKind::Erase && !refused;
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

struct Gatekeeper {
    export: Arc<Export>,
    kind: JobKind,
    interception: Option<Interception>,
    written_before: AtomicU64,
}

impl Supervisor for Gatekeeper {
    fn starting(&self) {
        self.export.gate.change(|gate| gate.paused = true);
        self.written_before.store(self.export.gate.bytes_written.load(Relaxed), Relaxed);
    }

    fn event(&self, _: &Arc<JobHandle>, event: Event) {
        // Around the reading itself, limits move by pairs of commands that client I/O would split.
        if let (JobKind::Verify, Event::Step { step }) = (self.kind, event) {
            self.export.gate.change(|gate| gate.paused = step != Step::Verify);
        }
    }

    fn committed(&self) {
        let interception = self.interception.as_ref();
        self.export.revoke_clients(interception.and_then(|it| it.issuer.as_ref()));
        if let Some(Interception { answer, early_answer: Some(registers), .. }) = interception {
            let _ = answer.set(*registers);
        }
    }

    fn disturbed(&self) -> bool {
        self.export.gate.bytes_written.load(Relaxed) != self.written_before.load(Relaxed)
    }

    fn released(&self, job: &JobHandle, result: &JobResult) {
        self.export.take_result(job, result, self.interception.is_some());
    }

    fn ending(&self, _: &JobResult) {
        if let Some(interception) = &self.interception {
            let _ = interception.answer.set(Registers::ABORTED);
        }
    }
}
