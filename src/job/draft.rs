//! A report in the making. The verdict follows from the findings and is never set directly.

use std::io;
use std::time::Duration;

use jiff::Timestamp;
use rustix::time::{ClockId, clock_gettime};

use super::context::{Job, no_randomness};
use crate::base::{self, IoFault, Result};
use crate::drive::Disk;
use crate::report::{Machine, Report, Tool, Verdict};
use crate::sanitize::Closing;
use crate::verify::{Expected, Geometry, Plan, ReadBack, Tally};

/// More than time services correct by slewing, and than rounding to seconds explains.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(5);

pub(super) struct Draft {
    pub report: Report,
    failures: Vec<String>,
    doubts: Vec<String>,
    /// The start by the wall clock, and by one that nobody can set.
    began: (Timestamp, Duration),
}

impl Draft {
    /// A draft in which nothing has been read yet.
    pub fn new(job: &Job, disk: &Disk, read_back: &ReadBack) -> Result<Self> {
        // Not the seed of the read-back, which must stay unknown until the erase has ended.
        let seed = read_back.draw_seed().map_err(no_randomness)?;
        let geometry =
            Geometry { sector_size: disk.sector_size, bytes: job.sanitizer.sectors().size() };
        let plan = Plan::new(geometry, read_back.mode, read_back.coverage, seed);
        let expected = Expected::as_asked(read_back);
        let report = Report {
            schema: Report::SCHEMA.into(),
            id: job.id.clone(),
            verdict: Verdict::Inconclusive,
            reasons: Vec::new(),
            limits: Vec::new(),
            started: base::now(),
            finished: base::now(),
            tool: Tool {
                name: env!("CARGO_PKG_NAME").into(),
                version: env!("CARGO_PKG_VERSION").into(),
            },
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            machine: Machine::this(),
            certificate: job.reports.certificate.clone(),
            disk: disk.clone(),
            disk_after: None,
            erase: None,
            verification: Tally::new(&plan).record(&plan, &expected),
        };
        Ok(Self {
            report,
            failures: Vec::new(),
            doubts: Vec::new(),
            began: (Timestamp::now(), since_boot()),
        })
    }

    /// Something shows that data may remain.
    pub fn fail(&mut self, reason: String) {
        self.failures.push(reason);
    }

    /// Something could not be seen.
    pub fn doubt(&mut self, reason: String) {
        self.doubts.push(reason);
    }

    pub fn limit(&mut self, limit: String) {
        self.report.limits.push(limit);
    }

    pub fn close(&mut self, closing: Closing) {
        self.doubts.extend(closing.doubts);
        self.report.limits.extend(closing.limits);
        self.report.disk_after = closing.disk;
    }

    /// Records the error that ended an erase.
    pub fn erase_broke(&mut self, error: &io::Error) {
        match IoFault::of(error) {
            IoFault::Stopped => self.doubt("The erase was interrupted before it ended.".into()),
            IoFault::Lost => self.doubt(format!("The target was lost during the erase: {error}.")),
            IoFault::Unflushed => self.flush_failed("after the erase", error),
            // The drive may have done it all. If not, the read-back says so.
            IoFault::Transport => self.doubt(format!("How the erase ended is unknown: {error}.")),
            _ => self.fail(format!("The erase failed: {error}.")),
        }
    }

    /// One such doubt is enough: after a failed flush, every later one fails too.
    pub fn flush_failed(&mut self, when: &str, error: &io::Error) {
        const START: &str = "The disk could not be flushed";
        if !self.doubts.iter().any(|doubt| doubt.starts_with(START)) {
            self.doubt(format!("{START} {when}: {error}."));
        }
    }

    pub fn verdict(&self) -> Verdict {
        if !self.failures.is_empty() {
            Verdict::Failed
        } else if self.doubts.is_empty() && self.report.verification.transcript.is_some() {
            Verdict::Passed
        } else {
            Verdict::Inconclusive
        }
    }

    pub fn conclude(&self) -> Report {
        let verdict = self.verdict();
        let mut report = Report { verdict, finished: base::now(), ..self.report.clone() };
        report.reasons = [&self.failures[..], &self.doubts].concat();
        report.limits.extend(self.clock_step().or_else(|| ends_before_start(&report)));
        if let Some(erase) = &mut report.erase {
            erase.category =
                (verdict == Verdict::Passed).then(|| erase.method.category(&report.disk));
        }
        report
    }

    /// A sentence if the wall clock was set during the run.
    fn clock_step(&self) -> Option<String> {
        let took = since_boot().saturating_sub(self.began.1);
        let step = Timestamp::now().duration_since(self.began.0).as_secs_f64() - took.as_secs_f64();
        (step.abs() > (CLOCK_TOLERANCE + took / 1000).as_secs_f64()).then(|| {
            format!(
                "The host's clock was set {} by {:.0} s during the run, so the start or the end \
                 is wrong. The run took {} s.",
                if step < 0.0 { "back" } else { "forward" },
                step.abs(),
                took.as_secs()
            )
        })
    }
}

/// A sentence if the clock went back where no run saw it: before a resume or a recovery.
pub(super) fn ends_before_start(report: &Report) -> Option<String> {
    let sentence =
        "The host's clock was set back after the run began, so the start or the end is wrong.";
    (report.finished < report.started).then(|| sentence.into())
}

/// Unlike `Instant`, this goes on while the machine is suspended.
fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}
