//! One disk's progress: a bar on a terminal, otherwise a line now and then.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use indicatif::{FormattedDuration, ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::base::text::printable;
use crate::base::units;
use crate::cli::terminal::output::{self, BARS};
use crate::job::{Event, Observer, Step};

const PLAIN_INTERVAL: Duration = Duration::from_secs(30);
const SPINNER: &str = "{prefix:.bold} {spinner} {msg}";
const BAR: &str =
    "{prefix:.bold} {msg} [{wide_bar}] {percent:>3}% {binary_bytes_per_sec:>12} {eta:>3} left";

pub struct Progress {
    name: String,
    bar: ProgressBar,
    cancelled: AtomicBool,
    /// The step, and when it was last written about.
    now: Mutex<(Step, Instant)>,
}

impl Progress {
    pub fn new(name: &str) -> Self {
        let bar = BARS
            .add(ProgressBar::no_length().with_style(style(SPINNER)).with_prefix(printable(name)));
        if !BARS.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(120));
        }
        Self {
            name: name.into(),
            bar,
            cancelled: false.into(),
            now: Mutex::new((Step::Open, Instant::now())),
        }
    }

    pub fn cancel_when_safe(&self) {
        self.cancelled.store(true, SeqCst);
    }

    pub fn finish(&self) {
        self.bar.finish_and_clear();
    }

    fn write_now_and_then(&self, detail: impl FnOnce() -> String) {
        let (step, written) = &mut *self.now.lock();
        if written.elapsed() >= PLAIN_INTERVAL && BARS.is_hidden() {
            *written = Instant::now();
            output::note(format!("{}: {}, {}", self.name, activity(*step), detail()));
        }
    }
}

impl Observer for Progress {
    fn event(&self, event: Event) {
        match event {
            Event::Step { step } => {
                *self.now.lock() = (step, Instant::now());
                self.bar.set_style(style(SPINNER));
                self.bar.unset_length();
                self.bar.set_message(activity(step));
                if BARS.is_hidden()
                    && matches!(
                        step,
                        Step::Fingerprint | Step::Erase | Step::Overwrite | Step::Verify
                    )
                {
                    output::note(format!("{}: {}", self.name, activity(step)));
                }
            }
            Event::Progress { bytes_done, bytes_total } => {
                if self.bar.length() != Some(bytes_total) {
                    self.bar.reset();
                    self.bar.set_length(bytes_total);
                    self.bar.set_position(bytes_done);
                    // A resumed read-back must not count its earlier bytes towards the rate.
                    self.bar.reset_eta();
                    self.bar.set_style(style(BAR));
                }
                self.bar.set_position(bytes_done);
                self.write_now_and_then(|| {
                    format!("{} of {}", units::bytes(bytes_done), units::bytes(bytes_total))
                });
            }
            Event::Waiting { elapsed_seconds, estimate_seconds } => {
                let clock = |seconds| FormattedDuration(Duration::from_secs(seconds));
                let detail = match estimate_seconds {
                    Some(estimate) => format!(
                        "{} of the drive's estimate of {}",
                        clock(elapsed_seconds),
                        clock(estimate)
                    ),
                    None => {
                        format!("{} so far; the drive gives no estimate", clock(elapsed_seconds))
                    }
                };
                self.bar.set_message(format!("{}, {detail}", activity(Step::Erase)));
                self.write_now_and_then(|| detail);
            }
        }
    }

    fn cancelled(&self) -> bool {
        self.cancelled.load(SeqCst)
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template)
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ")
}

fn activity(step: Step) -> &'static str {
    match step {
        Step::Open => "opening hidden areas",
        Step::Fingerprint => "taking fingerprints",
        Step::Authenticate => "setting the temporary password",
        Step::Plant => "planting witnesses",
        Step::Erase => "erasing",
        Step::Overwrite => "writing zeros",
        Step::Verify => "reading back",
        Step::Finish => "writing the report",
    }
}
