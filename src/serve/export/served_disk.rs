//! A served disk: its state, its clients, and the jobs and ATA commands that it takes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;

use super::Policy;
use crate::base::{Error, Result};
use crate::drive::Disk;
use crate::drive::ata::{Drive, Link};
use crate::job::{self, JobHandle, JobKind, Runner, StoredReport};
use crate::report::Verdict;
use crate::sanitize::{OpenDisk, Sanitizer};
use crate::serve::errors::stopping;
use crate::serve::gate::{Attachment, Client, Gate};
use crate::store::Origin;
use crate::wire::ata::{Identify, Registers};

pub struct Export {
    pub(super) name: String,
    pub(super) sanitizer: Arc<dyn Sanitizer>,
    pub(super) gate: Gate,
    pub(super) policy: Policy,
    pub(super) jobs: Arc<Runner>,
    /// Held to send the drive commands, or to start a job. Take it before `facts`.
    channel: Mutex<Channel>,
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
    pub closed: bool,
}

impl Facts {
    pub fn running(&self) -> Option<&Arc<JobHandle>> {
        self.job.as_ref().filter(|job| job.result().is_none())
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
    pub disk: Disk,
    pub clients: Vec<Attachment>,
    /// The job that is running.
    pub job: Option<String>,
    /// Of the last job since the server started.
    pub last_verdict: Option<Verdict>,
}

/// Totals since the server started.
pub struct Counters {
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub verdicts: Vec<(Verdict, u64)>,
}

impl Export {
    pub(super) fn new(
        name: &str,
        OpenDisk { sanitizer, ata: drive }: OpenDisk,
        policy: &Policy,
        jobs: Arc<Runner>,
    ) -> Result<Arc<Self>> {
        let (disk, identify) = look(&*sanitizer, &*drive)?;
        let state = &policy.reports.state;
        if policy.quarantine {
            job::check_beneath(state, sanitizer.origin())?;
        }
        if !policy.read_only {
            job::forget_checkpoint(state, &disk)?;
        }
        let quarantined =
            policy.quarantine && job::is_quarantined(state, sanitizer.origin(), &disk);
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
            closed: false,
        };
        Ok(Arc::new(Self {
            name: name.into(),
            gate: Gate::new(drive, policy.read_only, policy.punch_holes, quarantined),
            sanitizer,
            policy: policy.clone(),
            jobs,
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
        self.sanitizer.origin()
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
            disk: facts.disk.clone(),
            clients: facts.clients.iter().map(|client| client.attachment.clone()).collect(),
            job: facts.running().map(|job| job.id.clone()),
            last_verdict: facts.last_report.as_ref().map(|stored| stored.report.verdict),
        }
    }

    pub fn counters(&self) -> Counters {
        let (bytes_read, bytes_written) =
            (self.gate.bytes_read.load(Relaxed), self.gate.bytes_written.load(Relaxed));
        Counters { bytes_read, bytes_written, verdicts: self.facts.lock().verdicts.clone() }
    }

    /// Lifts a quarantine. Says whether there was one.
    pub fn release(&self) -> Result<bool> {
        let _channel = self.idle_channel()?;
        let released =
            job::release(&self.policy.reports.state, self.sanitizer.origin(), &self.disk())?
                | self.gate.state().quarantined;
        self.gate.change(|gate| gate.quarantined = false);
        Ok(released)
    }

    pub fn power_cycle(&self) -> Result<()> {
        let mut channel = self.idle_channel()?;
        self.gate.drive.power_cycle()?;
        channel.prepared = false;
        self.refresh(true);
        Ok(())
    }

    /// The channel, once no command is under way. Refused while a job has the drive.
    pub(super) fn idle_channel(&self) -> Result<MutexGuard<'_, Channel>> {
        let channel = self.channel.lock();
        let facts = self.facts.lock();
        match facts.running() {
            Some(job) => Err(Error::refused(
                format!("{} is busy with job {}", self.name, job.id),
                "wait for it to end",
            )),
            None if facts.closed => Err(stopping()),
            None => Ok(channel),
        }
    }

    /// Looks at the drive again after something has changed its state.
    pub(super) fn refresh(&self, resize: bool) {
        match look(&*self.sanitizer, &*self.gate.drive) {
            Ok((disk, identify)) => {
                let mut facts = self.facts.lock();
                (facts.disk, facts.identify) = (disk, identify);
            }
            Err(error) => tracing::warn!("{error}"),
        }
        if resize {
            self.gate.change(|gate| gate.size = self.gate.drive.size());
        }
    }
}

/// IDENTIFY comes last, so that the survey leaves no half of a command pair behind.
fn look(sanitizer: &dyn Sanitizer, drive: &dyn Drive) -> Result<(Disk, Identify)> {
    let disk = sanitizer.describe()?;
    let identify = Link::new(drive).identify().map_err(|error| {
        Error::refused(
            format!("{} stopped answering: {error}", disk.location),
            "check its connection",
        )
    })?;
    Ok((disk, identify))
}
