//! Works on pieces in parallel and hands the results over in order.

use std::collections::BTreeMap;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::sys::AlignedBuffer;

/// Results that may wait for a slow earlier piece. This bounds memory.
const WINDOW: usize = 128;

#[derive(Clone, Copy)]
pub struct Pipeline {
    /// Each has one transfer in flight, or works on one piece.
    pub workers: usize,
    pub buffer_bytes: usize,
    /// Transfers take turns, so that a spinning disk gets one ascending stream.
    pub one_stream: bool,
    /// Each result is consumed with the buffer that it was made in. Otherwise it comes with any.
    pub keeps_buffers: bool,
    /// Most transfers use all of their buffer. Otherwise it takes memory only as far as it is used.
    pub fills_buffers: bool,
}

struct Queue<I, R, C> {
    items: I,
    taken: usize,
    consumed: usize,
    waiting: BTreeMap<usize, R>,
    consume: C,
    stopped: bool,
}

impl Pipeline {
    pub fn new(workers: usize, buffer_bytes: usize) -> Self {
        Self { workers, buffer_bytes, one_stream: false, keeps_buffers: false, fills_buffers: true }
    }

    /// Runs `transfer` and then `work` on each item. `consume` gets the results in order, and
    /// stops the run by returning `false`. No item starts while it runs.
    pub fn run<T, U, R: Send>(
        self,
        items: impl Iterator<Item = T> + Send,
        transfer: impl Fn(&mut [u8], T) -> U + Sync,
        work: impl Fn(&mut [u8], U) -> R + Sync,
        consume: impl FnMut(&mut [u8], R) -> bool + Send,
    ) {
        let (items, waiting) = (items.fuse(), BTreeMap::new());
        let queue =
            Mutex::new(Queue { items, taken: 0, consumed: 0, waiting, consume, stopped: false });
        let (turn, room) = (Mutex::new(()), Condvar::new());
        let worker = |buffer: &mut [u8]| loop {
            let my_turn = self.one_stream.then(|| turn.lock());
            let mut guard = queue.lock();
            room.wait_while(&mut guard, |queue| {
                !queue.stopped && queue.taken - queue.consumed >= WINDOW
            });
            let Some(item) = (!guard.stopped).then(|| guard.items.next()).flatten() else { return };
            let index = guard.taken;
            guard.taken += 1;
            let result = MutexGuard::unlocked(&mut guard, || {
                let transferred = transfer(buffer, item);
                drop(my_turn);
                work(buffer, transferred)
            });
            room.wait_while(&mut guard, |queue| {
                self.keeps_buffers && !queue.stopped && queue.consumed < index
            });
            let queue = &mut *guard;
            queue.waiting.insert(index, result);
            while !queue.stopped
                && let Some(next) = queue.waiting.remove(&queue.consumed)
            {
                queue.consumed += 1;
                queue.stopped = !(queue.consume)(buffer, next);
            }
            room.notify_all();
        };
        let size = self.buffer_bytes.max(1).next_multiple_of(AlignedBuffer::ALIGNMENT);
        let allocate =
            if self.fills_buffers { AlignedBuffer::contiguous } else { AlignedBuffer::new };
        let mut memory = allocate(self.workers.max(1) * size);
        let (own, others) = memory.split_at_mut(size);
        std::thread::scope(|scope| {
            for buffer in others.chunks_mut(size) {
                // With fewer threads than asked for, the rest do the work.
                let _ = std::thread::Builder::new().spawn_scoped(scope, || worker(buffer));
            }
            worker(own);
        });
    }
}
