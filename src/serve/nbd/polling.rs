//! When a connection polls for its client's next request instead of sleeping.
//!
//! Polling saves the time that a thread takes to wake, and costs a busy core meanwhile. So it is
//! bounded, and a client that keeps missing the bound is polled for ever more seldom.

use std::time::Duration;

/// The most waits that are slept through between two tries.
const MAX_REST: u32 = 256;

pub struct Polling {
    pub limit: Duration,
    /// Waits to sleep through before the next try.
    rest: u32,
    /// What `rest` was set to after the last miss, less a little for each hit since.
    last_rest: u32,
}

impl Polling {
    pub fn new(limit: Duration) -> Self {
        Self { limit, rest: 0, last_rest: 0 }
    }

    /// Whether to look again in a wait that has lasted this long.
    pub fn goes_on(&self, waited: Duration) -> bool {
        self.rest == 0 && waited < self.limit
    }

    /// Learns from a wait that has ended. One that was slept through says nothing of the client,
    /// since it includes the waking.
    pub fn ended(&mut self, waited: Duration) {
        if self.rest > 0 {
            self.rest -= 1;
        } else if waited < self.limit {
            // Not to zero, or a client that misses every other time would cost more than sleep.
            self.last_rest = self.last_rest * 7 / 8;
        } else {
            self.last_rest = (2 * self.last_rest).clamp(1, MAX_REST);
            self.rest = self.last_rest;
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// In how many of 10,000 waits of this length the connection polls.
    fn polled(polling: &mut Polling, microseconds: u64) -> usize {
        let wait = |_: &_| {
            let polls = polling.goes_on(Duration::ZERO);
            polling.ended(Duration::from_micros(microseconds));
            polls
        };
        (0..10_000).filter(wait).count()
    }

    #[test]
    fn only_a_quick_client_is_polled_for() {
        let mut polling = Polling::new(Duration::from_micros(20));
        assert_eq!(polled(&mut polling, 10), 10_000);
        assert!(polled(&mut polling, 30) < 50);
        assert!(polled(&mut polling, 10) > 9_700);
        assert_eq!(polled(&mut Polling::new(Duration::ZERO), 0), 0);
    }

    #[test]
    fn a_client_near_the_limit_is_seldom_polled_for() {
        let (mut polling, mut rng) = (Polling::new(Duration::from_micros(20)), Rng::with_seed(1));
        let wait = |_: &_| {
            let polls = polling.goes_on(Duration::ZERO);
            polling.ended(Duration::from_micros(rng.u64(10..30)));
            polls
        };
        assert!((0..10_000).filter(wait).count() < 300);
    }
}
