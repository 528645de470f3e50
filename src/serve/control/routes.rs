//! Which handler answers which request.

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::routing::{get, post};

use super::reply::Failure;
use super::request::MAX_BODY;
use super::{about, disks, jobs, metrics};
use crate::base::Error;
use crate::serve::Exports;

pub fn routes(exports: Arc<Exports>) -> Router {
    Router::new()
        .route("/v1/disks", get(disks::list))
        .route("/v1/disks/{name}", get(disks::show).put(disks::add).delete(disks::remove))
        .route("/v1/disks/{name}/erase", post(disks::erase))
        .route("/v1/disks/{name}/verify", post(disks::verify))
        .route("/v1/disks/{name}/release", post(disks::release))
        .route("/v1/disks/{name}/power-cycle", post(disks::power_cycle))
        .route("/v1/disks/{name}/ata", post(disks::ata))
        .route("/v1/disks/{name}/export-key", post(disks::export_key))
        .route("/v1/missing", get(disks::missing))
        .route("/v1/jobs", get(jobs::list))
        .route("/v1/jobs/{id}", get(jobs::show).delete(jobs::cancel))
        .route("/v1/jobs/{id}/events", get(jobs::events))
        .route("/v1/jobs/{id}/report", get(jobs::report))
        .route("/v1/jobs/{id}/signature", get(jobs::signature))
        .route("/v1/jobs/{id}/certificate", get(jobs::certificate))
        .route("/v1/signers", get(about::signers))
        .route("/v1/version", get(about::version))
        .route("/metrics", get(metrics::show))
        .fallback(async || {
            Failure::not_found("there is no such route", "see docs/reference/control.md")
        })
        .method_not_allowed_fallback(async || {
            let error = Error::usage(
                "this route does not take that method",
                "see docs/reference/control.md",
            );
            Failure(StatusCode::METHOD_NOT_ALLOWED, error)
        })
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(exports)
}

/// For an address that others can reach: nothing here changes anything.
pub fn metrics_only(exports: Arc<Exports>) -> Router {
    Router::new()
        .route("/metrics", get(metrics::show))
        .fallback(async || Failure::not_found("this address serves metrics alone", "get /metrics"))
        .with_state(exports)
}
