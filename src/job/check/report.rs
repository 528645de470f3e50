//! The steps of a check that need no disk.

use std::path::Path;

use jiff::Timestamp;
use serde::Serialize;

use crate::report::render::Rendering;
use crate::report::timestamp::{Authorities, Claim, Distrust, verify_own_signature};
use crate::report::{
    Document, Effort, Note, Recomputed, Report, Signed, SignedFile, Signers, Source, Verdict,
    recompute,
};
use crate::sanitize::RULES;

/// Whom the user believes.
pub struct Trust {
    pub signers: Option<Signers>,
    pub timestamp_authorities: Option<Authorities>,
    /// When the signer must have been valid. By default that is the time of a trusted timestamp,
    /// or else now.
    pub time: Option<Timestamp>,
}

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

#[derive(Clone, Debug, Serialize)]
pub struct CheckStep {
    pub step: &'static str,
    pub outcome: Standing,
    pub detail: String,
}

#[derive(Clone, Debug, Serialize)]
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
    pub steps: Vec<CheckStep>,
    /// The file that the report was read from.
    pub file: String,
    /// When a trusted service saw the report.
    pub timestamp: Option<Timestamp>,
    /// What kind of document it is.
    pub document: Document,
    /// What any other document says, as sentences.
    #[serde(skip)]
    pub says: Vec<String>,
    /// `None` for any other document, and if its signature does not match.
    #[serde(skip)]
    pub report: Option<Report>,
}

impl Checked {
    /// Checks each report in the file at `path`. Only a batch certificate has more than one.
    pub(super) fn reports_in(
        source: Source,
        path: &Path,
        trust: &Trust,
        effort: Effort,
    ) -> Vec<Self> {
        let Source { reports, pdf, notes, logo, .. } = source;
        let (mut all, mut intact) = (Vec::new(), Vec::new());
        for report in reports {
            let mut checked = Self::new(path);
            match report {
                Ok(signed) => {
                    checked.check(&signed, trust, effort);
                    intact.push(signed);
                }
                Err(error) => checked.add("signature", Standing::Bad, error.to_string()),
            }
            all.push(checked);
        }
        if let Some(pdf) = pdf {
            let all_check = all.iter().all(|checked| checked.checks != Standing::Bad);
            let is_redrawn =
                all_check && Rendering::is_pdf_of(&intact, &notes, logo.as_deref(), &pdf);
            for checked in &mut all {
                checked.add_page(is_redrawn, logo.is_some());
                checked.add_notes(&notes);
            }
        }
        all
    }

    pub(super) fn new(path: &Path) -> Self {
        Self {
            schema: "nullproof.check/1",
            checks: Standing::Ok,
            verdict: None,
            report_blake3: None,
            fingerprint: None,
            signer: None,
            steps: Vec::new(),
            file: path.to_string_lossy().into_owned(),
            timestamp: None,
            document: Document::Report,
            says: Vec::new(),
            report: None,
        }
    }

    pub(super) fn add(&mut self, step: &'static str, outcome: Standing, detail: String) {
        self.checks = self.checks.max(outcome);
        self.verdict = self.verdict.filter(|_| outcome != Standing::Bad);
        self.steps.push(CheckStep { step, outcome, detail });
    }

    fn check(&mut self, signed: &Signed, trust: &Trust, effort: Effort) {
        self.verdict = Some(signed.report.verdict);
        self.report = Some(signed.report.clone());
        self.add_signature(signed);
        let signed_by = self.check_timestamp(signed, trust.timestamp_authorities.as_ref());
        self.check_signer(signed, trust.signers.as_ref(), trust.time.or(signed_by));
        self.check_figures(&signed.report, effort);
    }

    pub(super) fn add_signature(&mut self, file: &SignedFile) {
        self.document = file.document();
        (self.report_blake3, self.fingerprint) = (Some(file.digest()), Some(file.fingerprint()));
        self.add("signature", Standing::Ok, format!("made by {}", file.fingerprint()));
    }

