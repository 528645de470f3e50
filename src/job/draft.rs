//! A report in the making. The verdict follows from the findings and is never set directly.

use std::time::Duration;

use jiff::Timestamp;
use rustix::time::{ClockId, clock_gettime};

use crate::finding::{Findings, Limit, Worded};
use crate::report::{Report, Verdict};
use crate::sanitize::{Closing, Rule};

/// More than time services correct by slewing, and than rounding to seconds explains.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(5);
/// The code of a limit that was journalled by a release without codes.
pub(super) const UNCODED: &str = "uncoded";

#[derive(Clone)]
pub struct Draft {
    /// Its verdict and reasons are not yet settled, and `findings` add to its limits.
    pub report: Report,
    pub findings: Findings,
    /// Kept apart, since each new look at the disk replaces the report's.
    served_as: Option<String>,
    /// The start by the wall clock, and by one that nobody can set.
    began: (Timestamp, Duration),
}

impl Draft {
    /// Goes on from the report of a run that has not ended.
    pub fn of(mut report: Report) -> Self {
        report.limit_codes.resize(report.limits.len(), UNCODED.into());
        let (served_as, began) = (report.disk.served_as.clone(), (Timestamp::now(), since_boot()));
        Self { report, findings: Findings::default(), served_as, began }
    }

    pub fn close(&mut self, closing: Closing) {
        closing.doubts.into_iter().for_each(|doubt| self.findings.doubt(doubt));
        closing.limits.into_iter().for_each(|limit| self.findings.limit(limit));
        self.report.disk_after = closing.disk;
    }

    pub fn verdict(&self) -> Verdict {
        if !self.findings.failures.is_empty() {
            Verdict::Failed
        } else if self.findings.doubts.is_empty() && self.report.verification.transcript.is_some() {
            Verdict::Passed
        } else {
            Verdict::Inconclusive
        }
    }

    /// The report with its limits so far, as a journal keeps it.
    pub fn unfinished(&self) -> Report {
        let mut report = self.report.clone();
        report.finish();
        add_limits(&mut report, &self.findings.limits);
        report.disk.unreached.extend(self.findings.unreached());
        report.disk.served_as.clone_from(&self.served_as);
        report.disk.read_only |= report.was_evidence();
        report
    }

    pub fn conclude(&self) -> Report {
        let (verdict, Findings { failures, doubts, .. }) = (self.verdict(), &self.findings);
        let mut report = Report { verdict, ..self.unfinished() };
        (report.reasons, report.reason_codes) =
            failures.iter().map(Worded::worded).chain(doubts.iter().map(Worded::worded)).unzip();
        // Where no run saw the clock go back, before a resume or a recovery, only this shows it.
        let set_back = (report.finished < report.started).then_some(Limit::ClockSetBack);
        add_limits(&mut report, self.clock_step().or(set_back).as_slice());
        if let Some(dead) = Limit::of_clock(self.began.0.min(Timestamp::now()))
            && !report.limit_codes.contains(&dead.worded().1)
        {
            add_limits(&mut report, &[dead]);
        }
        if let Some(erase) = &mut report.erase {
            let earned = Rule::earned(erase.method, &report.disk);
            erase.category = earned.filter(|_| verdict == Verdict::Passed);
        }
        report
    }

    /// A limit if the wall clock was set during the run.
    fn clock_step(&self) -> Option<Limit> {
        let took = since_boot().saturating_sub(self.began.1);
        let step = Timestamp::now().duration_since(self.began.0).as_secs_f64() - took.as_secs_f64();
        (step.abs() > (CLOCK_TOLERANCE + took / 1000).as_secs_f64())
            .then_some(Limit::ClockStepped { step, took: took.as_secs() })
    }
}

fn add_limits(report: &mut Report, limits: &[Limit]) {
    for (sentence, code) in limits.iter().map(Worded::worded) {
        report.limits.push(sentence);
        report.limit_codes.push(code);
    }
}

/// Unlike `Instant`, this goes on while the machine is suspended.
fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}
