//! Work on further threads, which also gets done where none can be started.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

/// The result of `work` for each item, in their order. The processors share the items.
pub fn map<T: Sync, U: Send>(items: &[T], work: impl Fn(&T) -> U + Sync) -> Vec<U> {
    let processors = std::thread::available_parallelism().map_or(1, usize::from);
    map_in_shares(items, items.len().div_ceil(processors).max(1), work)
}

/// [`map`] for work that mostly waits: each item has a thread.
pub fn map_at_once<T: Sync, U: Send>(items: &[T], work: impl Fn(&T) -> U + Sync) -> Vec<U> {
    map_in_shares(items, 1, work)
}

fn map_in_shares<T: Sync, U: Send>(
    items: &[T],
    share: usize,
    work: impl Fn(&T) -> U + Sync,
) -> Vec<U> {
    let each = |share: &[T]| share.iter().map(&work).collect::<Vec<_>>();
    std::thread::scope(|scope| {
        let start =
            |share| (share, std::thread::Builder::new().spawn_scoped(scope, move || each(share)));
        let mut all = Vec::new();
        for (share, worker) in items.chunks(share).map(start).collect::<Vec<_>>() {
            let done = worker.ok().and_then(|worker| worker.join().ok());
            all.extend(done.unwrap_or_else(|| each(share)));
        }
        all
    })
}

/// Runs `work`, and meanwhile tells `tick` the time that has passed, after each `interval`. Without
/// a thread there are no ticks.
pub fn while_ticking<T>(
    interval: impl Fn() -> Duration + Send,
    mut tick: impl FnMut(Duration) + Send,
    work: impl FnOnce() -> T,
) -> T {
    let (working, finished) = mpsc::channel::<()>();
    let started = Instant::now();
    std::thread::scope(|scope| {
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            while finished.recv_timeout(interval()) == Err(RecvTimeoutError::Timeout) {
                tick(started.elapsed());
            }
        });
        let result = work();
        drop(working);
        result
    })
}
