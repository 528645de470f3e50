//! Starts the jobs of a batch, passes signals on to them, and waits for their ends.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use super::results::{BatchResults, print_event};
use crate::base::{Error, Result};
use crate::cli::client::Client;
use crate::cli::terminal::output;
use crate::cli::terminal::progress::Progress;
use crate::job::batch::{Batch, Dropped, Item};
use crate::job::{Event, JobHandle, JobKind, JobResult, Observer, Refusal, Runner, Supervisor};
use crate::report::Verdict;

/// `--events` tells a disk's progress at most this often.
const EVENT_INTERVAL: Duration = Duration::from_secs(1);
/// A server is asked for this many jobs at a time, so that a crowd of requests cannot take the
/// descriptors that its running jobs count on.
const MAX_UNANSWERED: usize = 4;
/// After this long a request no longer counts, so that disks that hang hold up no others.
const ANSWER_TIME: Duration = Duration::from_secs(5);

/// Each names its disk, but for a signal.
enum Message {
    Signal(i32),
    /// The server has taken the job, under this id.
    Accepted(String, String),
    Ended(String, JobResult),
}

/// A job under way.
struct Running {
    progress: Arc<Progress>,
    job: Job,
}

enum Job {
    Own(Arc<JobHandle>),
    Served {
        client: Arc<Client>,
        /// `None` until the server has answered.
        id: Option<String>,
        stop_wanted: bool,
    },
}

/// Takes over the signals that would otherwise end the program in mid-erase.
pub fn catch_signals() -> Result<Signals> {
    Signals::new([SIGINT, SIGTERM, SIGHUP, SIGUSR1]).map_err(|error| {
        Error::refused(format!("cannot catch signals: {error}"), "check the limit on open files")
    })
}

pub fn run(
    mut batch: Batch,
    kind: JobKind,
    control: Option<&Path>,
    results: &mut BatchResults,
) -> Result<()> {
    results.take_refusals(&mut batch);
    batch.record_refusals(kind);
    // A signal waits in the channel until the jobs that have begun are there to take it.
    let mut signals = catch_signals()?;
    let (listening, (sender, messages)) = (signals.handle(), mpsc::channel());
    let forward = sender.clone();
    spawn(move || signals.forever().for_each(|signal| _ = forward.send(Message::Signal(signal))))?;

    let (runner, mut queue, mut running) = (Runner::default(), batch.into_queue(), BTreeMap::new());
    let mut unanswered = BTreeMap::<_, Instant>::new();
    loop {
        unanswered.retain(|_, asked| asked.elapsed() < ANSWER_TIME);
        while unanswered.len() < MAX_UNANSWERED
            && let Some(group) = queue.next(running.len())
        {
            for item in group {
                let name = item.name.clone();
                let watcher = Watcher::new(&name, results.form.events, sender.clone());
                let progress = watcher.progress.clone();
                match start(item, kind, control, &runner, watcher) {
                    Ok(job) => {
                        unanswered.extend(control.map(|_| (name.clone(), Instant::now())));
                        running.insert(name, Running { progress, job });
                    }
                    Err(error) => {
                        progress.finish();
                        results.end(&name, Err(error));
                    }
                }
            }
        }
        if running.is_empty() {
            break;
        }
        // A stop that is already here must come before the next disk begins.
        for message in messages.recv_timeout(ANSWER_TIME).into_iter().chain(messages.try_iter()) {
            match message {
                Message::Signal(signal) => {
                    if signal == SIGINT {
                        output::after_control_c();
                    }
                    if matches!(signal, SIGINT | SIGTERM) {
                        let stopped = || {
                            Error::refused("the batch was stopped before its turn", "run it again")
                        };
                        for item in queue.abandon() {
                            results.end(&item.name, Err(Dropped::refuse(&item, kind, stopped())));
                        }
                    }
                    running.iter_mut().for_each(|(name, run)| run.take_signal(name, signal));
                }
                Message::Accepted(name, id) => {
                    unanswered.remove(&name);
                    running.get_mut(&name).into_iter().for_each(|run| run.accepted(&name, &id));
                }
                Message::Ended(name, result) => {
                    unanswered.remove(&name);
                    running.remove(&name).inspect(|run| run.progress.finish());
                    results.end(&name, result);
                }
            }
        }
    }
    listening.close();
    results.print_table();
    Ok(())
}

