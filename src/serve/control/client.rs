//! A blocking client of the control channel, for the command line.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{AddRequest, AtaReply, AtaRequest, KeyReply, KeyRequest, RemoveRequest};
use crate::base::{Error, Result};
use crate::drive::Disk;
use crate::job::{Event, JobRequest, Proposal, STOPPING_TIME, StoredReport};
use crate::wire::ata::{Command, Registers, Transfer};

const MAX_ANSWER: usize = 8 << 20;
/// How long a busy server is asked again, unless a job depends on it.
const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(100);

/// The server has left a request unanswered after a stop, so nobody waits for it any longer.
static IS_HUNG: AtomicBool = AtomicBool::new(false);

/// One disk of a running server.
pub struct Client {
    socket: PathBuf,
    disk_route: String,
    runtime: tokio::runtime::Runtime,
    /// A job was asked for, so a busy server is waited for until the user stops that.
    has_job: AtomicBool,
    stopping: AtomicBool,
}

#[derive(Deserialize)]
struct Status {
    disk: Disk,
    quarantined: bool,
}

impl Client {
    pub fn new(socket: &Path, disk: &str) -> Result<Self> {
        if disk.is_empty() {
            return Err(Error::usage(
                "the disk's name is empty",
                "give the name that the server gave it",
            ));
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| unreachable(socket, error))?;
        let disk_route = format!("/v1/disks/{}", utf8_percent_encode(disk, NON_ALPHANUMERIC));
        let (has_job, stopping) = Default::default();
        Ok(Self { socket: socket.into(), disk_route, runtime, has_job, stopping })
    }

    /// Has the server open a disk under this name.
    pub fn add(&self, request: &AddRequest) -> Result<Disk> {
        Ok(parse::<Status>(&self.call(Method::PUT, &self.disk_route, encode(request)?)?)?.disk)
    }

    pub fn export_key(&self, request: &KeyRequest) -> Result<KeyReply> {
        self.post("export-key", request)
    }

    pub fn remove(&self, request: &RemoveRequest) -> Result<()> {
        self.call(Method::DELETE, &self.disk_route, encode(request)?).map(drop)
    }

    pub fn disk(&self) -> Result<Disk> {
        self.status().map(|status| status.disk)
    }

    pub fn is_quarantined(&self) -> Result<bool> {
        self.status().map(|status| status.quarantined)
    }

    fn status(&self) -> Result<Status> {
        parse(&self.call(Method::GET, &self.disk_route, Vec::new())?)
    }

    pub fn propose(&self, request: &JobRequest) -> Result<Proposal> {
        self.post("erase", &JobRequest { dry_run: true, ..request.clone() })
    }

    /// Starts `erase` or `verify`, and gives the job's name.
    pub fn start(&self, action: &str, request: &JobRequest) -> Result<String> {
        #[derive(Deserialize)]
        struct Accepted {
            job: String,
        }
        self.has_job.store(true, SeqCst);
        self.post::<Accepted>(action, request).map(|accepted| accepted.job)
    }

    /// Says whether there was a quarantine.
    pub fn release(&self) -> Result<bool> {
        Ok(self.post::<serde_json::Value>("release", &())?["released"] == true)
    }

    pub fn power_cycle(&self) -> Result<()> {
        self.post::<serde_json::Value>("power-cycle", &()).map(drop)
    }

    /// Like [`crate::drive::ata::Drive::execute`], for commands that move one block or none.
    pub fn ata(&self, command: &Command, data: &mut [u8]) -> Result<Registers> {
        let outward = matches!(command.transfer(512), Transfer::ToDrive(_));
        let reply: AtaReply =
            self.post("ata", &AtaRequest::new(command, if outward { data } else { &[] }))?;
        if !reply.data.is_empty() {
            hex::decode_to_slice(&reply.data, data).map_err(lost)?;
        }
        Ok(Registers {
            status: reply.status,
            error: reply.error,
            count: reply.count,
            lba: reply.lba,
        })
    }

    /// From now on a busy server is not asked again.
    pub fn stop_waiting(&self) {
        self.stopping.store(true, SeqCst);
    }

    pub fn cancel(&self, job: &str) -> Result<()> {
        self.stop_waiting();
        self.call(Method::DELETE, &format!("/v1/jobs/{job}"), Vec::new()).map(drop)
    }

