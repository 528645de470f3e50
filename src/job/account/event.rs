//! One thing that happened to a drive, whichever record tells of it.

use std::ops::Range;

use jiff::{SignedDuration, Timestamp};

use crate::base::text::folded;
use crate::report::account::{Account, Citation, Drive, State};
use crate::report::{Marks, Occurrence, Report, Signed, SignedStatement, Summary, Verdict, stated};
use crate::sanitize::{Category, Method};
use crate::store::device::identity::is_placeholder;
use crate::verify::{Pattern, Verification};

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Erased {
        category: Option<Category>,
        left: Reading,
    },
    Failed,
    Unfinished,
    Refused,
    /// A read-back alone failed, or found what may be encrypted data.
    FoundData(Reading),
    /// A read-back alone that found no data.
    ReadBack,
    Destroyed,
    /// It claims an erase or a destruction, and cannot be believed.
    Unproven,
}

/// What a read-back found on the whole disk, where that can be said.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    fill: Option<String>,
    blake3: Option<String>,
}

/// An NVMe namespace: the serial of its drive, and its number.
pub type Namespace = (String, u32);

#[derive(Clone)]
pub struct Event {
    pub id: String,
    pub outcome: Outcome,
    pub why: String,
    pub remarks: Vec<String>,
    pub moment: Timestamp,
    /// Its bench's clock was known to be wrong.
    pub is_misdated: bool,
    /// Which history has it, and where.
    pub chain: Option<(usize, u64)>,
    pub citation: Option<Citation>,
    pub serial: String,
    pub marks: Option<Marks>,
    pub asset_tag: Option<String>,
    /// The tag in the form in which it is compared.
    pub tag_key: Option<String>,
    pub customer: Option<String>,
    pub case_number: Option<String>,
    pub host: String,
    pub location: String,
    /// The whole seconds in which an erase held the drive.
    pub held: Option<Range<Timestamp>>,
    pub bytes: Option<u64>,
    pub is_virtual: bool,
    pub namespace: Option<Namespace>,
    /// The others of its drive, each of which is a disk with an erase of its own.
    pub other_namespaces: Vec<Namespace>,
}

impl Event {
    /// `doubt` says why it cannot be believed, if so. That matters only for a pass.
    pub fn of_report(signed: &Signed, doubt: Option<String>) -> Self {
        let (report, run) = (&signed.report, Summary::of(signed));
        let citation = Some(cite(&run, Some(report.verdict), doubt.is_none()));
        let mut event = Self { citation, ..Self::of_run(&run).about(report) };
        let reason = report.reasons.first().map_or("", String::as_str);
        (event.outcome, event.why) = match (&report.erase, report.verdict, doubt) {
            (Some(erase), Verdict::Passed, None) => {
                let read = &report.verification;
                let left =
                    Reading { fill: Some(read.expected.clone()), blake3: read.blake3.clone() };
                event.remarks = report.disk.unreached.iter().map(|it| it.detail.clone()).collect();
                if erase.method == Method::LuksKeys {
                    event.remarks.push("Only its keys were erased. The ciphertext remains.".into());
                }
                (Outcome::Erased { category: erase.category, left }, report.what_happened())
            }
            (Some(_), Verdict::Passed, Some(doubt)) => {
                (Outcome::Unproven, format!("Report {} says passed, but {doubt}.", report.id))
            }
            (Some(_), Verdict::Inconclusive, _) if report.verification.complete => {
                (Outcome::Failed, format!("The erase was inconclusive. {reason}"))
            }
            (None, Verdict::Failed, _) => {
                (Outcome::FoundData(Reading::of_failure(report)), event.why)
            }
            (None, Verdict::Inconclusive, _)
                if report.verification.expected == Verification::RANDOM
                    && report.verification.sectors_read > 0 =>
            {
                let found = Reading { fill: Some(Verification::RANDOM.into()), blake3: None };
                (
                    Outcome::FoundData(found),
                    "It holds random bytes, which may be encrypted data.".into(),
                )
            }
            _ => (event.outcome, event.why),
        };
        if let Some(nvme) = &report.disk.nvme {
            let named = |number: &u32| (nvme.drive_serial.clone(), *number);
            event.namespace = nvme.namespace.as_ref().map(named);
            event.other_namespaces = nvme.other_namespaces.iter().map(named).collect();
        }
        let times = report.started.parse().ok().zip(report.finished.parse().ok());
        let is_unbroken = report.erase.as_ref().is_some_and(|erase| erase.gaps.is_empty());
        let is_whole_erase = is_unbroken && !report.is_from_journal();
        event.held = times.filter(|_| is_whole_erase).map(|(start, end)| start..end);
        event
    }

    /// For the report that a journal holds.
    pub fn of_unfinished(report: &Report) -> Self {
        Self::of_run(&Summary::of_unfinished(report)).about(report)
    }

    pub fn of_statement(signed: &SignedStatement, doubt: Option<String>) -> Self {
        let (statement, run) = (&signed.statement, Summary::of_statement(signed));
        let citation = Some(cite(&run, None, doubt.is_none()));
        let (outcome, why) = match doubt {
            None => (Outcome::Destroyed, statement.sentence()),
            Some(doubt) => {
                (Outcome::Unproven, format!("Statement {} says destroyed, but {doubt}.", run.id))
            }
        };
        let marks = statement.wwn.as_ref().map(|wwn| Marks::of_wwn(Some(wwn.clone())));
        Self { outcome, why, citation, marks, ..Self::of_run(&run) }
    }

