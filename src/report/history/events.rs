//! The entries that have no report. To a program that knows no events, each is inconclusive.

use jiff::Timestamp;

use super::entry::{Details, Occurrence, Summary};
use crate::base::{self, Error};
use crate::drive::Disk;
use crate::report::marks::Marks;
use crate::report::{Certificate, Report, SignedStatement, Verdict};
use crate::store::Origin;

const UNFINISHED: &str =
    "An erase began and has no report: it was cut short, or still runs. Data may remain.";

/// A disk, as far as it is known.
pub enum Subject {
    Asked(Box<Disk>),
    /// It could not be asked. Its serial may be empty.
    Named {
        location: String,
        serial: String,
    },
}

impl Summary {
    pub fn of_release(id: String, disk: &Disk) -> Self {
        Self::of_event(id, Occurrence::Release, &disk.into(), Timestamp::now())
    }

    pub fn of_refusal(id: String, disk: &Subject, people: &Certificate, error: &Error) -> Self {
        Self::of_event(id, Occurrence::Refused, disk, Timestamp::now())
            .stating(people, format!("Refused: {}.", error.cause()))
    }

    /// For an erase that begins now.
    pub fn of_beginning(id: String, disk: &Disk, people: &Certificate) -> Self {
        Self::of_event(id, Occurrence::Unfinished, &disk.into(), Timestamp::now())
            .stating(people, UNFINISHED.into())
    }

    /// For the report that a journal holds.
    pub fn of_unfinished(report: &Report) -> Self {
        Self {
            verdict: Verdict::Inconclusive,
            category: None,
            event: Some(Occurrence::Unfinished),
            marks: Some(Marks::of(&report.disk)),
            ..Self::of_unsigned(report).stating(&report.certificate, UNFINISHED.into())
        }
    }

    pub fn of_statement(SignedStatement { statement, file }: &SignedStatement) -> Self {
        let disk = Subject::Named { location: String::new(), serial: statement.serial.clone() };
        let (id, event) = (statement.id.clone(), Occurrence::StatedDestroyed);
        let run = Self::of_event(id, event, &disk, statement.recorded)
            .stating(&statement.certificate, statement.sentence());
        Self { signer: file.fingerprint(), report_blake3: file.digest(), ..run }
    }

    fn stating(self, people: &Certificate, reason: String) -> Self {
        Self {
            operator: people.operator.clone(),
            asset_tag: people.asset_tag.clone(),
            case_number: people.case_number.clone(),
            details: Some(Details::stated(people, &[reason])),
            ..self
        }
    }

    fn of_event(id: String, event: Occurrence, subject: &Subject, time: Timestamp) -> Self {
        let (disk, location, serial) = match subject {
            Subject::Asked(disk) => (Some(&**disk), &disk.location, &disk.serial),
            Subject::Named { location, serial } => (None, location, serial),
        };
        Self {
            id,
            started: format!("{time:.0}"),
            finished: format!("{time:.0}"),
            verdict: Verdict::Inconclusive,
            method: None,
            performed_by: None,
            category: None,
            emulated: disk.is_some_and(|disk| disk.emulated),
            model: disk.map(|disk| disk.model.clone()).unwrap_or_default(),
            serial: serial.clone(),
            location: location.clone(),
            lies_on: disk.map(|disk| disk.lies_on.clone()).unwrap_or_default(),
            bytes_in_scope: 0,
            operator: None,
            asset_tag: None,
            case_number: None,
            host: base::host_name(),
            signer: String::new(),
            report_blake3: String::new(),
            event: Some(event),
            refused_read_back: false,
            marks: disk.map(Marks::of),
            finished_nanosecond: time.subsec_nanosecond().try_into().ok(),
            details: None,
        }
    }
}

impl From<&Disk> for Subject {
    fn from(disk: &Disk) -> Self {
        Self::Asked(disk.clone().into())
    }
}

impl From<&Origin> for Subject {
    fn from(origin: &Origin) -> Self {
        Self::Named { location: origin.location.clone(), serial: origin.serial.clone() }
    }
}
