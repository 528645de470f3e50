//! A report in the making. The verdict follows from the findings and is never set directly.

use std::io;

use super::{Job, no_randomness};
use crate::base::{self, Result};
use crate::drive::{Disk, Drive};
use crate::report::{Report, Tool, Verdict};
use crate::store::is_lost;
use crate::verify::{Expected, Fill, Geometry, Plan, ReadBack, Tally};

pub(super) struct Draft {
    pub report: Report,
    failures: Vec<String>,
    doubts: Vec<String>,
}

impl Draft {
    /// A draft in which nothing has been read yet.
    pub fn new(job: &Job, disk: &Disk, read_back: &ReadBack) -> Result<Self> {
        // Not the seed of the read-back, which must stay unknown until the erase has ended.
        let seed = read_back.draw_seed().map_err(no_randomness)?;
        let plan = Plan::new(geometry(job.drive, disk), read_back.mode, read_back.coverage, seed);
        let expected = Expected::Fill(read_back.expect.clone().unwrap_or_else(Fill::zeros));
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
            certificate: job.filing.certificate.clone(),
            disk: disk.clone(),
            disk_after: None,
            erase: None,
            verification: Tally::new(&plan).record(&plan, &expected),
        };
        Ok(Self { report, failures: Vec::new(), doubts: Vec::new() })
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

    /// Records the error that ended an erase.
    pub fn erase_broke(&mut self, error: &io::Error) {
        if error.kind() == io::ErrorKind::Interrupted {
            self.doubt("The erase was interrupted before it ended.".into());
        } else if is_lost(error) {
            self.doubt(format!("The target was lost during the erase: {error}."));
        } else {
            self.fail(format!("The erase failed: {error}."));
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

    pub fn conclude(self) -> Report {
        let verdict = self.verdict();
        let mut report = Report { verdict, finished: base::now(), ..self.report };
        report.reasons = [self.failures, self.doubts].concat();
        if let Some(erase) = &mut report.erase {
            erase.category =
                (verdict == Verdict::Passed).then(|| erase.method.category(&report.disk));
        }
        report
    }
}

/// The range that the host can address on `disk`.
pub(super) fn geometry(drive: &dyn Drive, disk: &Disk) -> Geometry {
    let bytes = disk.visible_sectors.saturating_mul(disk.sector_size.into());
    Geometry {
        sector_size: disk.sector_size,
        bytes: bytes.min(drive.traits().ragged_size.unwrap_or(bytes)),
    }
}
