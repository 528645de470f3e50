//! Reads the sectors of a report again, from its disk or from a copy.

use std::io;

use super::{Checked, Standing};
use crate::base::{Result, units};
use crate::finding::{Findings, Limit};
use crate::job::read_session::Reading;
use crate::job::{Job, preflight};
use crate::report::{Report, Verdict};
use crate::sanitize::Unlock;
use crate::verify::{Expected, Fill, Plan, Verification};

/// How a comparison ended, and the sentence for it.
pub(super) type Outcome = (Standing, String);

impl Checked {
    /// Adds the outcome of `compare`, which has the disk's `first_bytes` or all of it. It holds
    /// only if the reading left no doubt.
    pub(super) fn add_reading(
        &mut self,
        job: &Job,
        first_bytes: Option<u64>,
        compare: impl FnOnce(Reading) -> io::Result<Outcome>,
    ) -> Result<()> {
        let mut session = job.disk.session(&Unlock::default())?;
        let doubts = preflight::read_limits(job.disk, &*session).doubts;
        let mut findings = Findings { doubts, ..Findings::default() };
        let (compared, closing) =
            job.unlock_and_read(&mut *session, first_bytes, &mut findings, compare)?;

        let doubts =
            Vec::from_iter(findings.doubts.iter().chain(&closing.doubts).map(|it| it.to_string()));
        let (outcome, detail) = compared
            .filter(|(outcome, _)| *outcome == Standing::Bad || doubts.is_empty())
            .unwrap_or_else(|| {
                (Standing::Unknown, format!("it could not be confirmed. {}", doubts.join(" ")))
            });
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

/// The plan of a report that has a transcript to compare with.
pub(super) fn comparable_plan(report: &Report) -> Option<Plan> {
    report.verification.transcript.as_ref().and(report.plan().ok())
}

pub(super) fn out_of_reach(reach: u64, wanted: u64) -> io::Error {
    let (reach, wanted) = (units::count(reach), units::count(wanted));
    io::Error::other(format!("only {reach} of {wanted} bytes can be opened"))
}

/// Reads `plan`, and computes each digest that the report has.
pub(super) fn read(
    job: &Job,
    report: &Report,
    plan: &Plan,
    findings: &mut Findings,
) -> Verification {
    let then = &report.verification;
    // Without a fill only the digests count, and they do not depend on what is expected.
    let expected = Expected::Fill(then.expected.parse().unwrap_or_else(|_| Fill::zeros()));
    let mut tally = job.tally(plan, &then.sums().into_keys().collect());
    let now = job.read_back(findings, (plan, &expected), &mut tally, |_| true);
    // These may have been computed only for the hashes that evidence stores.
    let (md5, sha1) = (then.md5.as_ref().and(now.md5), then.sha1.as_ref().and(now.sha1));
    Verification { md5, sha1, ..now }
}

/// Such as `transcript, MD5 and SHA-1`.
pub(super) fn digests_named(read: &Verification) -> String {
    let mut names = vec!["transcript".to_owned()];
    names.extend(read.sums().keys().map(ToString::to_string));
    match &names[..] {
        [others @ .., last] if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        only => only.concat(),
    }
}

/// What a reading with the report's transcript has, that the report rules out.
pub(super) fn contradiction(report: &Report, again: &Verification) -> Option<String> {
    let then = &report.verification;
    let claimed = then.sums();
    let wrong = again.sums().into_iter().find(|(digest, sum)| claimed.get(digest) != Some(sum));
    if let Some((digest, sum)) = wrong {
        return Some(format!("its {digest} is {sum}, which is not the report's"));
    }
    // An image's data beyond the sample is in no transcript, and a transcript can be that of a
    // disk with data on it.
    let passed_a_fill = report.verdict == Verdict::Passed && then.expected.parse::<Fill>().is_ok();
    (passed_a_fill && again.residue_sectors > 0).then(|| {
        format!("the fill that it passed is missing from {}", units::sectors(again.residue_sectors))
    })
}

pub(super) fn has_another_transcript(report: &Report, again: &Verification) -> bool {
    again.transcript.is_some() && again.transcript != report.verification.transcript
}
