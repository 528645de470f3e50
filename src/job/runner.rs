//! Starts, watches and cancels jobs, for the command line, the server and the full-screen view.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::inhibitor::Inhibitor;
use super::{
    EraseOptions, Event, Job, Observer, ReportStore, Step, StoredReport, VerifyOptions, new_id,
};
use crate::base::{Error, Result};
use crate::sanitize::Sanitizer;

/// Ended jobs that can still be asked about. Their reports stay in the state folder.
const MAX_ENDED_JOBS: usize = 256;
/// How often a throttled job looks whether it should stop.
const THROTTLE_STEP: Duration = Duration::from_millis(50);

/// A job's report, or its refusal.
pub type JobResult = Result<Arc<StoredReport>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Erase,
    Verify,
}

pub enum Work {
    Erase { options: EraseOptions, confirmed_serial: String },
    Verify(VerifyOptions),
}

/// Everything that a job needs.
pub struct JobOrder {
    /// The disk, as the user named it.
    pub name: String,
    /// The job lets go of this before it ends, so a disk that nobody else holds is then free.
    pub sanitizer: Arc<dyn Sanitizer>,
    pub reports: ReportStore,
    pub work: Work,
    /// The most bytes a second that the host reads or writes.
    pub rate: Option<u64>,
}

/// What a front does around a job, on the job's own thread.
pub trait Supervisor: Send + Sync + 'static {
    /// Comes before the job's first command.
    fn starting(&self) {}

    fn event(&self, _event: Event) {}

    /// The disk is changing, or has changed: what clients know of it is void.
    fn committed(&self) {}

    /// Whether someone else wrote to the disk during the read-back.
    fn disturbed(&self) -> bool {
        false
    }

    /// Comes before anyone who waits for the job learns of its end.
    fn ending(&self, _job: &JobHandle, _result: &JobResult) {}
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
                // One step can count twice: the guest's view, then its container file.
                self.counted_from.take_if(|(_, from)| *from > bytes_done);
                self.counted_from.get_or_insert((Instant::now(), bytes_done));
                self.latest = Some(event);
            }
            Event::Waiting { .. } => self.latest = Some(event),
        }
    }
}

/// A job as others see it.
pub struct JobHandle {
    pub id: String,
    pub disk: String,
    pub kind: JobKind,
    progress: Mutex<JobProgress>,
    sanitizer: Weak<dyn Sanitizer>,
    cancelled: AtomicBool,
    admitted: OnceLock<()>,
    result: OnceLock<JobResult>,
}

impl JobHandle {
    pub fn progress(&self) -> JobProgress {
        self.progress.lock().clone()
    }

    /// `None` while the job runs.
    pub fn result(&self) -> Option<&JobResult> {
        self.result.get()
    }

    pub fn wait(&self) -> &JobResult {
        self.result.wait()
    }

    /// Blocks until the job is past its refusals, or has met one.
    pub fn wait_for_admission(&self) -> Result<()> {
        self.admitted.wait();
        self.result().map_or(Ok(()), |result| result.as_ref().map(drop).map_err(Error::clone))
    }

    /// Asks the job to stop, unless it has ended or cannot.
    pub fn cancel(&self) -> Result<()> {
        if self.result().is_some() {
            return Err(Error::refused("the job has already ended", "read its report"));
        }
        self.progress.lock().steps.last().map_or(Ok(()), |step| step.check_cancellable())?;
        self.cancel_when_safe();
        Ok(())
    }

    pub fn cancel_when_safe(&self) {
        self.cancelled.store(true, SeqCst);
        if let Some(sanitizer) = self.sanitizer.upgrade().filter(|_| self.result().is_none()) {
            sanitizer.stop_waiting();
        }
    }

    fn record(&self, event: Event) {
        self.progress.lock().record(event);
        let _ = self.admitted.set(());
    }
}

/// The jobs of one program, oldest first.
#[derive(Default)]
pub struct Runner(Mutex<VecDeque<Arc<JobHandle>>>);

