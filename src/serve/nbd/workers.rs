//! The threads that serve connections. Each has a runtime of its own, so a connection stays on one
//! thread and no request waits for a hand-over between two.

use std::io;
use std::num::NonZero;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::serve::threads::keep_one_ready;

const MAX_LANES: usize = 16;
/// Tasks that run between two looks at the sockets. Few, so that a lingering one finds news soon.
const EVENT_INTERVAL: u32 = 4;

/// Dropping them ends their tasks.
pub struct Workers(Vec<Worker>);

struct Worker {
    /// Every task that counts as load holds a reference.
    handle: Arc<Handle>,
    _stop: oneshot::Sender<()>,
}

impl Workers {
    /// `waiting_threads` is how many requests of one worker may wait for storage at once.
    pub fn start(waiting_threads: usize) -> io::Result<Self> {
        let count = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_LANES);

        let worker = |_| {
            let runtime = Builder::new_current_thread()
                .thread_name("nbd-storage")
                .max_blocking_threads(waiting_threads)
                .event_interval(EVENT_INTERVAL)
                .enable_all()
                .build()?;
            let (handle, (_stop, stopped)) =
                (Arc::new(runtime.handle().clone()), oneshot::channel());
            std::thread::Builder::new().name("nbd".into()).spawn(move || {
                runtime.spawn(keep_one_ready());
                let _ = runtime.block_on(stopped);
                runtime.shutdown_background();
            })?;
            Ok(Worker { handle, _stop })
        };
        (0..count).map(worker).collect::<io::Result<_>>().map(Self)
    }

    /// What tasks need to reach the workers, without keeping them alive.
    pub fn dispatcher(&self) -> Dispatcher {
        Dispatcher(self.0.iter().map(|worker| worker.handle.clone()).collect())
    }

    /// The worker for listening.
    pub fn first(&self) -> &Handle {
        &self.0[0].handle
    }
}

pub struct Dispatcher(Vec<Arc<Handle>>);

impl Dispatcher {
    /// Runs `task` on the worker that has the fewest.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let Some(worker) = self.0.iter().min_by_key(|worker| Arc::strong_count(worker)) else {
            return;
        };
        let load = worker.clone();
        worker.spawn(async move {
            task.await;
            drop(load);
        });
    }
}
