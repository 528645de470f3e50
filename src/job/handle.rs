//! A running job as others see it, and its stop.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Once, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Event, ReportStore, SoFar, Step, StoredReport, stopped_early};
use crate::base::{Error, Result};
use crate::finding::{Doubt, Limit};
use crate::sanitize::Medium;

/// How long a job that was asked to stop gets to do so. After that its report is filed without it.
pub const STOPPING_TIME: Duration = Duration::from_secs(4);
/// How long a stop waits for a report that is being filed.
const FILING_TIME: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(50);

/// A job's report, or its refusal.
pub type JobResult = Result<Arc<StoredReport>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Erase,
    Verify,
}

/// What a front does around a job.
pub trait Supervisor: Send + Sync + 'static {
    /// Comes before the job's first command.
    fn starting(&self) {}

    fn event(&self, _job: &Arc<JobHandle>, _event: Event) {}

    /// The disk is changing, or has changed: what clients know of it is void.
    fn committed(&self) {}

    /// Whether someone else wrote to the disk during the read-back.
    fn disturbed(&self) -> bool {
        false
    }

    /// The job has sent its last command, and has only its report left to store.
    fn filing(&self) {}

    /// The job has let go of its disk. If that hung, this comes after [`Self::ending`].
    fn released(&self, _job: &JobHandle, _result: &JobResult) {}

    /// Comes before anyone who waits for the job learns of its end.
    fn ending(&self, _result: &JobResult) {}
}

/// How far a job has come.
#[derive(Clone, Default)]
pub struct JobProgress {
    pub steps: Vec<Step>,
    /// The newest event of the last step.
    pub latest: Option<Event>,
    /// When that step's first progress came, and how many bytes were done by then.
    pub counted_from: Option<(Instant, u64)>,
    /// The read-back so far, in the form of a report's `map`.
    pub map: Option<String>,
}

impl JobProgress {
    pub fn record(&mut self, event: Event) {
        match event {
            Event::Step { step } => {
                self.steps.push(step);
                (self.latest, self.counted_from) = (None, None);
            }
            Event::Progress { bytes_done, .. } => {
                self.counted_from.get_or_insert((Instant::now(), bytes_done));
                self.latest = Some(event);
            }
            Event::Waiting { .. } => self.latest = Some(event),
        }
    }
}

pub struct JobHandle {
    pub id: String,
    pub disk: String,
    pub kind: JobKind,
    pub(super) progress: Mutex<JobProgress>,
    pub(super) so_far: Mutex<Option<SoFar>>,
    pub(super) cancelled: AtomicBool,
    /// When someone began to file the job's one report.
    claimed: OnceLock<Instant>,
    pub(super) admitted: OnceLock<()>,
    /// Known as soon as the report is filed, which may be long before the disk is free.
    pub(super) outcome: OnceLock<JobResult>,
    ending: Once,
    medium: Weak<dyn Medium>,
    /// Gone once the job's thread has ended.
    surroundings: Weak<Surroundings>,
    pub(super) is_released: AtomicBool,
}

/// What it takes to end a job.
pub(super) struct Surroundings {
    pub reports: ReportStore,
    pub supervisor: Box<dyn Supervisor>,
}

impl JobHandle {
    pub(super) fn new(
        (id, disk, kind): (String, String, JobKind),
        medium: &Arc<dyn Medium>,
        surroundings: &Arc<Surroundings>,
    ) -> Self {
        let (progress, so_far, cancelled, claimed, is_released, admitted, outcome) =
            Default::default();
        let (medium, surroundings) = (Arc::downgrade(medium), Arc::downgrade(surroundings));
        Self {
            id,
            disk,
            kind,
            progress,
            so_far,
            cancelled,
            claimed,
            admitted,
            outcome,
            ending: Once::new(),
            medium,
            surroundings,
            is_released,
        }
    }

    pub fn progress(&self) -> JobProgress {
        self.progress.lock().clone()
    }

    /// `None` while the job runs.
    pub fn result(&self) -> Option<&JobResult> {
        self.outcome.get().filter(|_| self.ending.is_completed())
    }

