//! Takes HTTP connections, within limits.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Semaphore;

use super::stalls::WriteTimeout;

const MAX_CONNECTIONS: usize = 256;
/// How long a connection may take over a request, sit idle, or leave an answer unread.
pub const STALL_TIME: Duration = Duration::from_secs(10);
/// How long a connection past the limit is kept, to be told so.
const REFUSAL_TIME: Duration = Duration::from_millis(500);

pub async fn serve(mut listener: impl Listener, routes: Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (stream, _) = listener.accept().await;
        let Ok(place) = places.clone().try_acquire_owned() else {
            tokio::spawn(tokio::time::timeout(REFUSAL_TIME, turn_away(stream)));
            continue;
        };
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(STALL_TIME)
            .half_close(true)
            .serve_connection(
                TokioIo::new(WriteTimeout::new(stream, STALL_TIME)),
                TowerToHyperService::new(routes.clone()),
            );
        tokio::spawn(async move {
            if let Err(error) = connection.await {
                tracing::debug!("control connection ended: {error}");
            }
            drop(place);
        });
    }
}

/// Waits for the request, since a client takes an answer that comes before it for a broken server.
async fn turn_away(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<()> {
    const BUSY: &[u8] = b"HTTP/1.1 503 Busy\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
    let _request_bytes = stream.read(&mut [0; 4096]).await?;
    stream.write_all(BUSY).await
}
