//! Runs a job, and tells the library's caller how it goes.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::job::{Event, JobHandle, JobOrder, JobResult, Runner, Step, Supervisor};

const SILENCE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Callbacks {
    pub on_progress: Arc<dyn Fn(u64, u64) -> bool + Send + Sync>,
    pub on_step: Arc<dyn Fn(Step) + Send + Sync>,
}

impl Default for Callbacks {
    fn default() -> Self {
        Self { on_progress: Arc::new(|_, _| true), on_step: Arc::new(|_| ()) }
    }
}

/// Blocks until the job has ended.
pub fn run(order: JobOrder, callbacks: Callbacks) -> JobResult {
    let progress = Arc::new(Mutex::new((0, order.disk.store().size(), Instant::now())));
    let (ending, ended) = mpsc::channel();
    let watch = Watch { callbacks, progress, ending };
    let job = Runner::default().start(order, watch.clone())?;
    while ended.recv_timeout(SILENCE).is_err() {
        watch.ask_if_silent(&job);
    }
    job.wait().clone()
}

#[derive(Clone)]
struct Watch {
    callbacks: Callbacks,
    /// The bytes done and to do, and when the caller last heard of them.
    progress: Arc<Mutex<(u64, u64, Instant)>>,
    ending: mpsc::Sender<()>,
}

impl Watch {
    fn ask(&self, job: &Arc<JobHandle>, done: u64, total: u64) {
        *self.progress.lock() = (done, total, Instant::now());
        if job.result().is_none() && !(self.callbacks.on_progress)(done, total) {
            job.cancel_when_safe();
        }
    }

    /// The caller has no other way to stop a run whose disk hangs.
    fn ask_if_silent(&self, job: &Arc<JobHandle>) {
        let (done, total, heard) = *self.progress.lock();
        if heard.elapsed() >= SILENCE {
            self.ask(job, done, total);
        }
    }
}

impl Supervisor for Watch {
    fn event(&self, job: &Arc<JobHandle>, event: Event) {
        match event {
            Event::Step { step } if job.result().is_none() => (self.callbacks.on_step)(step),
            Event::Progress { bytes_done, bytes_total } => self.ask(job, bytes_done, bytes_total),
            _ => {}
        }
    }

    fn ending(&self, _: &JobResult) {
        let _ = self.ending.send(());
    }
}
