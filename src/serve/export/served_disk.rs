//! A served disk: its state, its clients, and the jobs and ATA commands that it takes.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;
use tokio::sync::Semaphore;

use super::Policy;
use super::job_log::Jobs;
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::drive::ata::Link;
use crate::job::{self, JobHandle, JobKind, StoredReport};
use crate::report::Verdict;
use crate::sanitize::OpenDisk;
use crate::serve::gate::{Attachment, Client, Gate};
use crate::serve::unsaved::Unsaved;
use crate::store::{Format, Origin};
use crate::wire::ata::{Identify, Registers};

/// Threads that wait for one disk. Each disk has its own, so a hung one holds up no other.
pub const THREADS_PER_DISK: usize = 64;

/// The server that a disk belongs to.
pub(super) trait Owner: Send + Sync {
    /// Keeps `name` from returning at the next start. With a reason it is then listed as missing.
    fn retire(&self, name: &str, why: Option<&str>) -> Result<()>;

    /// Closes a disk that takes no more clients and jobs, and frees its name.
    fn let_go(&self, export: &Export) -> Result<()>;
}

pub struct Export {
    pub(super) name: String,
    /// Given once in the life of a server, in the order in which the disks came.
    pub number: u32,
    pub(super) origin: Origin,
    /// `None` once the disk is no longer served, so that no client keeps its lock alive.
    pub(super) open: Mutex<Option<OpenDisk>>,
    /// One permit for each thread that may wait for this disk.
    pub threads: Arc<Semaphore>,
    pub(super) gate: Gate,
    pub(super) policy: Policy,
    pub(super) jobs: Arc<Jobs>,
    pub(super) owner: Weak<dyn Owner>,
    /// Held to send the drive commands, or to start a job. Take it before `facts`.
    pub(super) channel: Mutex<Channel>,
    /// Held only for moments.
    pub(super) facts: Mutex<Facts>,
}

#[derive(Default)]
pub(super) struct Channel {
    /// The last command from a client was a successful SECURITY ERASE PREPARE.
    pub prepared: bool,
}

/// Kept here so that a look at the disk never comes between two of a client's commands.
pub(super) struct Facts {
    pub disk: Disk,
    pub identify: Identify,
    pub clients: Vec<Arc<Client>>,
    /// The newest job, which may have ended.
    pub job: Option<Arc<JobHandle>>,
    /// That job is a client's erase, and this is the drive's answer once there is one.
    pub answer: Option<Arc<OnceLock<Registers>>>,
    pub last_report: Option<Arc<StoredReport>>,
    pub verdicts: Vec<(Verdict, u64)>,
    /// When a job of each kind last passed.
    pub passed: Vec<(JobKind, SystemTime)>,
    /// The disk is being removed, or the server is stopping.
    pub closed: bool,
}

impl Facts {
    pub fn running(&self) -> Option<&Arc<JobHandle>> {
        self.job.as_ref().filter(|job| job.holds_disk())
    }
}

/// A disk as the control channel and `status.json` show it.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Status {
    pub name: String,
    /// `ready`, `erasing`, `verifying` or `quarantined`.
    pub state: &'static str,
    pub quarantined: bool,
    pub read_only: bool,
    /// Bytes that clients can reach.
    pub size: u64,
    /// The socket that reaches it alone, if it has one.
    pub socket: Option<PathBuf>,
    pub disk: Disk,
    pub clients: Vec<Attachment>,
    /// The job that is running.
    pub job: Option<String>,
    /// Of the last job since the server started.
    pub last_verdict: Option<Verdict>,
}

/// Totals since the server started.
#[derive(Clone, Default)]
pub struct Counters {
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub io_errors: u64,
    pub verdicts: Vec<(Verdict, u64)>,
    pub passed: Vec<(JobKind, SystemTime)>,
}

impl Counters {
    pub fn add(&mut self, other: &Self) {
        self.bytes_read += other.bytes_read;
        self.bytes_written += other.bytes_written;
        self.io_errors += other.io_errors;
        for (verdict, count) in &other.verdicts {
            match self.verdicts.iter_mut().find(|(own, _)| own == verdict) {
                Some((_, sum)) => *sum += count,
                None => self.verdicts.push((*verdict, *count)),
            }
        }
        for (kind, time) in &other.passed {
            match self.passed.iter_mut().find(|(own, _)| own == kind) {
                Some((_, last)) => *last = *time.max(last),
                None => self.passed.push((*kind, *time)),
            }
        }
    }
}

