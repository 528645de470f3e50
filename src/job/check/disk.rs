//! Compares a report with the disk that it is about.

use std::io;

use super::{Checked, Standing};
use crate::base::{Result, units};
use crate::drive::Disk;
use crate::finding::{Findings, Limit};
use crate::job::Job;
use crate::job::read_session::Reading;
use crate::report::{Report, Verdict};
use crate::sanitize::{Method, Unlock};
use crate::store::Origin;
use crate::verify::{Expected, Fill, Plan, Tally, Verification};

impl Checked {
    /// Takes the place of [`Self::compare_with`] for a disk that hangs.
    pub fn give_up_on_disk(&mut self) {
        self.add("disk", Standing::Unknown, "it did not answer, and the check was stopped".into());
    }

    /// Confirms that the disk of `job` is the report's, and reads the same sectors again.
    pub fn compare_with(&mut self, job: &Job) -> Result<()> {
        let Some(report) = self.report.clone() else { return Ok(()) };
        if let Some(difference) = difference(&report, &job.disk.describe()?) {
            self.add("disk", Standing::Bad, format!("this is another disk: {difference}"));
            return Ok(());
        }
        let same = sameness(&report.disk, job.disk.origin());
        let Some(plan) = report.verification.transcript.as_ref().and(report.plan().ok()) else {
            let detail = format!("{same}, but the report has no transcript to compare with");
            self.add("disk", Standing::Unknown, detail);
            return Ok(());
        };
        let keys_only = report.erase.as_ref().is_some_and(|erase| erase.method == Method::LuksKeys);
        let first_bytes = keys_only.then_some(plan.geometry.bytes);
        let mut session = job.disk.medium.session(&Unlock::default())?;
        let mut findings = Findings::default();
        let read = |reading: Reading| read_again(job, &report, &plan, reading);
        let (again, closing) =
            job.unlock_and_read(&mut *session, first_bytes, &mut findings, read)?;

        let doubts =
            Vec::from_iter(findings.doubts.iter().chain(&closing.doubts).map(|it| it.to_string()));
        let (outcome, detail) = match again.map(|again| again.and_then(|it| compare(&report, it))) {
            Some(Err(change)) => (Standing::Bad, format!("{same}, but {change}")),
            Some(Ok(read)) if doubts.is_empty() => {
                (Standing::Ok, format!("{same}, and the {read} give the same transcript"))
            }
            _ => (Standing::Unknown, format!("it could not be confirmed. {}", doubts.join(" "))),
        };
        self.add("disk", outcome, detail);
        for limit in findings.limits.iter().filter(|limit| **limit != Limit::Sample) {
            self.add("limit", Standing::Skipped, limit.to_string());
        }
        for limit in closing.limits {
            self.add("hpa", Standing::Unknown, limit.to_string());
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
    // A file is one disk under any model and sector size: a loop device on all of it has its serial.
    let is_file = then.serial.starts_with("IMG-");
    let shape = [
        ("model", now.model.clone(), then.model.clone()),
        ("sector size", now.sector_size.to_string(), then.sector_size.to_string()),
        ("capacity", units::sectors(capacities.0), units::sectors(capacities.1)),
    ];
    [("serial", now.serial.clone(), then.serial.clone()), ("WWN", wwns.0, wwns.1)]
        .into_iter()
        .chain(shape.into_iter().filter(|_| !(is_file && now.kind != then.kind)))
        .find(|(_, now, then)| now != then)
        .map(|(what, now, then)| format!("its {what} is {now:?}, and the report's is {then:?}"))
}

/// How much it shows that a target has the serial of `then`.
fn sameness(then: &Disk, now: &Origin) -> String {
    if now.is_known_only_by_address() {
        return "it is at the same address (its serial cannot tell which disk is there)".into();
    }
    // A file's serial comes from its inode, which a clone of its file system repeats.
    if !now.beneath.iter().chain([&now.serial]).any(|serial| serial.starts_with("IMG-")) {
        return "it is the same disk".into();
    }
    let path = match now.location == then.location {
        true => "the same path and".into(),
        false => format!("another path than the report's {:?}, but", then.location),
    };
    format!(
        "it has {path} the same file identity (its serial cannot tell it from a twin in a cloned \
         file system)"
    )
}

/// The inner error says how the disk differs from the report.
fn read_again(
    job: &Job,
    report: &Report,
    plan: &Plan,
    Reading { scope, findings, .. }: Reading,
) -> io::Result<Result<Verification, String>> {
    let (reach, wanted) = (scope.geometry.bytes, plan.geometry.bytes);
    if reach < wanted {
        let (reach, wanted) = (units::count(reach), units::count(wanted));
        return Err(io::Error::other(format!("only {reach} of {wanted} bytes can be opened")));
    }
    if report.verdict != Verdict::Passed {
        // Such a report claims nothing of what it did not read.
        findings.doubts.retain(|doubt| !scope.unopened.contains(doubt));
    } else if reach > wanted {
        return Ok(Err("it is larger than the scope that the report passed".into()));
    }
    // Without a fill only the transcript counts, and it does not depend on what is expected.
    let expected =
        Expected::Fill(report.verification.expected.parse().unwrap_or_else(|_| Fill::zeros()));
    Ok(Ok(job.read_back(findings, (plan, &expected), &mut Tally::new(plan), |_| true)))
}

/// How much was read `again`, or else how it differs from the report.
fn compare(report: &Report, again: Verification) -> Result<String, String> {
    let (read, passed) = (units::sectors(again.sectors_read), report.verdict == Verdict::Passed);
    if again.transcript.is_some() && again.transcript != report.verification.transcript {
        return Err(format!("what the {read} hold has changed"));
    }
    // An image's data beyond the sample is in no transcript, and a transcript can be that of a
    // disk with data on it.
    if passed && report.verification.expected.parse::<Fill>().is_ok() && again.residue_sectors > 0 {
        let residue = units::sectors(again.residue_sectors);
        return Err(format!("the fill that it passed is missing from {residue}"));
    }
    if passed && again.container.is_some_and(|found| found.residue_bytes > 0) {
        return Err("its container file now holds data that the guest cannot see".into());
    }
    Ok(read)
}
