//! The time that slow transfers take, on a clock that the simulator can move.

use std::time::{Duration, Instant};

#[cfg(test)]
thread_local!(static PRETENDED: std::cell::Cell<Duration> = Default::default());

/// Makes this thread's timed work seem to take `time` longer.
#[cfg(test)]
pub fn pretend_to_wait(time: Duration) {
    PRETENDED.set(PRETENDED.get() + time);
}

fn now() -> Instant {
    #[cfg(test)]
    return Instant::now() + PRETENDED.get();
    #[cfg(not(test))]
    Instant::now()
}

/// Runs `work`, and says how long it took.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let started = now();
    (work(), now() - started)
}
