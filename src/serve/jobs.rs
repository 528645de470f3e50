//! The server's jobs as others see them: their state, their events and their end.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::ata::Registers;
use crate::base::{Error, Result};
use crate::job::{Event, Filed, Step};
use crate::report::Verdict;

/// Ended jobs that can still be asked about. Their reports stay in the state folder.
const MAX_ENDED_JOBS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Erase,
    Verify,
}

#[derive(Clone, Default)]
pub struct Progress {
    pub steps: Vec<Step>,
    /// The newest event of the last step.
    pub latest: Option<Event>,
}

pub struct JobHandle {
    pub id: String,
    pub disk: String,
    pub kind: JobKind,
    /// Also signals the end.
    pub(super) progress: watch::Sender<Progress>,
    cancelled: AtomicBool,
    admitted: OnceLock<()>,
    answer: OnceLock<Registers>,
    outcome: OnceLock<Result<Arc<Filed>>>,
}

/// A job as the control channel shows it.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct JobStatus<'a> {
    id: &'a str,
    disk: &'a str,
    /// `erase` or `verify`.
    action: JobKind,
    /// `running`, `finished` or `refused`.
    pub state: &'static str,
    step: Option<Step>,
    progress: Option<Event>,
    verdict: Option<Verdict>,
    #[serde(flatten)]
    refusal: Option<&'a Error>,
}

impl JobHandle {
    pub(super) fn new(disk: &str, kind: JobKind) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            id: crate::job::new_id()?,
            disk: disk.into(),
            kind,
            progress: watch::Sender::default(),
            cancelled: false.into(),
            admitted: OnceLock::new(),
            answer: OnceLock::new(),
            outcome: OnceLock::new(),
        }))
    }

    /// The report, or the refusal; `None` while the job runs.
    pub fn outcome(&self) -> Option<&Result<Arc<Filed>>> {
        self.outcome.get()
    }

    /// Blocks until the job has ended and the gate is open again.
    pub fn wait(&self) -> &Result<Arc<Filed>> {
        self.outcome.wait()
    }

    pub fn status(&self) -> JobStatus<'_> {
        let (state, verdict, refusal) = match self.outcome() {
            None => ("running", None, None),
            Some(Ok(filed)) => ("finished", Some(filed.report.verdict), None),
            Some(Err(error)) => ("refused", None, Some(error)),
        };
        let now = self.progress.borrow();
        let (step, progress) = (now.steps.last().copied(), now.latest);
        JobStatus {
            id: &self.id,
            disk: &self.disk,
            action: self.kind,
            state,
            step,
            progress,
            verdict,
            refusal,
        }
    }

    /// Asks the job to stop, unless it has ended or cannot.
    pub fn cancel(&self) -> Result<()> {
        if self.outcome().is_some() {
            return Err(Error::refused("the job has already ended", "read its report"));
        }
        self.progress.borrow().steps.last().map_or(Ok(()), |step| step.check_cancellable())?;
        self.cancel_when_safe();
        Ok(())
    }

    pub(super) fn cancel_when_safe(&self) {
        self.cancelled.store(true, SeqCst);
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(SeqCst)
    }

    /// Blocks until the job is past its refusals, or has met one.
    pub(super) fn wait_for_admission(&self) -> Result<()> {
        self.admitted.wait();
        self.outcome().map_or(Ok(()), |outcome| outcome.as_ref().map(drop).map_err(Error::clone))
    }

    /// Blocks until the erasing command has its answer. One that was never sent counts as aborted.
    pub(super) fn wait_for_answer(&self) -> Registers {
        *self.answer.wait()
    }

    pub(super) fn is_answered(&self) -> bool {
        self.answer.get().is_some()
    }

    pub(super) fn answer(&self, registers: Registers) {
        let _ = self.answer.set(registers);
    }

    pub(super) fn record(&self, event: Event) {
        self.progress.send_modify(|progress| match event {
            Event::Step { step } => {
                progress.steps.push(step);
                progress.latest = None;
            }
            _ => progress.latest = Some(event),
        });
        let _ = self.admitted.set(());
    }

    pub(super) fn end(&self, outcome: Result<Arc<Filed>>) {
        let _ = self.outcome.set(outcome);
        let _ = self.admitted.set(());
        self.answer(Registers::ABORTED);
        self.progress.send_modify(|_| {});
    }
}

/// The jobs of all disks, oldest first.
#[derive(Default)]
pub struct Jobs(Mutex<VecDeque<Arc<JobHandle>>>);

impl Jobs {
    pub fn find(&self, id: &str) -> Option<Arc<JobHandle>> {
        self.0.lock().iter().find(|job| job.id == id).cloned()
    }

    pub(super) fn add(&self, job: Arc<JobHandle>) {
        let mut jobs = self.0.lock();
        let mut excess = jobs
            .iter()
            .filter(|job| job.outcome().is_some())
            .count()
            .saturating_sub(MAX_ENDED_JOBS - 1);
        jobs.retain(|job| {
            let forget = excess > 0 && job.outcome().is_some();
            excess -= usize::from(forget);
            !forget
        });
        jobs.push_back(job);
    }
}
