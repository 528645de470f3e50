//! The state of a job, whether this server or an earlier one began it.

use serde::Serialize;

use crate::base::{Error, Obstacle};
use crate::job::{Event, JobHandle, JobKind, Step};
use crate::report::Verdict;
use crate::serve::export::PastJob;

/// A job as the control channel shows it.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct JobStatus {
    id: String,
    disk: String,
    /// `erase` or `verify`.
    action: JobKind,
    /// `running`, `finished` or `refused`; or `interrupted` if an earlier server left it no report.
    pub state: &'static str,
    step: Option<Step>,
    progress: Option<Event>,
    verdict: Option<Verdict>,
    #[serde(flatten)]
    refusal: Option<Error>,
}

impl JobStatus {
    pub fn of(job: &JobHandle) -> Self {
        let (state, verdict, refusal) = match job.result() {
            None => ("running", None, None),
            Some(Ok(stored)) => ("finished", Some(stored.report.verdict), None),
            Some(Err(error)) => ("refused", None, Some(error.clone().or_because(Obstacle::Other))),
        };
        let now = job.progress();
        let (step, progress) = (now.steps.last().copied(), now.latest);
        let (id, disk, action) = (job.id.clone(), job.disk.clone(), job.kind);
        Self { id, disk, action, state, step, progress, verdict, refusal }
    }

    pub fn of_past(job: &PastJob) -> Self {
        let (state, verdict, refusal) = match job.ending {
            Some((_, verdict)) => ("finished", Some(verdict), None),
            None => ("interrupted", None, Some(interrupted())),
        };
        let (id, disk, action) = (job.id.clone(), job.disk.clone(), job.action);
        Self { id, disk, action, state, step: None, progress: None, verdict, refusal }
    }
}

pub fn interrupted() -> Error {
    Error::inconclusive(
        "the job has no report in the state folder: the server was killed, or the report was moved",
        "run it again; after an erase the disk is quarantined until then",
    )
}