    /// Whether the job runs, or was stopped and still waits for its disk to answer.
    pub fn holds_disk(&self) -> bool {
        self.result().is_none() || !self.is_released.load(SeqCst)
    }

    pub fn wait(&self) -> &JobResult {
        self.ending.wait();
        self.outcome.wait()
    }

    /// Blocks until the job is past its refusals, or has met one.
    pub fn wait_for_admission(&self) -> Result<()> {
        self.admitted.wait();
        self.result().map_or(Ok(()), |result| result.as_ref().map(drop).map_err(Error::clone))
    }

    /// Asks the job to stop, unless it has ended or cannot.
    pub fn cancel(self: &Arc<Self>) -> Result<()> {
        if self.result().is_some() {
            return Err(Error::refused("the job has already ended", "read its report"));
        }
        self.progress.lock().steps.last().map_or(Ok(()), |step| step.check_cancellable())?;
        self.cancel_when_safe();
        Ok(())
    }

    pub fn cancel_when_safe(self: &Arc<Self>) {
        let is_first = !self.cancelled.swap(true, SeqCst);
        let Some(medium) = self.medium.upgrade().filter(|_| self.result().is_none()) else {
            return;
        };
        medium.store().stop_waiting();
        let job = self.clone();
        if is_first && let Err(error) = std::thread::Builder::new().spawn(move || job.see_to_stop())
        {
            tracing::warn!("the stop may have to wait for {}: {error}", self.disk);
        }
    }

    /// Ends the job in its place if it does not, as when a call waits in the kernel for a disk that
    /// hangs. Its thread writes nothing new if it ever goes on, since it has been asked to stop.
    fn see_to_stop(self: &Arc<Self>) {
        let (mut deadline, mut has_told) = (Instant::now() + STOPPING_TIME, false);
        while self.result().is_none() {
            std::thread::sleep(TICK);
            if self.so_far.lock().as_ref().is_some_and(|so_far| so_far.drive_is_erasing) {
                if !std::mem::replace(&mut has_told, true) {
                    tracing::warn!(
                        "the stop waits for the end of the drive's own erase: {}",
                        self.disk
                    );
                }
                deadline = Instant::now() + STOPPING_TIME;
            } else if Instant::now() > deadline {
                self.abandon();
            }
        }
    }

    fn abandon(self: &Arc<Self>) {
        let Some(surroundings) = self.surroundings.upgrade() else { return };
        if self.claim() {
            // The state folder may hang with the disk.
            let (job, reports) = (self.clone(), surroundings.reports.clone());
            let filing = std::thread::Builder::new().spawn(move || job.file_so_far(&reports));
            if filing.is_err() {
                self.file_so_far(&surroundings.reports);
            }
        } else if self.claimed.get().is_some_and(|since| since.elapsed() > FILING_TIME) {
            let _ = self.outcome.set(Err(Error::inconclusive(
                "the run was stopped while the place for its report did not answer",
                "once that answers, look in `nullproof history`, and run `nullproof recover` after an erase",
            )));
        }
        self.outcome.get().inspect(|result| self.end(&*surroundings.supervisor, result));
    }

    fn file_so_far(&self, reports: &ReportStore) {
        let so_far = self.so_far.lock().take();
        let result = so_far.ok_or_else(stopped_early).map(|SoFar { mut draft, .. }| {
            draft.findings.doubt(Doubt::DiskHung);
            draft.findings.limit(Limit::RecordEndsAtStep);
            Arc::new(reports.file(draft, &|| false))
        });
        let _ = self.outcome.set(result);
    }

    /// Whether the caller is the one to give the job its outcome.
    pub(super) fn claim(&self) -> bool {
        self.claimed.set(Instant::now()).is_ok()
    }

    pub(super) fn end(&self, supervisor: &dyn Supervisor, result: &JobResult) {
        self.ending.call_once(|| supervisor.ending(result));
        self.so_far.lock().take();
        let _ = self.admitted.set(());
    }
}
