//! The control channel: HTTP with JSON on a Unix socket. `docs/openapi.json` describes it.

mod admission;
mod client;
mod disks;
mod http;
mod job_status;
mod jobs;
mod metrics;
#[cfg(test)]
mod openapi;
mod reply;
mod request;
mod routes;

pub use client::Client;
pub(super) use http::serve;
pub use request::{AddRequest, AtaReply, AtaRequest, RemoveRequest};
pub(super) use routes::{metrics_only, routes};
