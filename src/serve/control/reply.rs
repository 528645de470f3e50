//! Errors as HTTP answers.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::base::{Error, ErrorKind, Result};

pub type Reply<T = Response> = Result<T, Failure>;

pub struct Failure(pub StatusCode, pub Error);

impl Failure {
    pub fn not_found(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self(StatusCode::NOT_FOUND, Error::refused(cause, remedy))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Usage => StatusCode::BAD_REQUEST,
            ErrorKind::Refused => StatusCode::CONFLICT,
            ErrorKind::Failed | ErrorKind::Inconclusive => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(self.1)).into_response()
    }
}

/// Runs work that waits for a drive off the threads that serve clients. It goes on if the caller
/// disconnects.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Reply<T> {
    let ended = |error| {
        Error::inconclusive(format!("the request did not finish: {error}"), "see the server's log")
    };
    Ok(tokio::task::spawn_blocking(work).await.map_err(ended)??)
}
