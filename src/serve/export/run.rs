//! Runs jobs on a served disk, and works the gate around them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Export, stopping};
use crate::ata::Registers;
use crate::base::{Error, ErrorKind, Result};
use crate::job::{
    self, EraseOptions, Event, Filed, Filing, Job, Observer, Proposal, Step, VerifyOptions,
};
use crate::serve::gate::Client;
use crate::serve::jobs::{JobHandle, JobKind};

const LEAVING_TIME: Duration = Duration::from_millis(500);

/// What sets one job apart, beside its work.
pub(super) struct Launch {
    pub kind: JobKind,
    pub filing: Filing,
    /// Attached clients are no obstacle.
    pub detach: bool,
    /// The client that ordered the erase, and stays attached.
    pub issuer: Option<Arc<Client>>,
    /// The answer to give as soon as the erase is certain, for a command that runs in the background.
    pub early_answer: Option<Registers>,
}

impl Launch {
    pub fn new(kind: JobKind, filing: Filing, detach: bool) -> Self {
        Self { kind, filing, detach, issuer: None, early_answer: None }
    }
}

impl Export {
    /// Plans an erase without changing anything.
    pub fn propose(
        &self,
        options: &EraseOptions,
        detach: bool,
        filing: &Filing,
    ) -> Result<Proposal> {
        self.let_clients_leave(detach);
        let _channel = self.idle_channel()?;
        self.check_erasable(detach, self.facts.lock().clients.len())?;
        job::propose(&*self.gate.drive, filing, options)
    }

    /// Starts an erase and waits until it is past its refusals.
    pub fn start_erase(
        self: &Arc<Self>,
        options: EraseOptions,
        serial: String,
        detach: bool,
        filing: Filing,
    ) -> Result<Arc<JobHandle>> {
        self.disk().confirm(&serial)?;
        self.let_clients_leave(detach);
        self.start(Launch::new(JobKind::Erase, filing, detach), move |job| {
            job.erase(&options, &serial)
        })
    }

    /// Starts a read-back. Clients carry on, but a write during it makes it inconclusive.
    pub fn start_verify(
        self: &Arc<Self>,
        options: VerifyOptions,
        filing: Filing,
    ) -> Result<Arc<JobHandle>> {
        let tracks_writes =
            self.gate.drive.store().is_some_and(|store| store.change_stamp().is_some());
        let options =
            VerifyOptions { resumable: tracks_writes || self.policy.read_only, ..options };
        self.start(Launch::new(JobKind::Verify, filing, true), move |job| job.verify(&options))
    }

    fn start(
        self: &Arc<Self>,
        launch: Launch,
        work: impl FnOnce(&Job) -> Result<Filed> + Send + 'static,
    ) -> Result<Arc<JobHandle>> {
        let mut channel = self.idle_channel()?;
        channel.prepared = false;
        let job = self.launch(launch, work)?;
        drop(channel);
        job.wait_for_admission().map(|()| job)
    }

    /// The end of a connection or handle reaches us a moment after its program has exited.
    fn let_clients_leave(&self, detach: bool) {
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

    /// Runs `work` on a thread of its own, so that it outlives whoever asked. Hold the channel.
    pub(super) fn launch(
        self: &Arc<Self>,
        launch: Launch,
        work: impl FnOnce(&Job) -> Result<Filed> + Send + 'static,
    ) -> Result<Arc<JobHandle>> {
        let handle = JobHandle::new(&self.name, launch.kind)?;
        let mut facts = self.facts.lock();
        if facts.closed {
            return Err(stopping());
        }
        if launch.kind == JobKind::Erase {
            self.check_erasable(launch.detach, facts.clients.len())?;
        }
        let (export, job) = (self.clone(), handle.clone());
        std::thread::Builder::new()
            .name("job".into())
            .spawn(move || export.run(&job, &launch, work))
            .map_err(|error| {
                Error::refused(format!("cannot start a thread: {error}"), "try again later")
            })?;
        facts.job = Some(handle.clone());
        self.jobs.add(handle.clone());
        Ok(handle)
    }

    fn run(&self, handle: &JobHandle, launch: &Launch, work: impl FnOnce(&Job) -> Result<Filed>) {
        self.gate.change(|gate| gate.paused = true);
        let keeper = Gatekeeper {
            export: self,
            handle,
            launch,
            written_before: self.gate.bytes_written.load(Relaxed),
        };
        let job = Job {
            id: handle.id.clone(),
            drive: &*self.gate.drive,
            filing: &launch.filing,
            observer: &keeper,
        };
        // Even a bug must not leave clients waiting at a paused gate for ever.
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&job)))
            .unwrap_or_else(|_| Err(job::crashed()))
            .map(Arc::new);
        let refused = outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::Inconclusive);

        // A read-back must not widen what clients reach, even if it failed to put a limit back.
        let erased = launch.kind == JobKind::Erase && !refused;
        self.refresh(erased);
        let withheld = erased
            && self.policy.quarantine
            && job::is_quarantined(&launch.filing.state, &self.disk());
        self.gate.change(|gate| {
            gate.quarantined = if erased { withheld } else { gate.quarantined };
            gate.paused = false;
        });
        let mut facts = self.facts.lock();
        facts.job = None;
        match &outcome {
            Ok(filed) => {
                let verdict = filed.report.verdict;
                facts
                    .verdicts
                    .iter_mut()
                    .filter(|(kind, _)| *kind == verdict)
                    .for_each(|(_, count)| *count += 1);
                facts.last_report = Some(filed.clone());
                tracing::info!(disk = self.name, job = handle.id, kind = ?launch.kind, %verdict, quarantined = withheld);
            }
            Err(error) => tracing::info!(disk = self.name, kind = ?launch.kind, "refused: {error}"),
        }
        handle.end(outcome);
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

struct Gatekeeper<'a> {
    export: &'a Export,
    handle: &'a JobHandle,
    launch: &'a Launch,
    written_before: u64,
}

impl Observer for Gatekeeper<'_> {
    fn event(&self, event: Event) {
        // Around the reading itself, limits move by pairs of commands that client I/O would split.
        if let (JobKind::Verify, Event::Step { step }) = (self.launch.kind, event) {
            self.export.gate.change(|gate| gate.paused = step != Step::Verify);
        }
        self.handle.record(event);
    }

    fn cancelled(&self) -> bool {
        self.handle.is_cancelled()
    }

    fn committed(&self) {
        self.export.revoke_clients(self.launch.issuer.as_ref());
        if let Some(registers) = self.launch.early_answer {
            self.handle.answer(registers);
        }
    }

    fn answered(&self, registers: Registers) {
        self.handle.answer(registers);
    }

    fn disturbed(&self) -> bool {
        self.export.gate.bytes_written.load(Relaxed) != self.written_before
    }
}