    /// Gives the time by which the signature is shown to have been made.
    fn check_timestamp(
        &mut self,
        signed: &Signed,
        roots: Option<&Authorities>,
    ) -> Option<Timestamp> {
        let verified = match (&signed.token, roots) {
            (None, None) => return None,
            (None, Some(_)) => {
                self.add("timestamp", Standing::Unknown, "no token came with the report".into());
                return None;
            }
            (Some(token), None) => verify_own_signature(token, signed),
            (Some(token), Some(roots)) => roots.verify(token, signed),
        };
        let credible = verified.and_then(|claim| match claim.conflict_with(&signed.report) {
            Some(conflict) => Err(Distrust::Unconfirmed(conflict)),
            None => Ok(claim),
        });
        let mut signed_by = None;
        let (outcome, detail) = match credible {
            Err(Distrust::False(why)) => (Standing::Bad, format!("the token {why}")),
            Err(Distrust::Unconfirmed(why)) => (Standing::Unknown, format!("the token {why}")),
            Ok(Claim { time, .. }) if roots.is_none() => (
                Standing::Skipped,
                format!(
                    "a token claims {time}, but its service was not verified, and anyone can make \
                     one; check it with --timestamp-ca"
                ),
            ),
            Ok(Claim { time, covers_signature }) => {
                self.timestamp = Some(time);
                signed_by = covers_signature.then_some(time);
                let what = if covers_signature { "and its" } else { "but not its" };
                (
                    Standing::Ok,
                    format!("a trusted service saw the report {what} signature at {time}"),
                )
            }
        };
        self.add("timestamp", outcome, detail);
        signed_by
    }

    pub(super) fn check_signer(
        &mut self,
        signed: &SignedFile,
        signers: Option<&Signers>,
        at: Option<Timestamp>,
    ) {
        let when = at.map(|time| format!(", as of {time}")).unwrap_or_default();
        let time = at.unwrap_or_else(Timestamp::now);
        let (outcome, detail) = match signers.map(|signers| signers.vouch_for(signed, time)) {
            Some(Ok(principals)) => {
                (Standing::Ok, format!("{}{when}", self.signer.insert(principals)))
            }
            Some(Err(cause)) => (Standing::Unknown, format!("in the signers file, {cause}{when}")),
            None => {
                (Standing::Unknown, "anyone can sign; name keys you trust with --signers".into())
            }
        };
        self.add("signer", outcome, detail);
    }

    pub(super) fn add_consistency(&mut self, contradictions: &[&str]) {
        match contradictions {
            [] => self.add("consistency", Standing::Ok, "its fields agree with each other".into()),
            faults => self.add("consistency", Standing::Bad, faults.join("; ")),
        }
    }

    fn check_figures(&mut self, report: &Report, effort: Effort) {
        let contradictions = report.contradictions();
        self.add_consistency(&contradictions);
        if !contradictions.is_empty() {
            return;
        }
        if report.tool.rules != RULES {
            let number = report.tool.rules;
            let detail = format!(
                "it was made under table {number} of methods; check it with a later nullproof"
            );
            self.add("rules", Standing::Unknown, detail);
        }
        let (outcome, detail) = match recompute(report, effort) {
            Recomputed::Agrees(detail) => (Standing::Ok, detail),
            Recomputed::Skipped(detail) => (Standing::Skipped, detail),
            Recomputed::Differs(detail) => (Standing::Bad, detail),
        };
        self.add("digests", outcome, detail);
    }

    /// Anyone can attach a true report to a false page, so a page counts only if it is exactly
    /// what the report gives.
    pub(super) fn add_page(&mut self, is_redrawn: bool, has_logo: bool) {
        let (document, logo) =
            (self.document, if has_logo { "; its logo is not signed" } else { "" });
        let command = if document == Document::Account { "account" } else { "render" };
        let (outcome, detail) = match is_redrawn {
            true => (
                Standing::Ok,
                format!(
                    "it shows what the attached {document} says: drawing that gives the same file{logo}"
                ),
            ),
            false => (
                Standing::Unknown,
                format!(
                    "only the attachment was checked, not the page, which was edited, saved again, or \
                     drawn by another version or with other fonts; `nullproof {command}` draws a true one"
                ),
            ),
        };
        self.add("page", outcome, detail);
    }

    /// A batch is not done while its cover lists disks without a report.
    fn add_notes(&mut self, notes: &[Note]) {
        let Some(first) = notes.first() else { return };
        let (count, first) = (notes.len(), first.label());
        let detail =
            format!("the cover also lists disks without a report ({count}), such as {first}");
        self.add("batch", Standing::Unknown, detail);
    }
}