fn start(
    item: Item,
    kind: JobKind,
    control: Option<&Path>,
    runner: &Runner,
    watcher: Watcher,
) -> Result<Job> {
    let Some(socket) = control else {
        return runner.start(item.into_order(kind)?, watcher).map(Job::Own);
    };
    let client = Arc::new(Client::new(socket, &item.name)?);
    let follower = client.clone();
    spawn(move || watcher.end(follow(&follower, kind, &item, &watcher)))?;
    Ok(Job::Served { client, id: None, stop_wanted: false })
}

pub fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().spawn(work).map(drop).map_err(|error| {
        Error::refused(format!("cannot start a thread: {error}"), "try again later")
    })
}

/// Has the server run the job, and writes our copy of its report.
fn follow(client: &Client, kind: JobKind, item: &Item, watcher: &Watcher) -> JobResult {
    let (reports, is_erase) = (&item.reports, kind == JobKind::Erase);
    reports.destination.prepare()?;
    let started = client.start(if is_erase { "erase" } else { "verify" }, &item.request);
    let id = started.inspect_err(|error| {
        if Refusal::is_told_by(error) {
            reports.note_refusal(&Refusal { id: None, is_erase, disk: item.subject(), error });
        }
    })?;
    item.proposal.iter().for_each(|plan| reports.note_beginning(&id, &plan.disk));
    let _ = watcher.messages.send(Message::Accepted(watcher.name.clone(), id.clone()));
    let mut stored = client.follow(&id, |event| watcher.show(event))?;
    match reports.copy(&stored) {
        Ok(path) => stored.path = path,
        Err(error) => {
            let verdict = stored.report.verdict;
            let cause =
                format!("the verdict is {verdict}, but the report cannot be written to {error}");
            let error = Error::inconclusive(cause, "copy it from the server's state folder");
            // A missing copy spoils a pass, and must not hide anything worse.
            if verdict == Verdict::Passed {
                return Err(error);
            }
            output::error(Some(&watcher.name), &error);
        }
    }
    Ok(Arc::new(stored))
}

impl Running {
    /// Ctrl-C stops a job where that is safe. SIGTERM does too, but leaves a server's job to the
    /// server. A hang-up stops nothing, so that a dropped terminal cannot cut an erase short.
    fn take_signal(&mut self, name: &str, signal: i32) {
        let asked = match (signal, &mut self.job) {
            (SIGUSR1, _) => return self.progress.tell(),
            (SIGINT, Job::Own(job)) => job.cancel(),
            (SIGINT, Job::Served { client, id: Some(id), .. }) => client.cancel(id),
            (SIGINT, Job::Served { client, stop_wanted, .. }) => {
                *stop_wanted = true;
                return client.stop_waiting();
            }
            (SIGTERM, Job::Own(job)) => {
                job.cancel_when_safe();
                Ok(())
            }
            (SIGTERM, Job::Served { .. }) => {
                return drop(signal_hook::low_level::emulate_default_handler(signal));
            }
            _ => return,
        };
        match asked {
            Ok(()) => output::note(format!("{name}: stopping at the next safe point")),
            Err(error) => output::note(format!("{name}: cannot stop: {error}")),
        }
    }

    fn accepted(&mut self, name: &str, given: &str) {
        if let Job::Served { id, stop_wanted, .. } = &mut self.job {
            *id = Some(given.into());
            if *stop_wanted {
                self.take_signal(name, SIGINT);
            }
        }
    }
}

/// Shows one job's events, and reports its end.
struct Watcher {
    name: String,
    progress: Arc<Progress>,
    /// With `--events`: when the next one about progress is due.
    next_event: Option<Mutex<Instant>>,
    messages: Sender<Message>,
}

impl Watcher {
    fn new(name: &str, events: bool, messages: Sender<Message>) -> Self {
        let next_event = events.then(|| Mutex::new(Instant::now()));
        Self { name: name.into(), progress: Arc::new(Progress::new(name)), next_event, messages }
    }

    fn end(&self, result: JobResult) {
        let _ = self.messages.send(Message::Ended(self.name.clone(), result));
    }

    fn show(&self, event: Event) {
        self.progress.event(event);
        let Some(mut due) = self.next_event.as_ref().map(Mutex::lock) else { return };
        let now = Instant::now();
        *due = match event {
            Event::Step { .. } => now,
            Event::Progress { bytes_done, bytes_total } if bytes_done == bytes_total => now,
            _ if now < *due => return,
            _ => now + EVENT_INTERVAL,
        };
        print_event(Some(&self.name), &event);
    }
}

impl Supervisor for Watcher {
    fn event(&self, _: &Arc<JobHandle>, event: Event) {
        self.show(event);
    }

    fn ending(&self, result: &JobResult) {
        self.end(result.clone());
    }
}
