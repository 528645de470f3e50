//! The routes that tell of the server itself.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;

use super::reply::{Reply, blocking};
use crate::report::Tool;
use crate::serve::Exports;

pub async fn signers(State(exports): State<Arc<Exports>>) -> Reply<String> {
    blocking(move || Ok(exports.policy().reports.signer()? + "\n")).await
}

pub async fn version() -> Json<Tool> {
    Json(Tool::this())
}
