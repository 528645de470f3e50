//! The library's check of a stored report.

use std::path::Path;

use crate::base::{Error, Result};
use crate::job::check::{Checked, Standing, Trust};
use crate::report::{Document, Effort, Report, Signers};

/// Reads the report at `path`, and gives it only if `nullproof check` would confirm it: it is
/// intact, its figures agree, and it is signed by a key in `signers`, an `allowed_signers` file of
/// ssh-keygen. A true report may be of a run that failed, so **look at its verdict**.
///
/// `path` is a JSON report with its `.sig` beside it, or the PDF certificate of one disk. The
/// error's kind is [`Failed`](crate::ErrorKind::Failed) for a report that is missing, altered or
/// untrue. It is [`Inconclusive`](crate::ErrorKind::Inconclusive) for an unknown signer, and for a
/// PDF whose page cannot be drawn again the same. Keys must be valid now; no timestamp counts.
pub fn check(path: impl AsRef<Path>, signers: impl AsRef<Path>) -> Result<Report> {
    let signers = Some(Signers::read(signers.as_ref())?);
    let trust = Trust { signers, timestamp_authorities: None, time: None };
    let all = Checked::all_in(path.as_ref(), &trust, Effort::Quick);
    let Ok([checked]) = <[Checked; 1]>::try_from(all) else {
        let cause = "the certificate holds several reports";
        return Err(Error::usage(cause, "check each disk's own report"));
    };
    if checked.document != Document::Report && checked.checks != Standing::Bad {
        let cause = format!("the file holds no report, but a signed {}", checked.document);
        return Err(Error::usage(cause, "check it with `nullproof check`"));
    }
    let worst = checked.steps.iter().filter(|step| step.outcome == checked.checks);
    let findings: Vec<_> = worst.map(|step| format!("{}: {}", step.step, step.detail)).collect();
    match (checked.checks, checked.report) {
        (Standing::Ok | Standing::Skipped, Some(report)) => Ok(report),
        (Standing::Unknown, _) => {
            Err(Error::inconclusive(findings.join("; "), "settle that before you rely on it"))
        }
        _ => Err(Error::failed(findings.join("; "), "do not rely on the report")),
    }
}
