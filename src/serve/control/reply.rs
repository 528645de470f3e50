//! Errors as HTTP answers.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::base::{Error, ErrorKind, Obstacle, Result};

pub type Reply<T = Response> = Result<T, Failure>;

pub struct Failure(pub StatusCode, pub Error);

impl Failure {
    pub fn not_found(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self(StatusCode::NOT_FOUND, Error::refused(cause, remedy).because(Obstacle::NotFound))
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
        (self.0, Json(self.1.or_because(Obstacle::Other))).into_response()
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
    let (done, result) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().spawn(move || drop(done.send(work()))).map_err(|error| {
        let cause = format!("the server cannot start a thread: {error}");
        Error::refused(cause, "raise its limit on threads, or try again later")
            .because(Obstacle::Busy)
    })?;
    Ok(result.await.map_err(ended)??)
}
