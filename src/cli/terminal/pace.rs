//! A job's step, rate and time left, in words.

use std::time::Duration;

use crate::base::units;
use crate::job::{Event, JobProgress, Step};

/// A rate that is measured over less time is mostly noise.
const SETTLING: Duration = Duration::from_millis(500);

/// How the present step is going.
#[derive(Default)]
pub struct Pace {
    /// From 0 to 1.
    pub share: Option<f64>,
    pub bytes_per_second: Option<u64>,
    pub seconds_left: Option<u64>,
}

impl Pace {
    pub fn of(progress: &JobProgress) -> Self {
        match progress.latest {
            Some(Event::Progress { bytes_done, bytes_total }) => {
                let measured = progress
                    .counted_from
                    .map(|(since, from)| (since.elapsed(), bytes_done.saturating_sub(from)))
                    .filter(|&(time, bytes)| time >= SETTLING && bytes > 0);
                let rate = measured.map(|(time, bytes)| bytes as f64 / time.as_secs_f64());
                let left = bytes_total.saturating_sub(bytes_done) as f64;
                Self {
                    share: Some((bytes_done as f64 / bytes_total.max(1) as f64).min(1.0)),
                    bytes_per_second: rate.map(|rate| rate as u64),
                    seconds_left: rate.map(|rate| (left / rate).ceil() as u64),
                }
            }
            Some(Event::Waiting { elapsed_seconds, estimate_seconds }) => Self {
                seconds_left: estimate_seconds.and_then(|all| all.checked_sub(elapsed_seconds)),
                ..Self::default()
            },
            _ => Self::default(),
        }
    }
}

/// All that is known of a running job: `reading back, 1.0 GiB of 4.0 GiB, 90.0 MiB/s, 35 s left`.
pub fn describe(progress: &JobProgress) -> String {
    let done = progress.latest.and_then(|event| match event {
        Event::Progress { bytes_done, bytes_total } => {
            Some(format!("{} of {}", units::bytes(bytes_done), units::bytes(bytes_total)))
        }
        Event::Waiting { elapsed_seconds, estimate_seconds } => {
            let estimate = estimate_seconds.map_or("no estimate".into(), |seconds| {
                format!("the drive estimates {}", units::duration(seconds))
            });
            Some(format!("{} so far ({estimate})", units::duration(elapsed_seconds)))
        }
        _ => None,
    });
    let pace = Pace::of(progress);
    let parts = [
        Some(progress.steps.last().map_or("starting", |&step| activity(step)).into()),
        done,
        pace.bytes_per_second.map(|rate| format!("{}/s", units::bytes(rate))),
        pace.seconds_left.map(|seconds| format!("{} left", units::duration(seconds))),
    ];
    parts.into_iter().flatten().collect::<Vec<String>>().join(", ")
}

pub fn activity(step: Step) -> &'static str {
    match step {
        Step::Revert => "reverting with the PSID",
        Step::Open => "opening hidden areas",
        Step::Fingerprint => "taking fingerprints",
        Step::Authenticate => "setting the temporary password",
        Step::Plant => "planting witnesses",
        Step::Erase => "erasing",
        Step::Overwrite => "writing zeros",
        Step::Passes => "writing the passes",
        Step::Verify => "reading back",
        Step::Finish => "writing the report",
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn the_time_left_follows_from_this_runs_bytes_alone() {
        let resumed = JobProgress {
            steps: vec![Step::Verify],
            latest: Some(Event::Progress { bytes_done: 5 << 30, bytes_total: 1 << 40 }),
            counted_from: Some((Instant::now() - Duration::from_secs(10_000), 4 << 30)),
            ..JobProgress::default()
        };
        let said = describe(&resumed);
        assert!(said.starts_with("reading back, 5.0 GiB of 1.0 TiB, 10"), "{said}");
        assert!(said.ends_with(" days left"), "{said}");
    }
}
