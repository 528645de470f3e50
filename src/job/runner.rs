//! Starts and keeps jobs, for the command line, the server, the full-screen view and the library.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use super::handle::Surroundings;
use super::inhibitor::Inhibitor;
use super::{
    EraseOptions, Event, Job, JobHandle, JobKind, Observer, Refusal, ReportStore, SoFar, Step,
    StoredReport, Supervisor, VerifyOptions, new_id,
};
use crate::base::{Error, Obstacle, Result};
use crate::report::Subject;
use crate::sanitize::OpenDisk;

/// Ended jobs that can still be asked about. Their reports stay in the state folder.
pub const MAX_ENDED_JOBS: usize = 256;
/// How often a throttled job looks whether it should stop.
const THROTTLE_STEP: Duration = Duration::from_millis(50);

pub enum Work {
    Erase { options: Box<EraseOptions>, confirmed_serial: String },
    Verify(VerifyOptions),
}

/// Everything that a job needs.
pub struct JobOrder {
    /// The disk, as the user named it.
    pub name: String,
    /// The job lets go of this before it ends, so a disk that nobody else holds is then free.
    pub disk: OpenDisk,
    pub reports: ReportStore,
    pub work: Work,
    /// The most bytes a second that the host reads or writes.
    pub rate: Option<u64>,
}

/// The jobs of one program, oldest first.
#[derive(Default)]
pub struct Runner(Mutex<VecDeque<Arc<JobHandle>>>);

impl Runner {
    /// Runs the job on a thread of its own, so that it outlives whoever asked.
    pub fn start(&self, order: JobOrder, supervisor: impl Supervisor) -> Result<Arc<JobHandle>> {
        let JobOrder { name, disk, reports, work, rate } = order;
        let around = Arc::new(Surroundings { reports, supervisor: Box::new(supervisor) });
        let handle =
            Arc::new(JobHandle::new((new_id()?, name, work.kind()), &disk.medium, &around));
        let job = handle.clone();
        let thread = std::thread::Builder::new().name("job".into());
        thread.spawn(move || run(&job, disk, &work, rate, &around)).map_err(|error| {
            Error::refused(format!("cannot start a thread: {error}"), "try again later")
                .because(Obstacle::Busy)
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

fn run(
    handle: &Arc<JobHandle>,
    disk: OpenDisk,
    work: &Work,
    rate: Option<u64>,
    around: &Surroundings,
) {
    let (awake, supervisor) = (Inhibitor::hold(), &*around.supervisor);
    supervisor.starting();
    disk.store().overwrite_log().limit_rate(rate);
    let observer =
        Relay { handle, supervisor, rate, may_file: OnceLock::new(), count: Mutex::default() };
    let job =
        Job { id: handle.id.clone(), disk: &disk, reports: &around.reports, observer: &observer };
    // Even a bug must not leave anyone waiting for ever.
    let result = catch_unwind(AssertUnwindSafe(|| match work {
        Work::Erase { options, confirmed_serial } => job.erase(options, confirmed_serial),
        Work::Verify(options) => job.verify(options),
    }));
    if let Ok(Err(error)) = &result {
        record_refusal(&job, work, error);
    }
    let crashed = |_| {
        Err(Error::inconclusive("the run crashed", "run `nullproof recover`, and report this bug"))
    };
    if observer.may_file() {
        let _ = handle.outcome.set(result.unwrap_or_else(crashed).map(Arc::new));
    }
    let result = handle.outcome.wait();
    drop((disk, awake));
    supervisor.released(handle, result);
    handle.is_released.store(true, SeqCst);
    handle.end(supervisor, result);
}

fn record_refusal(job: &Job, work: &Work, error: &Error) {
    job.reports.take_back_note(&job.id);
    // A guest's own command that its drive aborts is no order of the operator's.
    let is_guests = matches!(work, Work::Erase { options, .. } if options.request.order.is_some());
    if is_guests || !Refusal::is_told_by(error) {
        return;
    }
    let is_erase = work.kind() == JobKind::Erase;
    // The disk may be what made the user stop.
    let asked = (!job.observer.cancelled()).then(|| job.disk.describe().ok()).flatten();
    let disk = asked.as_ref().map_or_else(|| job.disk.origin().into(), Subject::from);
    job.reports.record_refusal(&Refusal { id: Some(&job.id), is_erase, disk, error });
}

/// Passes what a job says on to its handle and its supervisor, and holds it to its rate.
struct Relay<'a> {
    handle: &'a Arc<JobHandle>,
    supervisor: &'a dyn Supervisor,
    rate: Option<u64>,
    may_file: OnceLock<bool>,
    count: Mutex<StepCount>,
}

/// Joins the counts of one step, such as a guest's view and then its container, so that progress
/// never runs backwards.
#[derive(Default)]
struct StepCount {
    /// The bytes of the counts that have ended.
    earlier: u64,
    done: u64,
    total: u64,
}

impl StepCount {
    fn join(&mut self, event: Event) -> Event {
        let Event::Progress { bytes_done: done, bytes_total: total } = event else {
            if matches!(event, Event::Step { .. }) {
                *self = Self::default();
            }
            return event;
        };
        // Threads that share one count may also overtake each other.
        if done < self.done && (total != self.total || self.done >= total) {
            self.earlier += std::mem::take(&mut self.done);
        }
        (self.done, self.total) = (self.done.max(done), total);
        Event::Progress { bytes_done: self.earlier + self.done, bytes_total: self.earlier + total }
    }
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
        let mut count = self.count.lock();
        let event = count.join(event);
        self.supervisor.event(self.handle, event);
        self.handle.progress.lock().record(event);
        drop(count);
        let _ = self.handle.admitted.set(());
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

    fn so_far(&self, record: SoFar) {
        *self.handle.so_far.lock() = Some(record);
    }

    fn may_file(&self) -> bool {
        self.supervisor.filing();
        *self.may_file.get_or_init(|| self.handle.claim())
    }

    fn filed(&self, stored: &StoredReport) {
        let _ = self.handle.outcome.set(Ok(Arc::new(stored.clone())));
    }

    fn disturbed(&self) -> bool {
        self.supervisor.disturbed()
    }

    fn map(&self, map: String) {
        self.handle.progress.lock().map = Some(map);
    }
}
