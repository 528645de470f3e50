//! A job as the control channel shows it.

use serde::Serialize;

use crate::base::Error;
use crate::job::{Event, JobHandle, JobKind, Step};
use crate::report::Verdict;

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

impl<'a> JobStatus<'a> {
    pub fn of(job: &'a JobHandle) -> Self {
        let (state, verdict, refusal) = match job.result() {
            None => ("running", None, None),
            Some(Ok(stored)) => ("finished", Some(stored.report.verdict), None),
            Some(Err(error)) => ("refused", None, Some(error)),
        };
        let now = job.progress();
        let (step, progress) = (now.steps.last().copied(), now.latest);
        let (id, disk, action) = (&job.id, &job.disk, job.kind);
        Self { id, disk, action, state, step, progress, verdict, refusal }
    }
}
