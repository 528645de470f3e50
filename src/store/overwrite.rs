//! Writes long runs in large pieces, several at a time, and around bad sectors.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::blocks::{PIECE_BYTES, Progress, pieces};
use super::pipeline::Pipeline;
use super::raw::allocation::Runs;
use super::rescue::{self, Budget, Caution, FirstTry, Rescue, Transfer};
use crate::base::{IoFault, units};
use crate::sys::AlignedBuffer;

const PACE: Duration = Duration::from_millis(10);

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
    /// Byte ranges that could not be written.
    pub unwritable: Vec<Range<u64>>,
}

/// Adds up overwrites, also those that are stopped or run on another thread.
#[derive(Default)]
pub struct OverwriteLog {
    written: Mutex<Overwritten>,
    /// The most bytes a second that are written; 0 for no limit.
    rate: AtomicU64,
}

impl OverwriteLog {
    pub fn clear(&self) {
        *self.written.lock() = Overwritten::default();
    }

    /// Paces overwrites where they happen, which under an emulated drive is out of a job's reach.
    pub fn limit_rate(&self, rate: Option<u64>) {
        self.rate.store(rate.unwrap_or(0), Relaxed);
    }

    pub fn wrote(&self, bytes: u64) {
        self.written.lock().bytes += bytes;
    }

    pub fn read(&self) -> Overwritten {
        self.written.lock().clone()
    }
}

/// One pass of writes. It finishes the disk whatever sectors are bad, and fails only then.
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

    pub fn run(&self, runs: Runs<'_>) -> io::Result<()> {
        self.run_in_sectors(512, runs)
    }

    /// Starts the writes in ascending order, so that a spinning disk does not seek. No write
    /// splits a sector of `sector_size` bytes, unless a run does.
    pub fn run_in_sectors(&self, sector_size: u32, runs: Runs<'_>) -> io::Result<()> {
        let (size, done) = (u64::from(sector_size), AtomicU64::new(0));
        let go_on = || (self.progress)(done.load(Relaxed).min(self.total), self.total);
        IoFault::unless_stopped(go_on())?;
        let rate = self.log.rate.load(Relaxed);
        // Under a limit, what is in flight at once must not be a burst.
        let burst = if rate > 0 { rate / 4 } else { u64::MAX };
        let piece_bytes = (burst.min(PIECE_BYTES) / (8 * size)).max(1) * 8 * size;
        let in_flight = self.in_flight.min(burst / piece_bytes).max(1);
        let pieces = runs.flat_map(|run| {
            let (run, error) = run.map_or_else(|error| (0..0, Some(error)), |run| (run, None));
            pieces(run, piece_bytes).map(Ok).chain(error.map(Err))
        });
        let started = Instant::now();
        let caution = Caution::default();
        let mut rescue = Rescue::new(sector_size, self.total, Budget::WRITING, &caution, &go_on);
        let (mut bad, mut skipped, mut outcome) = (Vec::new(), Vec::new(), Ok(()));
        let mut finish = |buffer: &mut [u8], piece: Range<u64>, first_try: FirstTry| {
            let mut write = |sectors| self.write_part(buffer, within(&piece, &sectors, size));
            let missed = rescue.pass(in_sectors(&piece, size), first_try, &mut write)?;
            bad.extend(missed.bad.iter().map(|sectors| within(&piece, sectors, size)));
            for sectors in &missed.skipped {
                rescue::extend(&mut skipped, within(&piece, sectors, size));
            }
            // What was jumped over is still to do.
            let left = missed.skipped.iter().map(|sectors| within(&piece, sectors, size));
            let settled = piece.end - piece.start - left.map(|it| it.end - it.start).sum::<u64>();
            let reached = done.fetch_add(settled, Relaxed) + settled;
            let is_early = || started.elapsed().as_secs_f64() * (rate as f64) < reached as f64;
            while rate > 0 && is_early() && go_on() {
                std::thread::sleep(PACE);
            }
            IoFault::unless_stopped(go_on())
        };
        // Few bytes can still be many runs, as on a thin disk that holds only witnesses.
        let workers = in_flight.min(self.total.div_ceil(piece_bytes / 8)) as usize;
        Pipeline { keeps_buffers: rate > 0, ..Pipeline::new(workers, piece_bytes as usize) }.run(
            pieces,
            |buffer, piece: io::Result<Range<u64>>| {
                piece.map(|piece| {
                    (piece.clone(), caution.first_try(|| self.write_part(buffer, piece)))
                })
            },
            |_, tried| tried,
            |buffer, tried| {
                outcome = tried.and_then(|(piece, first_try)| finish(buffer, piece, first_try));
                outcome.is_ok()
            },
        );
        let outcome = outcome.and_then(|()| {
            self.go_back(&mut skipped, size, &done, |runs, write| {
                rescue.narrow(runs, PIECE_BYTES / size, write)
            })
        });
        bad.append(&mut skipped);
        bad.sort_by_key(|run| run.start);
        let outcome = outcome.and_then(|()| {
            self.go_back(&mut bad, size, &done, |runs, write| {
                rescue.retry(runs, PIECE_BYTES / size, write)
            })
        });
        self.log.written.lock().unwritable.extend(bad.iter().cloned());
        outcome.and_then(|()| check_all_written(&bad, size))
    }

    /// Has `work` write what it can of the `missed` bytes, and leaves the rest in there.
    fn go_back(
        &self,
        missed: &mut Vec<Range<u64>>,
        size: u64,
        done: &AtomicU64,
        work: impl FnOnce(&[Range<u64>], Transfer) -> io::Result<()>,
    ) -> io::Result<()> {
        let whole = missed.clone();
        let mut buffer = AlignedBuffer::new(PIECE_BYTES as usize);
        let mut write = |sectors: Range<u64>| {
            let run = &whole[whole.partition_point(|run| run.end <= sectors.start * size)];
            let bytes = within(run, &sectors, size);
            self.write_part(&mut buffer, bytes.clone())?;
            done.fetch_add(bytes.end - bytes.start, Relaxed);
            rescue::remove(missed, &bytes);
            Ok(())
        };
        let sectors: Vec<_> = whole.iter().map(|run| in_sectors(run, size)).collect();
        work(&sectors, &mut write)
    }

    /// `buffer` holds zeros, unless the contents are generated.
    fn write_part(&self, buffer: &mut [u8], bytes: Range<u64>) -> io::Result<()> {
        let data = &mut buffer[..(bytes.end - bytes.start) as usize];
        if let Contents::Generated(generate) = self.contents {
            generate(bytes.start, data);
        }
        (self.write)(data, bytes.start).map(|()| self.log.wrote(data.len() as u64))
    }
}

fn in_sectors(bytes: &Range<u64>, size: u64) -> Range<u64> {
    bytes.start / size..bytes.end.div_ceil(size)
}

/// The bytes of `sectors` that belong to `run`.
fn within(run: &Range<u64>, sectors: &Range<u64>, size: u64) -> Range<u64> {
    (sectors.start * size).max(run.start)..(sectors.end * size).min(run.end)
}

fn check_all_written(unwritable: &[Range<u64>], size: u64) -> io::Result<()> {
    let Some(first) = unwritable.first() else { return Ok(()) };
    let count = unwritable.iter().map(|run| (run.end - run.start).div_ceil(size)).sum();
    let words = format!(
        "{} could not be written, the first at LBA {}",
        units::sectors(count),
        first.start / size
    );
    Err(IoFault::Media { at: Some(first.start) }.error(words))
}
