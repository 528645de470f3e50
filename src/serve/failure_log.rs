//! Says why clients' requests fail, without letting a client flood the log.

use std::fmt::Arguments;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const LINES_PER_PERIOD: u32 = 5;
const PERIOD: Duration = Duration::from_secs(60);

/// One kind of failure on one disk.
pub struct FailureLog {
    disk: String,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    total: u64,
    period_began: Option<Instant>,
    lines: u32,
    left_out: u64,
}

impl Tally {
    /// If a failure at `now` gets a line: how many got none since the last line.
    fn count(&mut self, now: Instant) -> Option<u64> {
        self.total += 1;
        if self.period_began.is_none_or(|began| now - began >= PERIOD) {
            (self.period_began, self.lines) = (Some(now), 0);
        }
        if self.lines == LINES_PER_PERIOD {
            self.left_out += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

impl FailureLog {
    pub fn new(disk: &str) -> Self {
        Self { disk: disk.into(), tally: Mutex::default() }
    }

    pub fn note(&self, what: Arguments<'_>) {
        let counted = self.tally.lock().count(Instant::now());
        match counted {
            None => {}
            Some(0) => tracing::warn!(disk = self.disk, "{what}"),
            Some(more) => tracing::warn!(disk = self.disk, "{what} ({more} more were not logged)"),
        }
    }

    /// Logged or not.
    pub fn total(&self) -> u64 {
        self.tally.lock().total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_off_and_counted_in_the_next_period() {
        let (mut tally, start) = (Tally::default(), Instant::now());
        assert_eq!((0..1000).filter_map(|_| tally.count(start)).collect::<Vec<_>>(), [0; 5]);
        assert_eq!(tally.count(start + PERIOD / 2), None);
        assert_eq!(tally.count(start + PERIOD), Some(996));
        assert_eq!((tally.count(start + PERIOD), tally.total), (Some(0), 1003));
    }
}
