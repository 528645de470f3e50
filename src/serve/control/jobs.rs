//! The routes under `/v1/jobs`.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::job_status::{JobStatus, interrupted};
use super::reply::{Failure, Reply, blocking};
use crate::base::{Error, Obstacle};
use crate::job::{Event, JobHandle, StoredReport};
use crate::report::Signed;
use crate::report::render::Rendering;
use crate::serve::Exports;
use crate::serve::export::PastJob;

/// Progress is sent no more often than this.
const PACE: Duration = Duration::from_millis(50);
/// How long a stopping server waits for its followers, and then for them to fetch their reports.
const FOLLOWERS_TIME: Duration = Duration::from_secs(2);
const FETCHING_TIME: Duration = Duration::from_millis(500);
const NDJSON: &str = "application/x-ndjson";

static FOLLOWERS: AtomicUsize = AtomicUsize::new(0);
static LAST_FOLLOWED: Mutex<Option<Instant>> = Mutex::new(None);

type Server = State<Arc<Exports>>;

enum Found {
    Live(Arc<JobHandle>),
    Past(PastJob),
}

impl Found {
    fn status(&self) -> JobStatus {
        match self {
            Self::Live(job) => JobStatus::of(job),
            Self::Past(job) => JobStatus::of_past(job),
        }
    }

    /// The line that ends its events.
    fn last_event(&self) -> Value {
        let status = self.status();
        let mut last = json!(status);
        last["event"] = status.state.into();
        last
    }
}

pub async fn list(State(exports): Server) -> Reply<Json<Vec<JobStatus>>> {
    blocking(move || {
        let (earlier, live) = (exports.jobs.earlier(), exports.jobs.runner.all());
        let live = live.iter().map(|job| JobStatus::of(job));
        Ok(Json(earlier.iter().map(JobStatus::of_past).chain(live).collect()))
    })
    .await
}

pub async fn show(State(exports): Server, Path(id): Path<String>) -> Reply<Json<JobStatus>> {
    Ok(Json(find(exports, id).await?.status()))
}

pub async fn cancel(State(exports): Server, Path(id): Path<String>) -> Reply {
    let Found::Live(job) = find(exports, id).await? else {
        return Err(Error::refused("the job has already ended", "read its report").into());
    };
    job.cancel()?;
    Ok((StatusCode::ACCEPTED, Json(JobStatus::of(&job))).into_response())
}

pub async fn report(State(exports): Server, Path(id): Path<String>) -> Reply {
    let bytes = stored(exports, id).await?.bytes.clone();
    Ok(([(CONTENT_TYPE, "application/json")], bytes).into_response())
}

pub async fn signature(State(exports): Server, Path(id): Path<String>) -> Reply<String> {
    Ok(stored(exports, id).await?.signature.clone().ok_or_else(unsigned)?)
}

pub async fn certificate(State(exports): Server, Path(id): Path<String>) -> Reply {
    let stationery = exports.policy().reports.stationery.clone();
    let stored = stored(exports, id).await?;
    let pdf = blocking(move || {
        Rendering::check_available()?;
        let signature = stored.signature.clone().ok_or_else(unsigned)?;
        let mut signed = Signed::verified(stored.bytes.clone(), signature)?;
        let on_file = stored.path.as_deref().and_then(|path| Signed::read(path).ok());
        signed.token = on_file.filter(|it| it.bytes() == signed.bytes()).and_then(|it| it.token);
        let failed = |error| Error::failed(format!("cannot draw it: {error}"), "fetch the report");
        Rendering::pdf_for(&signed, &stationery).map_err(failed)
    });
    Ok(([(CONTENT_TYPE, "application/pdf")], pdf.await?).into_response())
}

pub async fn events(State(exports): Server, Path(id): Path<String>) -> Reply {
    let job = match find(exports, id).await? {
        Found::Live(job) => job,
        past => {
            return Ok(
                ([(CONTENT_TYPE, NDJSON)], format!("{}\n", past.last_event())).into_response()
            );
        }
    };
    FOLLOWERS.fetch_add(1, SeqCst);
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
    Ok(([(CONTENT_TYPE, NDJSON)], Body::from_stream(lines)).into_response())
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
        events.extend(ended.then(|| Found::Live(self.job.clone()).last_event()));
        (events.iter().map(|event| format!("{event}\n")).collect(), ended)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        *LAST_FOLLOWED.lock() = Some(Instant::now());
        FOLLOWERS.fetch_sub(1, SeqCst);
    }
}

/// For a server whose jobs have all ended: lets each stream reach its verdict.
pub fn let_followers_finish() {
    let began = Instant::now();
    while FOLLOWERS.load(SeqCst) > 0 && began.elapsed() < FOLLOWERS_TIME {
        std::thread::sleep(PACE / 5);
    }
    let since = LAST_FOLLOWED.lock().map_or(FETCHING_TIME, |last| last.elapsed());
    std::thread::sleep(FETCHING_TIME.saturating_sub(since));
}

async fn find(exports: Arc<Exports>, id: String) -> Reply<Found> {
    if let Some(job) = exports.jobs.runner.find(&id) {
        return Ok(Found::Live(job));
    }
    let unknown = Failure::not_found(format!("there is no job {id:?}"), "see `nullproof history`");
    let unreadable =
        |error| Error::failed(format!("cannot read the job: {error}"), "check the state folder");
    let past = blocking(move || exports.jobs.past(&id).map_err(unreadable)).await?;
    past.map(Found::Past).ok_or(unknown)
}

async fn stored(exports: Arc<Exports>, id: String) -> Reply<Arc<StoredReport>> {
    let running = Error::refused("the job is still running", "follow its events until they end");
    let path = match find(exports, id).await? {
        Found::Live(job) => {
            return Ok(job.result().ok_or(running.because(Obstacle::Busy))?.clone()?);
        }
        Found::Past(job) => {
            job.ending.ok_or_else(|| Failure(StatusCode::CONFLICT, interrupted()))?.0
        }
    };
    blocking(move || {
        let signed = Signed::read(&path)?;
        let (bytes, signature) = (signed.bytes().into(), Some(signed.signature().into()));
        Ok(Arc::new(StoredReport { report: signed.report, bytes, signature, path: Some(path) }))
    })
    .await
}

fn unsigned() -> Error {
    Error::failed("the report is not signed", "see its reasons")
}
