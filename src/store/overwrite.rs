//! Writes long runs in large pieces, several at a time, and around bad sectors.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::blocks::{PIECE_BYTES, Progress, pieces};
use super::pipeline::Pipeline;
use super::raw::allocation::Runs;
use super::rescue::{self, Budget, FirstTry, InBadArea, Rescue, Transfer};
use crate::base::{IoFault, units};
use crate::sys::AlignedBuffer;

const PACING_PAUSE: Duration = Duration::from_millis(10);

/// What an overwrite writes.
#[derive(Clone, Copy)]
pub enum Contents<'a> {
    /// True holes are skipped and stay holes.
    Zeros,
    /// Fills a buffer with the bytes for the given offset.
    Generated(Generate<'a>),
    /// The same, but true holes stay holes. Only for [`super::Origin::is_plain_bytes`].
    OverData(Generate<'a>),
}

type Generate<'a> = &'a (dyn Fn(u64, &mut [u8]) + Sync);

impl<'a> Contents<'a> {
    /// `None` for zeros.
    pub fn generator(self) -> Option<Generate<'a>> {
        match self {
            Self::Zeros => None,
            Self::Generated(generate) | Self::OverData(generate) => Some(generate),
        }
    }

    pub fn skips_holes(self) -> bool {
        !matches!(self, Self::Generated(_))
    }
}

/// A point in an overwrite: the pass, counted from 0, and the byte in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub pass: usize,
    pub offset: u64,
}

/// What the host has physically written in an erase.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Overwritten {
    pub bytes: u64,
    /// Bytes that were sent and never answered, and so may have been written too.
    pub unanswered: u64,
    /// Byte ranges that could not be written.
    pub unwritable: Vec<Range<u64>>,
    /// Some of it was seen to land in other blocks than the old ones.
    pub has_moved: bool,
    /// Every write before this has been answered, though perhaps not flushed.
    pub position: Position,
    /// Something at `position` could not be written, so it goes no further.
    is_held: bool,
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

    /// Readies this log for a part of the overwrite that `whole` adds up.
    pub fn begin_part_of(&self, whole: &Self) {
        self.clear();
        self.rate.store(whole.rate.load(Relaxed), Relaxed);
    }

    pub fn wrote(&self, bytes: u64) {
        self.written.lock().bytes += bytes;
    }

    pub fn reach(&self, position: Position) {
        let mut written = self.written.lock();
        if !written.is_held {
            written.position = position;
        }
    }

    pub fn hold_position(&self) {
        self.written.lock().is_held = true;
    }

    pub fn note_move(&self, has_moved: bool) {
        self.written.lock().has_moved |= has_moved;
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
        let (size, done) = (u64::from(sector_size), &AtomicU64::new(0));
        let go_on = || (self.progress)(done.load(Relaxed).min(self.total), self.total);
        IoFault::unless_stopped(go_on())?;
        let pace = Pace { rate: self.log.rate.load(Relaxed), started: Instant::now() };
        let (pipeline, in_bad_area) = (pace.pipeline(self, size), InBadArea::default());
        let mut rescue =
            Rescue::new(sector_size, self.total, Budget::WRITING, &in_bad_area, &go_on);
        let mut unwritten = Unwritten { overwrite: self, size, done, bad: vec![], skipped: vec![] };
        let mut outcome = Ok(());
        pipeline.run(
            cut(runs, pipeline.buffer_bytes as u64),
            |buffer, piece| {
                piece.map(|it| (it.clone(), in_bad_area.first_try(|| self.write_part(buffer, it))))
            },
            |_, tried| tried,
            |buffer, tried| {
                outcome = tried
                    .and_then(|(piece, tried)| unwritten.settle(&mut rescue, buffer, piece, tried))
                    .and_then(|()| pace.wait(done.load(Relaxed), go_on));
                outcome.is_ok()
            },
        );
        unwritten.finish(&mut rescue, outcome)
    }

    /// `buffer` holds zeros, unless the contents are generated.
    fn write_part(&self, buffer: &mut [u8], bytes: Range<u64>) -> io::Result<()> {
        let data = &mut buffer[..(bytes.end - bytes.start) as usize];
        if let Some(generate) = self.contents.generator() {
            generate(bytes.start, data);
        }
        let written = (self.write)(data, bytes.start);
        if written.as_ref().is_err_and(|error| IoFault::of(error) == IoFault::Stopped) {
            self.log.written.lock().unanswered += data.len() as u64;
        }
        written.map(|()| self.log.wrote(data.len() as u64))
    }
}

/// Holds an overwrite to `rate` bytes a second, unless that is 0.
struct Pace {
    rate: u64,
    started: Instant,
}