impl Export {
    pub(super) fn new(
        name: &str,
        number: u32,
        open: OpenDisk,
        policy: Policy,
        jobs: Arc<Jobs>,
        owner: Weak<dyn Owner>,
    ) -> Result<Arc<Self>> {
        let (disk, identify) = look(&open)?;
        let origin = open.origin().clone();
        let state = &policy.reports.state;
        if policy.quarantine {
            job::check_beneath(state, &origin)?;
        }
        if !policy.read_only {
            job::forget_checkpoint(state, &disk)?;
        }
        let quarantined = policy.quarantine && job::is_quarantined(state, &origin, &disk);
        if quarantined {
            tracing::warn!("{name} is quarantined: its last erase did not pass");
        }
        let verdicts = [Verdict::Passed, Verdict::Failed, Verdict::Inconclusive]
            .map(|verdict| (verdict, 0))
            .into();
        let facts = Facts {
            disk,
            identify,
            clients: Vec::new(),
            job: None,
            answer: None,
            last_report: None,
            verdicts,
            passed: Vec::new(),
            closed: false,
        };
        let has_tables =
            matches!(origin.format, Some(Format::Qcow2 | Format::Parallels)) && !policy.read_only;
        let unsaved = has_tables.then(|| Unsaved::of(state, name, &origin.serial));
        Ok(Arc::new(Self {
            name: name.into(),
            gate: Gate::new(
                name,
                open.ata.clone(),
                policy.read_only,
                policy.punch_holes,
                quarantined,
                unsaved,
            ),
            number,
            origin,
            open: Mutex::new(Some(open)),
            threads: Semaphore::new(THREADS_PER_DISK).into(),
            policy,
            jobs,
            owner,
            channel: Mutex::default(),
            facts: Mutex::new(facts),
        }))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Bytes that clients can reach.
    pub fn size(&self) -> u64 {
        self.gate.state().size
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    pub(super) fn open(&self) -> Result<OpenDisk> {
        self.open.lock().clone().ok_or_else(|| self.gone())
    }

    pub(super) fn gone(&self) -> Error {
        let cause = format!("{} is being removed, or the server is stopping", self.name);
        Error::refused(cause, "try again once it is back").because(Obstacle::Stopping)
    }

    /// Whether the server has let go of the disk.
    pub fn is_removed(&self) -> bool {
        let is_closed = self.facts.lock().closed;
        is_closed && self.open.lock().is_none()
    }

    pub fn running_job(&self) -> Option<Arc<JobHandle>> {
        self.facts.lock().running().cloned()
    }

    /// Logs why a front turned a client's request down, at a bounded rate.
    pub fn note_refusal(&self, why: &dyn std::fmt::Display) {
        self.gate.note_refusal(why);
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn disk(&self) -> Disk {
        self.facts.lock().disk.clone()
    }

    /// The drive's IDENTIFY data as of its last change of state. Sends no command.
    pub fn identify(&self) -> Identify {
        self.facts.lock().identify.clone()
    }

    pub fn last_report(&self) -> Option<Arc<StoredReport>> {
        self.facts.lock().last_report.clone()
    }

    pub fn status(&self) -> Status {
        let facts = self.facts.lock();
        let gate = self.gate.state();
        let state = match facts.running().map(|job| job.kind) {
            Some(JobKind::Erase) => "erasing",
            Some(JobKind::Verify) => "verifying",
            None if gate.quarantined => "quarantined",
            None => "ready",
        };
        Status {
            name: self.name.clone(),
            state,
            quarantined: gate.quarantined,
            read_only: self.policy.read_only,
            size: gate.size,
            socket: self.policy.own_socket.clone(),
            disk: Disk { served_as: Some(self.name.clone()), ..facts.disk.clone() },
            clients: facts.clients.iter().map(|client| client.attachment.clone()).collect(),
            job: facts.running().map(|job| job.id.clone()),
            last_verdict: facts.last_report.as_ref().map(|stored| stored.report.verdict),
        }
    }

    pub fn counters(&self) -> Counters {
        let (bytes_read, bytes_written) =
            (self.gate.bytes_read.load(Relaxed), self.gate.bytes_written.load(Relaxed));
        let (facts, io_errors) = (self.facts.lock(), self.gate.errors.total());
        let (verdicts, passed) = (facts.verdicts.clone(), facts.passed.clone());
        Counters { bytes_read, bytes_written, io_errors, verdicts, passed }
    }

    /// Lifts a quarantine. Says whether there was one.
    pub fn release(&self) -> Result<bool> {
        let _channel = self.idle_channel()?;
        let released = job::release(&self.policy.reports.state, &self.origin, &self.disk())?
            | self.gate.state().quarantined;
        self.gate.change(|gate| gate.quarantined = false);
        if released {
            tracing::warn!("{} is released from its quarantine, without an erase", self.name);
        }
        Ok(released)
    }

    pub fn power_cycle(&self) -> Result<()> {
        let mut channel = self.idle_channel()?;
        self.open()?.ata.power_cycle()?;
        channel.prepared = false;
        self.refresh(true);
        Ok(())
    }

    /// The channel, once no command is under way. Refused while a job has the drive.
    pub(super) fn idle_channel(&self) -> Result<MutexGuard<'_, Channel>> {
        let channel = self.channel.lock();
        self.check_idle(&self.facts.lock()).map(|()| channel)
    }

    pub(super) fn check_idle(&self, facts: &Facts) -> Result<()> {
        match facts.running() {
            Some(job) => Err(Error::refused(
                format!("{} is busy with job {}", self.name, job.id),
                "wait for it to end",
            )
            .because(Obstacle::Busy)),
            None if facts.closed => Err(self.gone()),
            None => Ok(()),
        }
    }

    /// Looks at the drive again after something has changed its state.
    pub(super) fn refresh(&self, resize: bool) {
        let Ok(open) = self.open() else { return };
        match look(&open) {
            Ok((disk, identify)) => {
                let mut facts = self.facts.lock();
                (facts.disk, facts.identify) = (disk, identify);
            }
            Err(error) => tracing::warn!("{error}"),
        }
        if resize {
            self.gate.change(|gate| gate.size = open.ata.size());
        }
    }
}

/// IDENTIFY comes last, so that the survey leaves no half of a command pair behind.
fn look(open: &OpenDisk) -> Result<(Disk, Identify)> {
    let disk = open.describe()?;
    let identify = Link::new(&*open.ata).identify().map_err(|error| {
        Error::refused(
            format!("{} stopped answering: {error}", disk.location),
            "check its connection",
        )
    })?;
    Ok((disk, identify))
}
