//! Writes long runs in large pieces, several at a time.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::blocks::{PIECE_BYTES, Progress, pieces};
use super::raw::allocation::Runs;
use crate::sys::AlignedBuffer;

/// What an overwrite writes.
#[derive(Clone, Copy)]
pub enum Contents<'a> {
    /// True holes are skipped and stay holes.
    Zeros,
    /// Fills a buffer with the bytes for the given offset.
    Generated(&'a (dyn Fn(u64, &mut [u8]) + Sync)),
}

/// What the host has physically written in an erase.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Overwritten {
    pub bytes: u64,
    /// Ascending byte ranges that could not be written.
    pub unwritable: Vec<Range<u64>>,
}

/// Adds up overwrites, also those that are stopped or run on another thread.
#[derive(Default)]
pub struct OverwriteLog(Mutex<Overwritten>);

impl OverwriteLog {
    pub fn clear(&self) {
        *self.0.lock() = Overwritten::default();
    }

    pub fn wrote(&self, bytes: u64) {
        self.0.lock().bytes += bytes;
    }

    pub fn read(&self) -> Overwritten {
        self.0.lock().clone()
    }
}

/// One pass of writes.
pub struct Overwrite<'a> {
    pub contents: Contents<'a>,
    /// The sum of the runs' lengths.
    pub total: u64,
    pub in_flight: u64,
    pub progress: Progress<'a>,
    pub write: &'a (dyn Fn(&[u8], u64) -> io::Result<()> + Sync),
    pub log: &'a OverwriteLog,
}

impl Overwrite<'_> {
    pub fn run_over(&self, range: Range<u64>) -> io::Result<()> {
        self.run(Box::new(std::iter::once(Ok(range))))
    }

    /// Starts the writes in ascending order, so that a spinning disk does not seek.
    pub fn run(&self, runs: Runs<'_>) -> io::Result<()> {
        self.report(0)?;
        let queue = Mutex::new(runs.flat_map(|run| {
            let (run, error) = run.map_or_else(|error| (0..0, Some(error)), |run| (run, None));
            pieces(run, PIECE_BYTES).map(Ok).chain(error.map(Err))
        }));
        let (done, failed) = (Mutex::new(0), AtomicBool::new(false));
        let next = || if failed.load(Relaxed) { None } else { queue.lock().next() };
        let work = || self.work(&next, &done).inspect_err(|_| failed.store(true, Relaxed));
        std::thread::scope(|scope| {
            let wanted = self.in_flight.min(self.total.div_ceil(PIECE_BYTES));
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
            let helpers: Vec<_> = (1..wanted).filter_map(spawn).collect();
            helpers.into_iter().fold(work(), |result, helper| {
                result.and(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            })
        })
    }

    fn work(
        &self,
        next: &dyn Fn() -> Option<io::Result<Range<u64>>>,
        done: &Mutex<u64>,
    ) -> io::Result<()> {
        let mut buffer = AlignedBuffer::new(PIECE_BYTES as usize);
        while let Some(piece) = next().transpose()? {
            let data = &mut buffer[..(piece.end - piece.start) as usize];
            if let Contents::Generated(generate) = self.contents {
                generate(piece.start, data);
            }
            (self.write)(data, piece.start)?;
            self.log.wrote(data.len() as u64);
            let mut done = done.lock();
            *done += data.len() as u64;
            self.report(*done)?;
        }
        Ok(())
    }

    fn report(&self, done: u64) -> io::Result<()> {
        let go_on = (self.progress)(done.min(self.total), self.total);
        if go_on { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    }
}
