//! Keeps a server from beginning a job that it has no descriptors for.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use axum::http::StatusCode;

use super::reply::{Failure, Reply};
use crate::base::Obstacle;
use crate::job::batch::{jobs_that_fit, too_few_descriptors};
use crate::serve::Exports;

/// What a job may open for a served disk, such as a child and its connections.
const REOPENED: usize = 4;

/// The requests that were admitted, and are not yet answered.
static UNANSWERED: AtomicUsize = AtomicUsize::new(0);

/// A request's share of the descriptors, until its job counts as running.
pub struct Admission(());

impl Admission {
    /// Answers 503 if other jobs have to end first, and refuses if that would not be enough.
    pub fn of_job(exports: &Exports) -> Reply<Self> {
        let (asking, admission) = (UNANSWERED.fetch_add(1, SeqCst), Self(()));
        let others =
            asking + exports.jobs.runner.all().iter().filter(|it| it.result().is_none()).count();
        match others {
            _ if others < jobs_that_fit(REOPENED) => Ok(admission),
            0 => Err(too_few_descriptors("a job in this server").into()),
            _ => Err(Failure(
                StatusCode::SERVICE_UNAVAILABLE,
                too_few_descriptors("one more job in this server").or_because(Obstacle::Busy),
            )),
        }
    }

    /// A plan asks for more than a job, so that the connections of the batch that follows it cannot
    /// bring about a refusal of some of its disks.
    pub fn check_plan() -> Reply<()> {
        match jobs_that_fit(REOPENED * 3) {
            0 => Err(too_few_descriptors("a job in this server").into()),
            _ => Ok(()),
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        UNANSWERED.fetch_sub(1, SeqCst);
    }
}
