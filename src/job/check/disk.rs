//! Compares a report with the disk that it is about.

use std::io;

use super::again::{self, Outcome};
use super::{Checked, Standing};
use crate::base::{Result, units};
use crate::drive::Disk;
use crate::job::Job;
use crate::job::read_session::Reading;
use crate::report::{Report, Verdict};
use crate::store::Origin;
use crate::verify::Plan;

impl Checked {
    /// Takes the place of [`Self::compare_with`] for a disk that hangs.
    pub fn give_up_on_disk(&mut self) {
        self.add("disk", Standing::Unknown, "it did not answer, and the check was stopped".into());
    }

    /// Confirms that the disk of `job` is the report's, and reads the same sectors again.
    pub fn compare_with(&mut self, job: &Job) -> Result<()> {
        let Some(report) = self.report.clone() else { return Ok(()) };
        if let Some(difference) = difference(&report, &job.disk.describe()?) {
            let detail = format!("this is another disk: {difference}; for a copy, add --as-copy");
            self.add("disk", Standing::Bad, detail);
            return Ok(());
        }
        let same = sameness(&report.disk, job.disk.origin());
        let Some(plan) = again::comparable_plan(&report) else {
            let detail = format!("{same}, but the report has no transcript to compare with");
            self.add("disk", Standing::Unknown, detail);
            return Ok(());
        };
        let first_bytes = report.is_keys_only().then_some(plan.geometry.bytes);
        self.add_reading(job, first_bytes, |reading| compare(job, &report, &plan, &same, reading))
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

fn compare(
    job: &Job,
    report: &Report,
    plan: &Plan,
    same: &str,
    Reading { scope, findings, .. }: Reading,
) -> io::Result<Outcome> {
    let (reach, wanted) = (scope.geometry.bytes, plan.geometry.bytes);
    let passed = report.verdict == Verdict::Passed;
    let differs = |how: &str| Ok((Standing::Bad, format!("{same}, but {how}")));
    if reach < wanted {
        return Err(again::out_of_reach(reach, wanted));
    }
    if !passed {
        // Such a report claims nothing of what it did not read.
        findings.doubts.retain(|doubt| !scope.unopened.contains(doubt));
    } else if reach > wanted {
        return differs("it is larger than the scope that the report passed");
    }
    let now = again::read(job, report, plan, findings);
    let (read, digests) = (units::sectors(now.sectors_read), again::digests_named(&now));
    if again::has_another_transcript(report, &now) {
        differs(&format!("what the {read} hold has changed"))
    } else if let Some(how) = again::contradiction(report, &now) {
        differs(&how)
    } else if passed && now.container.is_some_and(|found| found.residue_bytes > 0) {
        differs("its container file now holds data that the guest cannot see")
    } else {
        Ok((Standing::Ok, format!("{same}, and the {read} give the same {digests}")))
    }
}
