//! Checks a stored report: its signature, its signer, its own figures, and on request the disk.

use std::io;
use std::path::Path;

use jiff::Timestamp;
use serde::Serialize;

use super::{Observer, Step};
use crate::base::{Result, units};
use crate::drive::Disk;
use crate::report::{Effort, Recomputed, Report, Signed, Signers, Verdict, recompute};
use crate::sanitize::{Sanitizer, Unlock, Visit};
use crate::verify::{Ending, Expected, Fill, Plan, Tally, scan};

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// Not done, and the other steps do not depend on it.
    Skipped,
    Ok,
    Unknown,
    Bad,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub step: &'static str,
    pub outcome: Standing,
    pub detail: String,
}

#[derive(Debug, Serialize)]
pub struct Checked {
    schema: &'static str,
    /// The worst outcome of any step.
    pub checks: Standing,
    /// The verdict in the report; `None` if the report does not check.
    pub verdict: Option<Verdict>,
    pub report_blake3: Option<String>,
    pub fingerprint: Option<String>,
    /// The principals that the signer is trusted as.
    pub signer: Option<String>,
    pub steps: Vec<Finding>,
    /// `None` if its signature does not match.
    #[serde(skip)]
    pub report: Option<Report>,
}

impl Checked {
    /// Does every step that needs no disk. `signers` are judged as of `time`.
    pub fn of(path: &Path, signers: Option<&Signers>, time: Timestamp, effort: Effort) -> Self {
        let mut checked = Self {
            schema: "nullproof.check/1",
            checks: Standing::Ok,
            verdict: None,
            report_blake3: None,
            fingerprint: None,
            signer: None,
            steps: Vec::new(),
            report: None,
        };
        match Signed::read(path) {
            Ok(signed) => {
                checked.verdict = Some(signed.report.verdict);
                checked.report_blake3 = Some(signed.digest());
                checked.check_signer(&signed, signers, time);
                checked.check_figures(&signed.report, effort);
                checked.report = Some(signed.report);
            }
            Err(error) => checked.add("signature", Standing::Bad, error.to_string()),
        }
        checked
    }

    fn add(&mut self, step: &'static str, outcome: Standing, detail: String) {
        self.checks = self.checks.max(outcome);
        self.verdict = self.verdict.filter(|_| outcome != Standing::Bad);
        self.steps.push(Finding { step, outcome, detail });
    }

    fn check_signer(&mut self, signed: &Signed, signers: Option<&Signers>, time: Timestamp) {
        self.add("signature", Standing::Ok, format!("made by {}", signed.fingerprint()));
        self.fingerprint = Some(signed.fingerprint());
        let (outcome, detail) = match signers.map(|signers| signers.vouch_for(signed, time)) {
            Some(Ok(principals)) => (Standing::Ok, self.signer.insert(principals).clone()),
            Some(Err(cause)) => (Standing::Unknown, format!("in the signers file, {cause}")),
            None => {
                (Standing::Unknown, "anyone can sign; name keys you trust with --signers".into())
            }
        };
        self.add("signer", outcome, detail);
    }

    fn check_figures(&mut self, report: &Report, effort: Effort) {
        let contradictions = report.contradictions();
        if !contradictions.is_empty() {
            return self.add("consistency", Standing::Bad, contradictions.join("; "));
        }
        self.add("consistency", Standing::Ok, "its fields agree with each other".into());
        let (outcome, detail) = match recompute(report, effort) {
            Recomputed::Agrees(detail) => (Standing::Ok, detail),
            Recomputed::Skipped(detail) => (Standing::Skipped, detail),
            Recomputed::Differs(detail) => (Standing::Bad, detail),
        };
        self.add("digests", outcome, detail);
    }

    /// Confirms that this is the report's disk and reads the same sectors again.
    pub fn compare_with(
        &mut self,
        sanitizer: &dyn Sanitizer,
        observer: &dyn Observer,
    ) -> Result<()> {
        let Some(report) = &self.report else { return Ok(()) };
        if let Some(difference) = difference(report, &sanitizer.describe()?) {
            self.add("disk", Standing::Bad, format!("this is another disk: {difference}"));
            return Ok(());
        }
        let mut visit = sanitizer.visit(&Unlock::default())?;
        let compared = open_and_read(report, sanitizer, &mut *visit, observer);
        let (outcome, detail) = compared
            .unwrap_or_else(|error| (Standing::Unknown, format!("it could not be read: {error}")));
        self.add("disk", outcome, detail);
        for sentence in visit.close().limits {
            self.add("hpa", Standing::Unknown, sentence);
        }
        Ok(())
    }
}

