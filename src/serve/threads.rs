//! Lets a runtime go on when the system gives it no more threads.

use std::time::Duration;

/// Well within the 10 s for which tokio keeps an idle thread.
const PAUSE: Duration = Duration::from_secs(4);

/// Never ends. With one thread at hand, tokio queues blocking work for which it can start no other.
/// With none, it would panic.
pub async fn keep_one_ready() {
    loop {
        drop(tokio::task::spawn_blocking(|| ()));
        tokio::time::sleep(PAUSE).await;
    }
}
