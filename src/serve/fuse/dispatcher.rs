//! Keeps some of the mount's threads free, so that a hung disk stalls no other.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::serve::Export;

/// The threads that take requests from the kernel.
pub const THREADS: usize = 16;
/// Those of them that never wait for a disk.
const KEPT_FREE: usize = 4;

pub struct Dispatcher {
    runtime: Handle,
    may_wait: Semaphore,
}

impl Dispatcher {
    pub fn new(runtime: Handle) -> Self {
        Self { runtime, may_wait: Semaphore::new(THREADS - KEPT_FREE) }
    }

    /// The right to wait for a disk on this thread, which saves a hand-over.
    pub fn wait_here(&self) -> Option<SemaphorePermit<'_>> {
        self.may_wait.try_acquire().ok()
    }

    /// Runs `work` once the disk has a thread to spare.
    pub fn hand_over(&self, export: &Export, work: impl FnOnce() + Send + 'static) {
        let threads = Arc::clone(&export.threads);
        self.runtime.spawn(async move {
            let _thread = threads.acquire().await;
            let _ = tokio::task::spawn_blocking(work).await;
        });
    }

    /// Runs `work` here if it may, and otherwise hands it over.
    pub fn run(&self, export: &Export, work: impl FnOnce() + Send + 'static) {
        match self.wait_here() {
            Some(_waiting) => work(),
            None => self.hand_over(export, work),
        }
    }
}
