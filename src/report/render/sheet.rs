//! What the certificate says. Its text is raw; each format makes it safe in its own way.

use super::Colour;
use super::map::Map;
use crate::base::{Error, Result, units};
use crate::drive::Disk;
use crate::report::{Certificate, Effort, Recomputed, Report, Signed, Verdict, recompute};
use crate::sanitize::{Category, Erase, Method, Performer};
use crate::store::Kind;
use crate::verify::{Fill, Run, Verification};

/// Runs of residue or unreadable sectors that are named. The map shows all.
const RUNS_SHOWN: usize = 4;

pub struct Sheet {
    pub(super) title: &'static str,
    pub(super) issuer: String,
    pub(super) banner: Banner,
    pub(super) reasons: Vec<String>,
    pub(super) drive: Facts,
    pub(super) method: Facts,
    /// What was read, and its bound.
    pub(super) coverage: String,
    pub(super) map: Map,
    pub(super) findings: Facts,
    pub(super) limits: Vec<String>,
    pub(super) record: Facts,
    pub(super) notes: Option<String>,
    pub(super) evidence: Facts,
    pub(super) signatories: [Signatory; 2],
    pub(super) footer: String,
}

pub(super) type Facts = Vec<(&'static str, String)>;

pub(super) struct Banner {
    pub colour: Colour,
    pub headline: &'static str,
    pub summary: String,
}

pub(super) struct Signatory {
    pub role: &'static str,
    /// Name, title, place and contact, as far as they were given.
    pub details: String,
}

impl Sheet {
    pub(super) const ADVICE: &str = "The signed JSON report is the record. \
        Run nullproof check on it, and compare its BLAKE3 and key with those above.";

    /// Fails for a report that contradicts itself, which must not look good on paper.
    pub fn of(signed: &Signed) -> Result<Self> {
        let report = &signed.report;
        let mut faults = report.contradictions().join("; ");
        if faults.is_empty()
            && let Recomputed::Differs(fault) = recompute(report, Effort::Quick)
        {
            faults = fault;
        }
        if !faults.is_empty() {
            let cause = format!("the report does not check: {faults}");
            return Err(Error::failed(cause, "ask its signer for a true one"));
        }
        let (people, banner) = (&report.certificate, Banner::of(report));
        Ok(Self {
            title: match (&report.erase, report.verdict) {
                (None, _) => "Record of a read-back",
                (Some(_), Verdict::Passed) => "Certificate of sanitization",
                (Some(_), _) => "Record of an attempted sanitization",
            },
            issuer: people.organisation.clone().unwrap_or_default(),
            footer: format!("{} · Report {}", banner.headline, report.id),
            banner,
            reasons: report.reasons.clone(),
            drive: drive(report),
            method: method(report),
            coverage: report.verification.statement.clone(),
            map: Map::of(report),
            findings: findings(&report.verification),
            limits: report.limits.clone(),
            record: record(people),
            notes: people.notes.clone().filter(|notes| !notes.trim().is_empty()),
            evidence: given([
                ("Disk BLAKE3", report.verification.blake3.clone()),
                ("Transcript", report.verification.transcript.clone()),
                ("Seed", Some(report.verification.seed.clone())),
                ("Report BLAKE3", Some(signed.digest())),
                ("Signing key", Some(signed.fingerprint())),
            ]),
            signatories: signatories(people),
        })
    }
}

impl Banner {
    /// Only a passed erase by a physical drive's firmware is green and says just `PASSED`.
    fn of(report: &Report) -> Self {
        let disk = &report.disk;
        let by_host = report.erase.as_ref().map(|erase| erase.performed_by == Performer::Host);
        let (colour, headline, summary) = match (report.verdict, by_host) {
            (Verdict::Failed, _) => {
                (Colour::RED, "FAILED", "Treat this disk as still holding data.")
            }
            (Verdict::Inconclusive, _) => {
                (Colour::AMBER, "INCONCLUSIVE", "This disk was not shown to be free of data.")
            }
            (_, None) => (
                Colour::BLUE,
                "PASSED: READ-BACK ONLY",
                "What was read was as expected. This run erased nothing.",
            ),
            (_, Some(true)) if disk.profile.is_some() => (
                Colour::BLUE,
                "PASSED: EMULATED DRIVE",
                "Overwritten by the host and read back. No drive firmware took part.",
            ),
            (_, Some(true)) if expects_zeros(report) => (
                Colour::BLUE,
                "PASSED: HOST OVERWRITE",
                "The host wrote zeros and read them back. This was not a firmware erase.",
            ),
            (_, Some(true)) => (
                Colour::BLUE,
                "PASSED: HOST OVERWRITE",
                "Overwritten by the host and read back. This was not a firmware erase.",
            ),
            _ if disk.is_virtual() => (
                Colour::BLUE,
                "PASSED: VIRTUAL DRIVE",
                "Erased by a virtual drive and read back. The storage behind it was not seen.",
            ),
            _ => (Colour::GREEN, "PASSED", "Erased by the drive's own firmware and read back."),
        };
        let tail = match report.erase.as_ref().and_then(|erase| erase.category) {
            Some(category) => format!(" Category: {}.", category_name(category)),
            None if disk.profile.is_some() => " The drive was emulated by the host.".into(),
            None => String::new(),
        };
        Self { colour, headline, summary: format!("{summary}{tail}") }
    }
}

fn expects_zeros(report: &Report) -> bool {
    report.verification.expected.parse().is_ok_and(|fill: Fill| fill == Fill::zeros())
}

fn given<const N: usize>(facts: [(&'static str, Option<String>); N]) -> Facts {
    let stated =
        |(label, text): (_, Option<String>)| Some((label, text.filter(|t| !t.is_empty())?));
    facts.into_iter().filter_map(stated).collect()
}

fn drive(report: &Report) -> Facts {
    let (disk, people) = (&report.disk, &report.certificate);
    let kind = match (disk.kind, disk.rotational) {
        (Kind::Ata, Some(true)) => "ATA drive, magnetic",
        (Kind::Ata, Some(false)) => "ATA drive, solid state",
        (Kind::Ata, None) => "ATA drive",
        (Kind::Block, _) => "Block device",
        (Kind::Image, _) => "Image file",
        (Kind::Nbd, _) => "NBD export",
    };
    let profile = disk.profile.as_ref().map(|name| format!(", emulating {name}"));
    let visible = units::bytes(disk.visible_sectors.saturating_mul(disk.sector_size.into()));
    let sectors = units::sectors(disk.visible_sectors);
    let after = report.disk_after.as_ref();
    let change = |show: fn(&Disk) -> String| match after.map(show) {
        Some(after) if after == show(disk) => after,
        after => format!("{}; afterwards {}", show(disk), after.as_deref().unwrap_or("unknown")),
    };
    let ata = !disk.is_plain();
    given([
        ("Manufacturer", people.manufacturer.clone()),
        ("Model", Some(disk.model.clone())),
        ("Serial", Some(disk.serial.clone())),
        ("Firmware", ata.then(|| disk.firmware.clone())),
        ("Type", Some(format!("{kind}{}", profile.unwrap_or_default()))),
        ("Found at", Some(disk.location.clone())),
        ("Visible", Some(format!("{visible}, {sectors}"))),
        ("Sector", Some(format!("{} bytes", disk.sector_size))),
        ("Hidden", Some(change(hidden)).filter(|areas| ata || areas != "none")),
        ("Security", ata.then(|| change(security))),
    ])
}

fn hidden(disk: &Disk) -> String {
    let size = |name, start: Option<u64>, end: Option<u64>| match start.zip(end) {
        Some((start, end)) if end <= start => None,
        Some((start, end)) => Some(format!("{name} of {}", units::sectors(end - start))),
        None => Some(format!("{name} unknown")),
    };
    let hpa = size("HPA", Some(disk.visible_sectors), disk.native_sectors);
    let dco = size("DCO", disk.native_sectors, disk.factory_sectors);
    let areas: Vec<_> = hpa.into_iter().chain(dco).collect();
    if areas.is_empty() { "none".into() } else { areas.join(", ") }
}

fn security(disk: &Disk) -> String {
    let state = match disk.security {
        security if !security.supported => "not supported",
        security if security.locked => "locked",
        security if security.enabled => "password set",
        _ => "no password",
    };
    format!("{state}{}", if disk.security.frozen { ", frozen" } else { "" })
}

fn method(report: &Report) -> Facts {
    let (erase, read) = (report.erase.as_ref(), &report.verification);
    let performer = |erase: &Erase| match erase.performed_by {
        Performer::Host if report.disk.profile.is_some() => {
            "the host, emulating a drive".to_owned()
        }
        Performer::Host => "the host".into(),
        Performer::Firmware if report.disk.is_virtual() => "a virtual drive".into(),
        Performer::Firmware => "the drive's firmware".into(),
    };
    let category = |erase: &Erase| match erase.category {
        Some(category) => format!("{} (NIST SP 800-88)", category_name(category)),
        None => "none".into(),
    };
    let witnesses = |erase: &Erase| {
        format!("{} planted, {} survived", erase.witnesses.planted, erase.witnesses.survived)
    };
    let extent = match &read.sample {
        Some(sample) => format!("sampled in {} subsections", units::count(sample.subsections)),
        None => "full".into(),
    };
    let unfinished = if read.complete { "" } else { ", not finished" };
    let resumed = if read.gaps.is_empty() { "" } else { ", resumed after a pause" };
    let name = |erase: &Erase| match report.disk.is_plain() {
        true if expects_zeros(report) => method_name(Method::Overwrite),
        true => "an overwrite",
        false => method_name(erase.method),
    };
    let tool = &report.tool;
    given([
        ("Erase", Some(erase.map_or("none", name).into())),
        ("Done by", erase.map(performer)),
        ("Category", erase.map(category)),
        ("Witnesses", erase.map(witnesses)),
        ("Read-back", Some(format!("{extent}{unfinished}{resumed}"))),
        ("Started", Some(time(&report.started))),
        ("Finished", Some(time(&report.finished))),
        ("Tool", Some(format!("{} {} on {}", tool.name, tool.version, report.host))),
    ])
}

fn method_name(method: Method) -> &'static str {
    match method {
        Method::Auto | Method::Security => "SECURITY ERASE UNIT",
        Method::SecurityEnhanced => "SECURITY ERASE UNIT, enhanced",
        Method::FormatUnit => "FORMAT UNIT",
        Method::Overwrite => "one pass of zeros",
        Method::SanitizeOverwrite => "SANITIZE, overwrite",
        Method::SanitizeBlock => "SANITIZE, block erase",
        Method::SanitizeCrypto => "SANITIZE, crypto scramble",
        Method::NvmeFormat => "Format NVM, user data erase",
        Method::NvmeFormatCrypto => "Format NVM, cryptographic erase",
        Method::ScsiFormat => "FORMAT UNIT, full",
        Method::LuksKeys => "zeros over the LUKS headers and key slots",
    }
}

fn category_name(category: Category) -> &'static str {
    match category {
        Category::Clear => "Clear",
        Category::Purge => "Purge",
    }
}

fn time(text: &str) -> String {
    text.parse::<jiff::Timestamp>()
        .map_or_else(|_| text.into(), |time| time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string())
}

fn findings(read: &Verification) -> Facts {
    let places = |sectors: u64, runs: &[Run]| {
        let run = |run: &Run| match run.sectors {
            0 | 1 => run.lba.to_string(),
            length => format!("{}–{}", run.lba, run.lba.saturating_add(length - 1)),
        };
        let shown: Vec<_> = runs.iter().take(RUNS_SHOWN).map(run).collect();
        let more = if runs.len() > RUNS_SHOWN { " and more; see the report" } else { "" };
        (sectors > 0)
            .then(|| format!("{} at LBA {}{more}", units::sectors(sectors), shown.join(", ")))
    };
    given([
        ("Residue", places(read.residue_sectors, &read.residue)),
        ("Unreadable", places(read.unreadable_sectors, &read.unreadable)),
    ])
}

fn record(people: &Certificate) -> Facts {
    given([
        ("Asset tag", people.asset_tag.clone()),
        ("Case", people.case_number.clone()),
        ("Media type", people.media_type.clone()),
        ("Source", people.media_source.clone()),
        ("Destination", people.destination.clone()),
        ("Backup", people.backup.clone()),
        ("Class before", people.confidentiality_before.clone()),
        ("Class after", people.confidentiality_after.clone()),
    ])
}

fn signatories(people: &Certificate) -> [Signatory; 2] {
    let signatory = |role, details: [&Option<String>; 4]| {
        let stated = details.into_iter().filter_map(Option::as_deref).filter(|t| !t.is_empty());
        Signatory { role, details: stated.collect::<Vec<_>>().join(" · ") }
    };
    let Certificate { operator, operator_title, location, operator_contact, .. } = people;
    let Certificate { verifier, verifier_title, verifier_location, verifier_contact, .. } = people;
    [
        signatory("Operator", [operator, operator_title, location, operator_contact]),
        signatory("Verifier", [verifier, verifier_title, verifier_location, verifier_contact]),
    ]
}

/// The headings of the parts that both formats lay out themselves.
pub(super) mod heading {
    pub const REASONS: &str = "Why it did not pass";
    pub const DRIVE: &str = "Drive";
    pub const METHOD: &str = "Method";
    pub const COVERAGE: &str = "Coverage";
    pub const LIMITS: &str = "What this does not show";
    pub const RECORD: &str = "Stated by the operator";
    pub const EVIDENCE: &str = "Evidence";
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    #[test]
    fn only_a_passed_firmware_erase_of_a_physical_drive_is_green() {
        let banner = |change: fn(&mut Report)| {
            let mut report = example::passed();
            change(&mut report);
            let banner = Banner::of(&report);
            (banner.colour == Colour::GREEN, banner.headline)
        };
        assert_eq!(banner(|_| ()), (true, "PASSED"));
        assert_eq!(banner(|r| r.verdict = Verdict::Failed), (false, "FAILED"));
        assert_eq!(banner(|r| r.verdict = Verdict::Inconclusive), (false, "INCONCLUSIVE"));
        assert_eq!(banner(|r| r.erase = None), (false, "PASSED: READ-BACK ONLY"));
        assert_eq!(banner(|r| r.disk.model = "QEMU HD".into()), (false, "PASSED: VIRTUAL DRIVE"));
        assert_eq!(
            banner(|r| r.erase.as_mut().unwrap().performed_by = Performer::Host),
            (false, "PASSED: HOST OVERWRITE")
        );
    }
}
