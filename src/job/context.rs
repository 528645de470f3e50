//! What every step of a run has at hand.

use super::draft::Draft;
use super::{Observer, ReportStore, StoredReport};
use crate::base::{self, Error, Result};
use crate::drive::Disk;
use crate::finding::Doubt;
use crate::report::{Machine, Report, Tool, Verdict};
use crate::sanitize::OpenDisk;
use crate::verify::{Expected, Geometry, Plan, ReadBack, Tally};

/// A run on one disk. Its methods return `Err` only when they have changed nothing; from the
/// first change on, every ending is a report.
pub struct Job<'a> {
    pub id: String,
    pub disk: &'a OpenDisk,
    pub reports: &'a ReportStore,
    pub observer: &'a dyn Observer,
}

impl Job<'_> {
    /// A draft in which nothing has been read yet.
    pub(super) fn draft(&self, disk: &Disk, read_back: &ReadBack) -> Result<Draft> {
        // Not the seed of the read-back, which must stay unknown until the erase has ended.
        let seed = read_back.draw_seed().map_err(no_randomness)?;
        let bytes = self.disk.medium.sectors().size();
        let geometry = Geometry { sector_size: disk.sector_size, bytes };
        let plan = Plan::new(geometry, read_back.mode, read_back.coverage, seed);
        let expected = Expected::as_asked(read_back);
        Ok(Draft::of(Report {
            schema: Report::SCHEMA.into(),
            id: self.id.clone(),
            verdict: Verdict::Inconclusive,
            reasons: Vec::new(),
            reason_codes: Vec::new(),
            limits: Vec::new(),
            limit_codes: Vec::new(),
            started: base::now(),
            finished: base::now(),
            finished_nanosecond: None,
            tool: Tool::this(),
            host: base::host_name(),
            machine: Machine::this(),
            certificate: self.reports.certificate.clone(),
            disk: Disk { served_as: self.reports.served_as.clone(), ..disk.clone() },
            disk_after: None,
            erase: None,
            verification: Tally::new(&plan).record(&plan, &expected),
        }))
    }

    /// Stores the run's report, unless a stop has given up on the run and filed one for it.
    pub(super) fn file(&self, mut draft: Draft) -> StoredReport {
        if self.observer.may_file() {
            let stored = self.reports.file(draft, &|| !self.observer.cancelled());
            self.observer.filed(&stored);
            return stored;
        }
        draft.findings.doubt(Doubt::DiskHung);
        StoredReport::unsigned(draft.conclude())
    }
}

pub(super) fn stopped_early() -> Error {
    Error::refused("the run was stopped before it began", "run it again")
}

/// A name for a run and its report.
pub fn new_id() -> Result<String> {
    base::random_bytes::<8>().map(hex::encode).map_err(no_randomness)
}

fn no_randomness(error: std::io::Error) -> Error {
    Error::refused(
        format!("the kernel gave no random bytes: {error}"),
        "allow the getrandom system call",
    )
}
