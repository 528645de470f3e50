//! Works on pieces in parallel and hands the results over in order.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::LazyLock;

use parking_lot::{Condvar, Mutex};

use super::Plan;
use super::plan::PIECE;
use crate::sys::AlignedBuffer;

/// Results that may wait for a slow earlier piece. This bounds memory.
const WINDOW: usize = 128;

/// Each worker has one read in flight or hashes one piece. One for each core hashes, and the
/// rest keep the disk's queue full meanwhile.
static WORKERS: LazyLock<u64> = LazyLock::new(|| {
    (std::thread::available_parallelism().map_or(1, NonZero::get) as u64 + 14).min(32)
});

struct Queue<I, R, C> {
    items: I,
    taken: usize,
    consumed: usize,
    waiting: BTreeMap<usize, R>,
    consume: C,
    stopped: bool,
}

/// Runs `work` on each item with a buffer of [`PIECE`] bytes. Items start in order, so that a
/// spinning disk does not seek. `consume` stops the run by returning `false`.
pub fn run<T, R: Send>(
    plan: &Plan,
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(&mut [u8], T) -> R + Sync,
    consume: impl FnMut(R) -> bool + Send,
) {
    let queue = Queue {
        items: items.fuse(),
        taken: 0,
        consumed: 0,
        waiting: BTreeMap::new(),
        consume,
        stopped: false,
    };
    let (queue, room) = (Mutex::new(queue), Condvar::new());
    let worker = |buffer: &mut [u8]| {
        let mut guard = queue.lock();
        loop {
            room.wait_while(&mut guard, |queue| {
                !queue.stopped && queue.taken - queue.consumed >= WINDOW
            });
            let Some(item) = (!guard.stopped).then(|| guard.items.next()).flatten() else { return };
            let index = guard.taken;
            guard.taken += 1;
            let result = parking_lot::MutexGuard::unlocked(&mut guard, || work(buffer, item));
            let queue = &mut *guard;
            queue.waiting.insert(index, result);
            while !queue.stopped
                && let Some(next) = queue.waiting.remove(&queue.consumed)
            {
                queue.consumed += 1;
                queue.stopped = !(queue.consume)(next);
            }
            room.notify_all();
        }
    };
    let workers = WORKERS.min(plan.geometry.bytes / PIECE / 4).max(1) as usize;
    let piece = plan.geometry.bytes.clamp(1, PIECE) as usize;
    let mut memory = AlignedBuffer::contiguous(workers * piece);
    let (own, others) = memory.split_at_mut(piece);
    std::thread::scope(|scope| {
        for buffer in others.chunks_mut(piece) {
            // With fewer threads than asked for, the rest do the work.
            let _ = std::thread::Builder::new().spawn_scoped(scope, || worker(buffer));
        }
        worker(own);
    });
}
