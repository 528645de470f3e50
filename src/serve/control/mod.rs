//! The control channel: HTTP with JSON on a Unix socket. `docs/openapi.json` describes it.

mod client;
mod disks;
mod job_status;
mod jobs;
mod metrics;
#[cfg(test)]
mod openapi;
mod reply;
mod request;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::routing::{get, post};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;

pub use client::Client;
pub use request::{AtaReply, AtaRequest, JobRequest};

use super::Exports;
use crate::base::Error;
use reply::Failure;

/// Room for the data of a raw command in hexadecimal.
const MAX_BODY: usize = 1 << 20;
const MAX_CONNECTIONS: usize = 256;
/// How long a connection may take over a request's head, or sit idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection past the limit is kept, to be told so.
const REFUSAL_TIME: Duration = Duration::from_millis(500);

fn routes(exports: Arc<Exports>) -> Router {
    Router::new()
        .route("/v1/disks", get(disks::list))
        .route("/v1/disks/{name}", get(disks::show))
        .route("/v1/disks/{name}/erase", post(disks::erase))
        .route("/v1/disks/{name}/verify", post(disks::verify))
        .route("/v1/disks/{name}/release", post(disks::release))
        .route("/v1/disks/{name}/power-cycle", post(disks::power_cycle))
        .route("/v1/disks/{name}/ata", post(disks::ata))
        .route("/v1/jobs/{id}", get(jobs::show).delete(jobs::cancel))
        .route("/v1/jobs/{id}/events", get(jobs::events))
        .route("/v1/jobs/{id}/report", get(jobs::report))
        .route("/v1/jobs/{id}/signature", get(jobs::signature))
        .route("/metrics", get(metrics::show))
        .fallback(async || Failure::not_found("there is no such route", "see docs/control.md"))
        .method_not_allowed_fallback(async || {
            let error = Error::usage("this route does not take that method", "see docs/control.md");
            Failure(StatusCode::METHOD_NOT_ALLOWED, error)
        })
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(exports)
}

pub(super) async fn serve(listener: UnixListener, exports: Arc<Exports>) {
    let (routes, places) = (routes(exports), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept a control connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            tokio::spawn(tokio::time::timeout(REFUSAL_TIME, turn_away(stream)));
            continue;
        };
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            if let Err(error) = connection.await {
                tracing::debug!("control connection ended: {error}");
            }
            drop(place);
        });
    }
}

/// Waits for the request, since a client takes an answer that comes before it for a broken server.
async fn turn_away(mut stream: UnixStream) -> std::io::Result<()> {
    const BUSY: &[u8] = b"HTTP/1.1 503 Busy\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
    let _request_bytes = stream.read(&mut [0; 4096]).await?;
    stream.write_all(BUSY).await
}
