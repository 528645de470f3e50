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
use tokio::sync::watch;

use super::reply::{Failure, Reply};
use crate::base::Error;
use crate::job::{Event, Filed};
use crate::serve::Exports;
use crate::serve::jobs::{JobHandle, Progress};

/// Progress is sent no more often than this.
const PACE: Duration = Duration::from_millis(50);

type Server = State<Arc<Exports>>;

pub async fn show(State(exports): Server, Path(id): Path<String>) -> Reply {
    Ok(Json(find(&exports, &id)?.status()).into_response())
}

pub async fn cancel(State(exports): Server, Path(id): Path<String>) -> Reply {
    let job = find(&exports, &id)?;
    job.cancel()?;
    Ok((StatusCode::ACCEPTED, Json(job.status())).into_response())
}

pub async fn report(State(exports): Server, Path(id): Path<String>) -> Reply {
    Ok(([(CONTENT_TYPE, "application/json")], filed(&exports, &id)?.bytes.clone()).into_response())
}

pub async fn signature(State(exports): Server, Path(id): Path<String>) -> Reply<String> {
    let unsigned = || crate::base::Error::failed("the report is not signed", "see its reasons");
    Ok(filed(&exports, &id)?.signature.clone().ok_or_else(unsigned)?)
}

pub async fn events(State(exports): Server, Path(id): Path<String>) -> Reply {
    let job = find(&exports, &id)?;
    let follower = Follower { updates: job.progress.subscribe(), job, steps_sent: 0 };
    let lines = futures_util::stream::unfold((Some(follower), true), async |(follower, first)| {
        let mut follower = follower?;
        if !first {
            tokio::time::sleep(PACE).await;
            follower.updates.changed().await.ok()?;
        }
        let (lines, ended) = follower.news();
        Some((Ok::<_, Infallible>(lines), ((!ended).then_some(follower), false)))
    });
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}

/// Gives one reader every step from the job's start, the newest progress, and the end.
struct Follower {
    job: Arc<JobHandle>,
    updates: watch::Receiver<Progress>,
    steps_sent: usize,
}

impl Follower {
    fn news(&mut self) -> (String, bool) {
        self.updates.mark_unchanged();
        // In this order, a job seen to have ended has no step still to come.
        let ended = self.job.outcome().is_some();
        let progress = self.updates.borrow().clone();
        let steps = progress.steps[self.steps_sent..].iter().map(|&step| Event::Step { step });
        let mut events: Vec<Value> =
            steps.chain(progress.latest).map(|event| json!(event)).collect();
        self.steps_sent = progress.steps.len();
        if ended {
            let status = self.job.status();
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

fn filed(exports: &Exports, id: &str) -> Reply<Arc<Filed>> {
    let running = || Error::refused("the job is still running", "follow its events until they end");
    Ok(find(exports, id)?.outcome().ok_or_else(running)?.clone()?)
}
