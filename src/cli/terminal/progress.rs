//! One disk's progress: a bar on a terminal, otherwise a line now and then.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use super::output::{self, BARS};
use super::{layout, pace};
use crate::job::{Event, JobProgress, Observer, Step};

const PLAIN_INTERVAL: Duration = Duration::from_secs(30);
/// Leaves room for the rest of a bar in 80 columns.
const NAME_COLUMNS: usize = 18;
const SPINNER: &str = "{prefix:.bold} {spinner} {wide_msg}";
const BAR: &str =
    "{prefix:.bold} {msg} [{wide_bar}] {percent:>3}% {binary_bytes_per_sec:>12} {eta:>3} left";

pub struct Progress {
    name: String,
    bar: ProgressBar,
    cancelled: AtomicBool,
    /// How far the job is, and when that was last written about.
    now: Mutex<(JobProgress, Instant)>,
}

impl Progress {
    pub fn new(name: &str) -> Self {
        let prefix = layout::shortened(name, NAME_COLUMNS);
        let bar = BARS.add(ProgressBar::no_length().with_style(style(SPINNER)).with_prefix(prefix));
        if !BARS.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(120));
        }
        let now = Mutex::new((JobProgress::default(), Instant::now()));
        Self { name: name.into(), bar, cancelled: false.into(), now }
    }

    pub fn cancel_when_safe(&self) {
        self.cancelled.store(true, SeqCst);
    }

    pub fn finish(&self) {
        self.bar.finish_and_clear();
    }

    /// Writes a line on how far the job is.
    pub fn tell(&self) {
        let said = pace::describe(&self.now.lock().0);
        output::note(format!("{}: {said}", self.name));
    }

    fn draw(&self, event: Event, progress: &JobProgress) {
        match event {
            Event::Progress { bytes_done, bytes_total } => {
                if self.bar.length() != Some(bytes_total) {
                    self.bar.reset();
                    self.bar.set_length(bytes_total);
                    self.bar.set_position(bytes_done);
                    // A resumed read-back must not count its earlier bytes towards the rate.
                    self.bar.reset_eta();
                    self.bar
                        .set_message(progress.steps.last().map_or("", |&it| pace::activity(it)));
                    self.bar.set_style(style(BAR));
                }
                self.bar.set_position(bytes_done);
            }
            _ => {
                self.bar.set_style(style(SPINNER));
                self.bar.unset_length();
                self.bar.set_message(pace::describe(progress));
            }
        }
    }
}

impl Observer for Progress {
    fn event(&self, event: Event) {
        let mut now = self.now.lock();
        let (progress, written) = &mut *now;
        progress.record(event);
        if !BARS.is_hidden() {
            return self.draw(event, progress);
        }
        let is_due = match event {
            Event::Step { step } => {
                matches!(
                    step,
                    Step::Fingerprint | Step::Erase | Step::Overwrite | Step::Passes | Step::Verify
                )
            }
            _ => written.elapsed() >= PLAIN_INTERVAL,
        };
        if is_due {
            *written = Instant::now();
            drop(now);
            self.tell();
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