impl Pace {
    /// Under a rate, what is in flight at once must not be a burst.
    fn pipeline(&self, overwrite: &Overwrite, sector_size: u64) -> Pipeline {
        let (burst, unit) = (if self.rate > 0 { self.rate / 4 } else { u64::MAX }, 8 * sector_size);
        let piece = (burst.min(PIECE_BYTES) / unit).max(1) * unit;
        let in_flight = overwrite.in_flight.min(burst / piece).max(1);
        // Few bytes can still be many runs, as on a thin disk that holds only witnesses.
        let workers = in_flight.min(overwrite.total.div_ceil(piece / 8));
        Pipeline { keeps_buffers: self.rate > 0, ..Pipeline::new(workers as usize, piece as usize) }
    }

    fn wait(&self, done: u64, go_on: impl Fn() -> bool) -> io::Result<()> {
        let is_early = || self.started.elapsed().as_secs_f64() * (self.rate as f64) < done as f64;
        while self.rate > 0 && is_early() && go_on() {
            std::thread::sleep(PACING_PAUSE);
        }
        IoFault::unless_stopped(go_on())
    }
}

fn cut(runs: Runs<'_>, piece_bytes: u64) -> Runs<'_> {
    Box::new(runs.flat_map(move |run| {
        let (run, error) = run.map_or_else(|error| (0..0, Some(error)), |run| (run, None));
        pieces(run, piece_bytes).map(Ok).chain(error.map(Err))
    }))
}

/// The bytes that an overwrite has failed to write or jumped over, in sectors of `size`.
struct Unwritten<'a> {
    overwrite: &'a Overwrite<'a>,
    size: u64,
    done: &'a AtomicU64,
    bad: Vec<Range<u64>>,
    skipped: Vec<Range<u64>>,
}

impl Unwritten<'_> {
    /// Writes what it can of a piece whose first try did not work.
    fn settle(
        &mut self,
        rescue: &mut Rescue,
        buffer: &mut [u8],
        piece: Range<u64>,
        first_try: FirstTry,
    ) -> io::Result<()> {
        let bytes = |sectors: &Range<u64>| within(&piece, sectors, self.size);
        let mut write = |sectors| self.overwrite.write_part(buffer, bytes(&sectors));
        let missed = rescue.pass(in_sectors(&piece, self.size), first_try, &mut write)?;
        self.bad.extend(missed.bad.iter().map(bytes));
        let mut settled = piece.end - piece.start;
        for run in missed.skipped.iter().map(bytes) {
            settled -= run.end - run.start;
            rescue::extend(&mut self.skipped, run);
        }
        self.done.fetch_add(settled, Relaxed);
        let log = self.overwrite.log;
        if !self.bad.is_empty() || !self.skipped.is_empty() {
            log.hold_position();
        }
        let pass = log.written.lock().position.pass;
        log.reach(Position { pass, offset: piece.end });
        Ok(())
    }

    /// Goes back over what is missing if the first pass ended well, and logs what stays so.
    fn finish(mut self, rescue: &mut Rescue, first_pass: io::Result<()>) -> io::Result<()> {
        let (mut missed, longest) = (std::mem::take(&mut self.skipped), PIECE_BYTES / self.size);
        let narrowed = first_pass
            .and_then(|()| self.go_back(&mut missed, |runs, to| rescue.narrow(runs, longest, to)));
        missed.append(&mut self.bad);
        missed.sort_by_key(|run| run.start);
        let retried = narrowed
            .and_then(|()| self.go_back(&mut missed, |runs, to| rescue.retry(runs, longest, to)));
        self.overwrite.log.written.lock().unwritable.extend(missed.iter().cloned());
        retried.and_then(|()| check_all_written(&missed, self.size))
    }

    /// Has `work` write what it can of the `missed` bytes, and leaves the rest in there.
    fn go_back(
        &self,
        missed: &mut Vec<Range<u64>>,
        work: impl FnOnce(&[Range<u64>], Transfer) -> io::Result<()>,
    ) -> io::Result<()> {
        let (whole, size) = (missed.clone(), self.size);
        let mut buffer = AlignedBuffer::new(PIECE_BYTES as usize);
        let mut write = |sectors: Range<u64>| {
            let run = &whole[whole.partition_point(|run| run.end <= sectors.start * size)];
            let bytes = within(run, &sectors, size);
            self.overwrite.write_part(&mut buffer, bytes.clone())?;
            self.done.fetch_add(bytes.end - bytes.start, Relaxed);
            rescue::remove(missed, &bytes);
            Ok(())
        };
        let sectors: Vec<_> = whole.iter().map(|run| in_sectors(run, size)).collect();
        work(&sectors, &mut write)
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
