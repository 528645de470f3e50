//! The control channel: HTTP with JSON on a Unix socket. `docs/openapi.json` describes it.

mod about;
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
mod stalls;

pub use client::Client;
pub(super) use http::serve;
pub(super) use jobs::let_followers_finish;
pub use request::{AddRequest, AtaReply, AtaRequest, KeyReply, KeyRequest, RemoveRequest};
pub(super) use routes::{metrics_only, routes};