impl Runner {
    /// Runs the job on a thread of its own, so that it outlives whoever asked.
    pub fn start(&self, order: JobOrder, supervisor: impl Supervisor) -> Result<Arc<JobHandle>> {
        let handle = Arc::new(JobHandle {
            id: new_id()?,
            disk: order.name.clone(),
            kind: order.work.kind(),
            progress: Mutex::default(),
            sanitizer: Arc::downgrade(&order.sanitizer),
            cancelled: false.into(),
            admitted: OnceLock::new(),
            result: OnceLock::new(),
        });
        let job = handle.clone();
        let thread = std::thread::Builder::new().name("job".into());
        thread.spawn(move || run(&job, order, supervisor)).map_err(|error| {
            Error::refused(format!("cannot start a thread: {error}"), "try again later")
        })?;
        self.add(handle.clone());
        Ok(handle)
    }

    pub fn all(&self) -> Vec<Arc<JobHandle>> {
        self.0.lock().iter().cloned().collect()
    }

    pub fn find(&self, id: &str) -> Option<Arc<JobHandle>> {
        self.0.lock().iter().find(|job| job.id == id).cloned()
    }

    fn add(&self, job: Arc<JobHandle>) {
        let mut jobs = self.0.lock();
        let ended = jobs.iter().filter(|job| job.result().is_some()).count();
        let mut excess = ended.saturating_sub(MAX_ENDED_JOBS - 1);
        jobs.retain(|job| {
            let forget = excess > 0 && job.result().is_some();
            excess -= usize::from(forget);
            !forget
        });
        jobs.push_back(job);
    }
}

impl Work {
    pub fn kind(&self) -> JobKind {
        match self {
            Self::Erase { .. } => JobKind::Erase,
            Self::Verify(_) => JobKind::Verify,
        }
    }
}

fn run(handle: &JobHandle, order: JobOrder, supervisor: impl Supervisor) {
    let awake = Inhibitor::hold();
    supervisor.starting();
    let JobOrder { sanitizer, reports, work, rate, .. } = order;
    sanitizer.overwrite_log().inspect(|log| log.limit_rate(rate));
    let observer = Relay { handle, supervisor: &supervisor, rate };
    let job = Job {
        id: handle.id.clone(),
        sanitizer: &*sanitizer,
        reports: &reports,
        observer: &observer,
    };
    // Even a bug must not leave anyone waiting for ever.
    let result = catch_unwind(AssertUnwindSafe(|| match &work {
        Work::Erase { options, confirmed_serial } => job.erase(options, confirmed_serial),
        Work::Verify(options) => job.verify(options),
    }));
    let crashed = |_| {
        Err(Error::inconclusive("the run crashed", "run `nullproof recover`, and report this bug"))
    };
    let result = result.unwrap_or_else(crashed).map(Arc::new);
    drop((sanitizer, awake));
    supervisor.ending(handle, &result);
    let _ = handle.result.set(result);
    let _ = handle.admitted.set(());
}

/// Passes what a job says on to its handle and its supervisor, and holds it to its rate.
struct Relay<'a> {
    handle: &'a JobHandle,
    supervisor: &'a dyn Supervisor,
    rate: Option<u64>,
}

impl Relay<'_> {
    /// Holding up a progress report holds up the transfers behind it.
    fn throttle(&self, bytes_done: u64) {
        let (step, counted_from) = {
            let progress = self.handle.progress.lock();
            (progress.steps.last().copied(), progress.counted_from)
        };
        let by_firmware = step == Some(Step::Erase);
        let Some((rate, (since, from))) = self.rate.zip(counted_from).filter(|_| !by_firmware)
        else {
            return;
        };
        let seconds = bytes_done.saturating_sub(from) as f64 / rate.max(1) as f64;
        while since.elapsed().as_secs_f64() < seconds && !self.cancelled() {
            let early = (seconds - since.elapsed().as_secs_f64()).max(0.0);
            std::thread::sleep(Duration::from_secs_f64(early.min(THROTTLE_STEP.as_secs_f64())));
        }
    }
}

impl Observer for Relay<'_> {
    fn event(&self, event: Event) {
        self.supervisor.event(event);
        self.handle.record(event);
        if let Event::Progress { bytes_done, .. } = event {
            self.throttle(bytes_done);
        }
    }

    fn cancelled(&self) -> bool {
        self.handle.cancelled.load(SeqCst)
    }

    fn committed(&self) {
        self.supervisor.committed();
    }

    fn disturbed(&self) -> bool {
        self.supervisor.disturbed()
    }

    fn map(&self, map: String) {
        self.handle.progress.lock().map = Some(map);
    }
}
