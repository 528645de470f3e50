//! What the certificate of a report, or of a batch, says and carries.

use super::attachments::{Contents, Evidence, MAX_REPORTS, numbered};
use super::cover::cover;
use super::facts;
use super::map::Map;
use super::part::{Banner, Block, Part, Row, Section, Signatory, given};
use crate::base::{Error, Result, units};
use crate::report::timestamp::{Claim, Distrust, verify_own_signature};
use crate::report::{Effort, Note, Recomputed, Report, Signed, Verdict, recompute};

const WITNESS: &str = "A witness is a sector of known data that is written just before the \
    erase: if one is still there afterwards, the erase did not work.";

/// It depends on nothing but its reports, so that `check` can draw it again and compare.
pub struct Sheet {
    pub(super) parts: Vec<Part>,
    /// Names and contents, for a PDF to carry.
    pub(super) attachments: Vec<(String, Contents)>,
    /// It gains little, and with thousands of them it takes long.
    pub(super) compresses_signatures: bool,
}

impl Sheet {
    /// Fails for a report that contradicts itself, which must not look good on paper.
    pub fn of(signed: &Signed) -> Result<Self> {
        refuse_untrue(signed)?;
        Ok(Self::unchecked(std::slice::from_ref(signed), &[]))
    }

    /// A cover that lists the reports and the notes, and then a part for each report.
    pub fn of_batch(reports: &[Signed], notes: &[Note]) -> Result<Self> {
        if reports.len().max(notes.len()) > MAX_REPORTS {
            return Err(Error::usage(
                format!(
                    "one certificate holds at most {} reports",
                    units::count(MAX_REPORTS as u64)
                ),
                "split the batch",
            ));
        }
        reports.iter().try_for_each(refuse_untrue)?;
        Ok(Self::unchecked(reports, notes))
    }

    /// For reports that this program has just made, or has just checked.
    pub fn unchecked(reports: &[Signed], notes: &[Note]) -> Self {
        let has_cover = reports.len() + notes.len() > 1;
        let mut parts = Vec::from_iter(has_cover.then(|| cover(reports, notes)));
        let mut attachments = Vec::new();
        for (note, number) in notes.iter().zip(1..) {
            let name =
                format!("{}.{}", numbered("no-report", number, notes.len()), Note::EXTENSION);
            attachments.push((name, Contents::Held(note.to_file())));
        }
        for (signed, number) in reports.iter().zip(1..) {
            let name = numbered("report", number, reports.len()) + ".json";
            let mut part = part(signed, &name);
            if reports.len() > 1 {
                part.footer += &format!(" · No. {number} of {}", reports.len());
            }
            parts.push(part);
            attachments.extend(Evidence::held(signed, signed.token.as_deref()).named(&name));
        }
        Self { parts, attachments, compresses_signatures: true }
    }
}

fn refuse_untrue(signed: &Signed) -> Result<()> {
    let report = &signed.report;
    let mut faults = report.contradictions().join("; ");
    if faults.is_empty()
        && let Recomputed::Differs(fault) = recompute(report, Effort::Quick)
    {
        faults = fault;
    }
    let subject = format!("report {} of {}", report.id, report.disk.serial);
    if !faults.is_empty() {
        let cause = format!("{subject} does not check: {faults}");
        return Err(Error::failed(cause, "ask its signer for a true one"));
    }
    let Some(token) = &signed.token else { return Ok(()) };
    let subject = format!("the timestamp token of {subject}");
    let doubt = match verify_own_signature(token, signed) {
        Ok(claim) => claim.conflict_with(report),
        Err(Distrust::Unconfirmed(why)) => Some(why),
        Err(Distrust::False(fault)) => {
            let remedy = "get its .tsr file again, or move that away";
            return Err(Error::failed(format!("{subject} {fault}"), remedy));
        }
    };
    doubt.inspect(|doubt| tracing::warn!("{subject} {doubt}"));
    Ok(())
}

/// A page is drawn without any authority, so it never vouches for a token.
fn timestamp(claim: Claim, report: &Report) -> String {
    match claim.conflict_with(report) {
        Some(conflict) => format!("NOT CREDIBLE: the token {conflict}"),
        None => format!(
            "{}, claimed by an RFC 3161 token whose service was not verified for this page",
            facts::time(&claim.time.to_string())
        ),
    }
}

fn part(signed: &Signed, name: &str) -> Part {
    let report = &signed.report;
    let (people, read, banner) = (&report.certificate, &report.verification, Banner::of(report));
    let whole = |heading, blocks: Vec<Block>| Row::Whole(Section::new(heading, blocks));
    let has_witnesses = report.erase.as_ref().is_some_and(|erase| erase.witnesses.planted > 0);
    let mut coverage = vec![
        Block::Text(read.statement.clone()),
        Block::Map(Map::of(report)),
        Block::Facts(facts::troubles(report)),
    ];
    coverage.extend(has_witnesses.then_some(Block::Aside(WITNESS)));
    let mut stated = vec![Block::FactsInTwoColumns(facts::stated(report))];
    stated.extend(people.notes.clone().filter(|notes| !notes.trim().is_empty()).map(Block::Notes));
    let claim = signed.token.as_ref().and_then(|token| Claim::of(token, signed).ok());
    let evidence = given([
        ("Disk BLAKE3", read.blake3.clone()),
        ("Disk MD5", read.md5.clone()),
        ("Disk SHA-1", read.sha1.clone()),
        ("Disk SHA-256", read.sha256.clone()),
        ("Transcript", read.transcript.clone()),
        ("Seed", Some(read.seed.clone())),
        ("Report BLAKE3", Some(signed.digest())),
        ("Signing key", Some(signed.fingerprint())),
        ("Timestamp", claim.map(|claim| timestamp(claim, report))),
    ]);
    Part {
        title: match (&report.erase, report.verdict) {
            (None, _) => "Record of a read-back",
            (Some(_), Verdict::Passed) => "Certificate of sanitization",
            (Some(_), _) => "Record of an attempted sanitization",
        },
        issuer: people.organisation.clone().unwrap_or_default(),
        footer: format!("{} · Report {}", banner.headline, report.id),
        banner,
        rows: vec![
            whole("Why it did not pass", vec![Block::List(report.reasons.clone())]),
            Row::Halves(
                Section::new("Drive", [Block::Facts(facts::drive(report))]),
                Section::new("Method", [Block::Facts(facts::method(report))]),
            ),
            whole("Coverage", coverage),
            whole("What this does not show", vec![Block::List(report.limits.clone())]),
            whole("Stated by the operator", stated),
            whole("Evidence", vec![Block::Digests(evidence)]),
            Row::Whole(Section::how_to_check(name, claim.is_some())),
        ],
        signatories: Signatory::both(people),
    }
}