    /// Hands over the job's events until it ends, then gives its report.
    pub fn follow(&self, job: &str, on_event: impl Fn(Event)) -> Result<StoredReport> {
        // From here on the disk may have changed, so no failure to reach the server is a refusal.
        let followed = self.unless_hung(false, async {
            let route = format!("/v1/jobs/{job}/events");
            let mut body = self
                .open(Method::GET, &route, Vec::new())
                .await
                .map_err(|error| lost(error.cause()))?;
            let mut pending = Vec::new();
            while let Some(frame) = body.frame().await {
                pending.extend(frame.map_err(lost)?.into_data().unwrap_or_default());
                while let Some(end) = pending.iter().position(|&byte| byte == b'\n') {
                    let line: Vec<_> = pending.drain(..=end).collect();
                    match (serde_json::from_slice(&line), serde_json::from_slice::<Error>(&line)) {
                        (Ok(event), _) => on_event(event),
                        (_, Ok(refusal)) => return Err(refusal),
                        _ => {}
                    }
                }
            }
            Ok(())
        });
        followed?;
        let bytes = self
            .call(Method::GET, &format!("/v1/jobs/{job}/report"), Vec::new())
            .map_err(|error| lost(error.cause()))?;
        let signature = self.call(Method::GET, &format!("/v1/jobs/{job}/signature"), Vec::new());
        let signature = signature.ok().and_then(|text| String::from_utf8(text.into()).ok());
        Ok(StoredReport { report: parse(&bytes)?, bytes: bytes.into(), signature, path: None })
    }

    fn post<T: DeserializeOwned>(&self, action: &str, body: &impl Serialize) -> Result<T> {
        parse(&self.call(Method::POST, &format!("{}/{action}", self.disk_route), encode(body)?)?)
    }

    fn call(&self, method: Method, route: &str, body: Vec<u8>) -> Result<Bytes> {
        self.unless_hung(true, async { collect(self.open(method, route, body).await?).await })
    }

    /// Runs `request`. If it `is_brief`, the server gets little time for it once there is a stop.
    fn unless_hung<T>(
        &self,
        is_brief: bool,
        request: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let watch = async {
            let mut waited = Duration::ZERO;
            while !IS_HUNG.fetch_or(waited > STOPPING_TIME, SeqCst) {
                tokio::time::sleep(PAUSE).await;
                waited += PAUSE * u32::from(is_brief && self.stopping.load(SeqCst));
            }
        };
        self.runtime.block_on(async {
            tokio::select! {
                answer = request => answer,
                () = watch => Err(lost("it does not answer")),
            }
        })
    }

    /// Sends a request, and gives the body of a successful answer.
    async fn open(&self, method: Method, route: &str, body: Vec<u8>) -> Result<Incoming> {
        let (body, began) = (Bytes::from(body), Instant::now());
        let waits = || {
            !self.stopping.load(SeqCst) && (self.has_job.load(SeqCst) || began.elapsed() < PATIENCE)
        };
        loop {
            let response = self.send(method.clone(), route, body.clone()).await?;
            let status = response.status();
            if status.is_success() {
                return Ok(response.into_body());
            }
            let answer = collect(response.into_body()).await?;
            // A busy server has done nothing, so asking again does nothing twice.
            if status == StatusCode::SERVICE_UNAVAILABLE && waits() {
                tokio::time::sleep(PAUSE).await;
                if waits() {
                    continue;
                }
            }
            let unexplained = |_| unreachable(&self.socket, status);
            return Err(serde_json::from_slice(&answer).unwrap_or_else(unexplained));
        }
    }

    async fn send(&self, method: Method, route: &str, body: Bytes) -> Result<Response<Incoming>> {
        let stream = tokio::net::UnixStream::connect(&self.socket)
            .await
            .map_err(|error| unreachable(&self.socket, error))?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(lost)?;
        tokio::spawn(connection);
        let request = Request::builder().method(method).uri(route).header("host", "localhost");
        sender.send_request(request.body(Full::new(body)).map_err(lost)?).await.map_err(|error| {
            // Nothing was asked of a socket that speaks another protocol.
            if error.is_parse() {
                unreachable(&self.socket, "it is no control socket")
            } else {
                lost(error)
            }
        })
    }
}

async fn collect(body: Incoming) -> Result<Bytes> {
    Ok(Limited::new(body, MAX_ANSWER).collect().await.map_err(lost)?.to_bytes())
}

fn encode(body: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(body)
        .map_err(|error| Error::usage(error.to_string(), "use UTF-8 in every option"))
}

fn parse<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    serde_json::from_slice(answer).map_err(lost)
}

fn unreachable(socket: &Path, cause: impl Display) -> Error {
    let remedy =
        "check that `nullproof serve --control` is running with this path, as the same user";
    Error::refused(format!("cannot use the server at {}: {cause}", socket.display()), remedy)
}

fn lost(cause: impl Display) -> Error {
    let remedy = "a job that had started goes on while the server runs; see `nullproof history`";
    Error::inconclusive(format!("lost contact with the server: {cause}"), remedy)
}
