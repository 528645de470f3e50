//! The routes under `/v1/jobs`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::job_status::JobStatus;
use super::reply::{Failure, Reply};
use crate::base::Error;
use crate::job::JobHandle;
use crate::job::{Event, StoredReport};
use crate::serve::Exports;

/// Progress is sent no more often than this.
const PACE: Duration = Duration::from_millis(50);

type Server = State<Arc<Exports>>;

pub async fn list(State(exports): Server) -> Reply {
    let jobs = exports.jobs.all();
    Ok(Json(jobs.iter().map(|job| JobStatus::of(job)).collect::<Vec<_>>()).into_response())
}

pub async fn show(State(exports): Server, Path(id): Path<String>) -> Reply {
    Ok(Json(JobStatus::of(&*find(&exports, &id)?)).into_response())
}

pub async fn cancel(State(exports): Server, Path(id): Path<String>) -> Reply {
    let job = find(&exports, &id)?;
    job.cancel()?;
    Ok((StatusCode::ACCEPTED, Json(JobStatus::of(&job))).into_response())
}

pub async fn report(State(exports): Server, Path(id): Path<String>) -> Reply {
    Ok(([(CONTENT_TYPE, "application/json")], stored(&exports, &id)?.bytes.clone()).into_response())
}

pub async fn signature(State(exports): Server, Path(id): Path<String>) -> Reply<String> {
    let unsigned = || crate::base::Error::failed("the report is not signed", "see its reasons");
    Ok(stored(&exports, &id)?.signature.clone().ok_or_else(unsigned)?)
}

pub async fn events(State(exports): Server, Path(id): Path<String>) -> Reply {
    let job = find(&exports, &id)?;
    let follower = Follower { job, steps_sent: 0, latest_sent: None };
    let lines = futures_util::stream::unfold((Some(follower), true), async |(follower, first)| {
        let mut follower = follower?;
        if !first {
            tokio::time::sleep(PACE).await;
        }
        let (lines, ended) = loop {
            match follower.news() {
                (lines, false) if lines.is_empty() => tokio::time::sleep(PACE).await,
                news => break news,
            }
        };
        Some((Ok::<_, Infallible>(lines), ((!ended).then_some(follower), false)))
    });
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}

/// Gives one reader every step from the job's start, the newest progress, and the end.
struct Follower {
    job: Arc<JobHandle>,
    steps_sent: usize,
    latest_sent: Option<Event>,
}

impl Follower {
    fn news(&mut self) -> (String, bool) {
        // In this order, a job seen to have ended has no step still to come.
        let ended = self.job.result().is_some();
        let progress = self.job.progress();
        let steps = progress.steps[self.steps_sent..].iter().map(|&step| Event::Step { step });
        let is_new = (self.steps_sent, self.latest_sent) != (progress.steps.len(), progress.latest);
        let mut events: Vec<Value> =
            steps.chain(progress.latest.filter(|_| is_new)).map(|event| json!(event)).collect();
        (self.steps_sent, self.latest_sent) = (progress.steps.len(), progress.latest);
        if ended {
            let status = JobStatus::of(&self.job);
            let mut last = json!(status);
            last["event"] = status.state.into();
            events.push(last);
        }
        (events.iter().map(|event| format!("{event}\n")).collect(), ended)
    }
}

fn find(exports: &Exports, id: &str) -> Reply<Arc<JobHandle>> {
    let remedy = "the reports of older jobs are in the server's state folder";
    exports
        .jobs
        .find(id)
        .ok_or_else(|| Failure::not_found(format!("there is no job {id:?}"), remedy))
}

fn stored(exports: &Exports, id: &str) -> Reply<Arc<StoredReport>> {
    let running = || Error::refused("the job is still running", "follow its events until they end");
    Ok(find(exports, id)?.result().ok_or_else(running)?.clone()?)
}