/// The first thing that sets `now` apart from the report's disk.
fn difference(report: &Report, now: &Disk) -> Option<String> {
    let then = &report.disk;
    let capacity = report.disk_after.as_ref().and_then(|after| after.factory_sectors);
    let capacities = now.factory_sectors.zip(capacity.or(then.factory_sectors)).unwrap_or_default();
    let wwns = now.wwn.clone().zip(then.wwn.clone()).unwrap_or_default();
    [
        ("serial", now.serial.clone(), then.serial.clone()),
        ("WWN", wwns.0, wwns.1),
        ("model", now.model.clone(), then.model.clone()),
        ("sector size", now.sector_size.to_string(), then.sector_size.to_string()),
        ("capacity", units::sectors(capacities.0), units::sectors(capacities.1)),
    ]
    .into_iter()
    .find(|(_, now, then)| now != then)
    .map(|(what, now, then)| format!("its {what} is {now:?}, and the report's is {then:?}"))
}

fn open_and_read(
    report: &Report,
    sanitizer: &dyn Sanitizer,
    visit: &mut dyn Visit,
    observer: &dyn Observer,
) -> io::Result<(Standing, String)> {
    let plan = report.plan().map_err(io::Error::other)?;
    let same = match sanitizer.origin().is_known_only_by_address() {
        true => "it is at the same address (its serial cannot tell which disk is there)",
        false => "it is the same disk",
    };
    if report.verification.transcript.is_none() {
        let detail = format!("{same}, but the report has no transcript to compare with");
        return Ok((Standing::Unknown, detail));
    }
    observer.step(Step::Open);
    sanitizer.drop_caches()?;
    let (reach, scope) = (visit.open()?.geometry.bytes, plan.geometry.bytes);
    if reach < scope {
        let (reach, scope) = (units::count(reach), units::count(scope));
        return Err(io::Error::other(format!("only {reach} of {scope} bytes can be opened")));
    }
    let passed = report.verdict == Verdict::Passed;
    if passed && reach > scope {
        return Ok((Standing::Bad, "it is larger than the scope that the report passed".into()));
    }
    let (transcript, read) = read_again(sanitizer, &plan, report, observer)?;
    let progress = |done, total| observer.progress(done, total);
    let leftovers = sanitizer
        .store()
        .filter(|_| passed)
        .map_or(Ok(None), |store| store.leftovers(&progress))?;
    Ok(if transcript != report.verification.transcript {
        (Standing::Bad, format!("{same}, but what the {read} hold has changed"))
    } else if leftovers.is_some_and(|found| found.residue_bytes > 0) {
        (Standing::Bad, "its container file now holds data that the guest cannot see".into())
    } else {
        (Standing::Ok, format!("{same}, and the {read} give the same transcript"))
    })
}

/// Gives the transcript, and the amount read in words.
fn read_again(
    sanitizer: &dyn Sanitizer,
    plan: &Plan,
    report: &Report,
    observer: &dyn Observer,
) -> io::Result<(Option<String>, String)> {
    // Only the transcript counts here, and it does not depend on what is expected.
    let expected =
        Expected::Fill(report.verification.expected.parse().unwrap_or_else(|_| Fill::zeros()));
    let size = u64::from(plan.geometry.sector_size);
    let (mut tally, total) = (Tally::new(plan), plan.sectors_to_read() * size);
    observer.step(Step::Verify);
    let watch = |tally: &Tally| observer.progress(tally.sectors_done() * size, total);
    match scan(sanitizer.sectors(), plan, &expected, &mut tally, watch) {
        Ending::Complete => {}
        Ending::Stopped => return Err(io::Error::other("the read-back was interrupted")),
        Ending::Lost(error) => return Err(error),
    }
    let again = tally.record(plan, &expected);
    if again.unreadable_sectors > 0 {
        let sectors = units::sectors(again.unreadable_sectors);
        return Err(io::Error::other(format!("{sectors} gave errors")));
    }
    Ok((again.transcript, units::sectors(again.sectors_read)))
}