    /// What an earlier account says of a drive, for when the record behind that was not read. It
    /// closes no drive.
    pub fn of_account(account: &Account, number: usize, drive: &Drive) -> Option<Self> {
        let outcome = match drive.state {
            State::Failed => Outcome::Failed,
            State::Unfinished => Outcome::Unfinished,
            State::Refused => Outcome::Refused,
            State::NotSeen if drive.serial.is_empty() => return None,
            State::NotSeen => Outcome::ReadBack,
            State::Erased | State::Destroyed => Outcome::Unproven,
        };
        let why = match drive.state.is_open() {
            true => format!("According to account {}: {}", account.id, drive.why),
            false => {
                format!("Account {} says {}, but that record is missing.", account.id, drive.state)
            }
        };
        // Its time is cut to the second, and what is open counts as the latest within that.
        let second: Timestamp = drive.since.as_ref().unwrap_or(&account.made).parse().ok()?;
        Some(Self {
            id: format!("{}-{number}", account.id),
            outcome,
            why,
            remarks: Vec::new(),
            moment: second.checked_add(SignedDuration::from_nanos(999_999_999)).ok()?,
            is_misdated: false,
            chain: None,
            citation: None,
            serial: drive.serial.clone(),
            marks: drive.wwn.clone().map(|wwn| Marks::of_wwn(Some(wwn))),
            asset_tag: drive.asset_tag.clone(),
            tag_key: stated(&drive.asset_tag).map(folded),
            customer: drive.customer.clone().or(account.certificate.customer.clone()),
            case_number: drive.case_number.clone().or(account.certificate.case_number.clone()),
            host: account.host.clone(),
            location: drive.location.clone().unwrap_or_default(),
            held: None,
            bytes: None,
            is_virtual: drive.is_virtual,
            namespace: None,
            other_namespaces: Vec::new(),
        })
    }

    /// For an entry of a history, or a note. Nobody has signed it, so it closes no drive.
    pub fn of_run(run: &Summary) -> Self {
        let missing = |what| format!("The history has {what}, but its signed file is missing.");
        let (outcome, why) = match (run.event, run.method, run.verdict) {
            (Some(Occurrence::Refused), ..) => (Outcome::Refused, run.reason()),
            (Some(Occurrence::Unfinished), ..) => (Outcome::Unfinished, run.reason()),
            (Some(Occurrence::StatedDestroyed), ..) => (Outcome::Unproven, missing("a statement")),
            (_, Some(_), Verdict::Passed) => (Outcome::Unproven, missing("an erase that passed")),
            (_, Some(_), Verdict::Failed) => {
                (Outcome::Failed, format!("The erase did not pass. {}", run.reason()))
            }
            (_, Some(_), Verdict::Inconclusive) => {
                (Outcome::Unfinished, format!("The erase did not finish. {}", run.reason()))
            }
            (_, None, Verdict::Failed) => (
                Outcome::FoundData(Reading::default()),
                format!("A read-back failed. {}", run.reason()),
            ),
            (_, None, verdict) => {
                (Outcome::ReadBack, format!("It has a read-back ({verdict}), and no erase."))
            }
        };
        Self {
            id: run.id.clone(),
            outcome,
            why: why.trim().into(),
            remarks: Vec::new(),
            moment: run.moment(),
            is_misdated: false,
            chain: None,
            citation: None,
            serial: run.serial.clone(),
            marks: run.marks.clone(),
            asset_tag: stated(&run.asset_tag).map(String::from),
            tag_key: stated(&run.asset_tag).map(folded),
            customer: stated(&run.customer()).map(String::from),
            case_number: stated(&run.case_number).map(String::from),
            host: run.host.clone(),
            location: run.location.clone(),
            held: None,
            bytes: None,
            is_virtual: run.emulated,
            namespace: None,
            other_namespaces: Vec::new(),
        }
    }

    fn about(self, report: &Report) -> Self {
        let disk = &report.disk;
        let (marks, bytes) = (Some(Marks::of(disk)), Some(disk.whole_bytes()));
        let is_misdated = report.is_misdated();
        Self {
            moment: report.moment(),
            is_misdated,
            marks,
            bytes,
            is_virtual: disk.is_virtual(),
            ..self
        }
    }

    /// Whether another disk in its place would have had the same serial, and nothing else tells.
    pub fn may_be_of_any_disk_there(&self) -> bool {
        let is_of_place = ["NBD-", "DEV-"].iter().any(|start| self.serial.starts_with(start));
        let has_wwn = self.marks.as_ref().is_some_and(|marks| marks.wwn.is_some());
        (is_of_place || is_placeholder(&self.serial)) && !has_wwn && self.tag_key.is_none()
    }

    /// Whether it would close its drive.
    pub fn closes(&self) -> bool {
        matches!(self.outcome, Outcome::Erased { .. } | Outcome::Destroyed)
    }
}

fn cite(run: &Summary, verdict: Option<Verdict>, trusted: bool) -> Citation {
    let Summary { id, report_blake3: blake3, finished: time, signer, .. } = run.clone();
    Citation { id, blake3, verdict, time, signer, trusted }
}

impl Reading {
    /// Says nothing if the read-back failed for more than what the sectors hold.
    fn of_failure(report: &Report) -> Self {
        let read = &report.verification;
        if report.reasons.len() != 1 || read.residue_sectors == 0 {
            return Self::default();
        }
        let fills_all = |it: &&Pattern| it.sectors >= read.residue_sectors.max(read.sectors_read);
        let fill = read.patterns.iter().find(fills_all).map(|it| it.hex.clone());
        Self { fill, blake3: read.blake3.clone() }
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.fill.is_some() && self.fill == other.fill
            || self.blake3.is_some() && self.blake3 == other.blake3
    }
}
