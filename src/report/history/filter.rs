//! Which entries to list.

use std::str::FromStr;

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::Entry;
use crate::base::text::folded;
use crate::report::{Verdict, parse_time};

/// An entry must meet every condition that is given.
#[derive(Default, clap::Args)]
#[command(next_help_heading = "Filters", about = None, long_about = None)]
pub struct Filter {
    /// Only the runs on the disk with this serial, in any letter case
    #[arg(long)]
    serial: Option<String>,
    /// Only this customer's runs; the whole name, in any letter case
    #[arg(long, value_name = "NAME")]
    customer: Option<String>,
    /// Only the runs with this case number
    #[arg(long, value_name = "NUMBER")]
    case_number: Option<String>,
    /// Only the runs that ended so: passed, failed or inconclusive; may be repeated
    #[arg(long, value_delimiter = ',', value_parser = parse_verdict)]
    verdict: Vec<Verdict>,
    /// Only the runs that ended on or after this day or time, such as 2030-01-31 or 2030-01-31T14:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<Period>,
    /// Only the runs that ended on or before this day or time
    #[arg(long, value_name = "TIME")]
    until: Option<Period>,
}

impl Filter {
    pub fn ends_before_it_starts(&self) -> bool {
        self.since.zip(self.until).is_some_and(|(since, until)| until.last < since.first)
    }

    pub fn admits(&self, entry: &Entry) -> bool {
        let finished = || entry.run.finished.parse::<Timestamp>().ok();
        let customer = entry.details().and_then(|details| details.customer.as_deref());
        let is_run = entry.run.event.is_none();
        (self.verdict.is_empty() || is_run && self.verdict.contains(&entry.run.verdict))
            && names(&self.serial, Some(&entry.run.serial))
            && names(&self.customer, customer)
            && names(&self.case_number, entry.run.case_number.as_deref())
            && self.since.is_none_or(|since| finished().is_some_and(|time| time >= since.first))
            && self.until.is_none_or(|until| finished().is_some_and(|time| time <= until.last))
    }
}

/// Letter case, spacing and the way an accent was typed make no difference.
fn names(wanted: &Option<String>, stated: Option<&str>) -> bool {
    wanted.as_ref().is_none_or(|wanted| folded(wanted) == folded(stated.unwrap_or_default()))
}

fn parse_verdict(typed: &str) -> Result<Verdict, &'static str> {
    serde_json::from_value(typed.trim().to_lowercase().into())
        .map_err(|_| "it is none of passed, failed and inconclusive")
}

/// A whole day, hour, minute or second, in local time unless it names its offset.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Period {
    first: Timestamp,
    last: Timestamp,
}

impl Period {
    fn in_zone(text: &str, zone: &TimeZone) -> Option<Self> {
        let moment = |first: Timestamp| {
            let last = first.checked_add(last_unit(text) - SignedDuration::from_nanos(1)).ok()?;
            Some(Self { first, last })
        };
        if let Ok(time) = text.parse() {
            return moment(time);
        }
        let (civil, zone) = match text.strip_suffix(['Z', 'z']) {
            Some(civil) => (civil, &TimeZone::UTC),
            None => (text, zone),
        };
        if civil.len() <= "2030-01-31".len() {
            let day: Date = civil.parse().ok()?;
            let start = |day: Date| zone.to_timestamp(day.into()).ok();
            let next = start(day.tomorrow().ok()?)?;
            return Some(Self { first: start(day)?, last: next - SignedDuration::from_nanos(1) });
        }
        let time = civil.parse().ok().and_then(|time: DateTime| zone.to_timestamp(time).ok());
        time.or_else(|| parse_time(text).ok()).and_then(moment)
    }
}

/// The length of the smallest unit that a valid time spells out.
fn last_unit(time: &str) -> SignedDuration {
    const DIGITS_OF_A_DAY: usize = 8;
    let digits = time.match_indices(|c: char| c.is_ascii_digit());
    let clock = digits.map(|(at, _)| &time[at..]).nth(DIGITS_OF_A_DAY).unwrap_or_default();
    let before_zone = clock.chars().take_while(|&c| c.is_ascii_digit() || ":.,".contains(c));
    match before_zone.filter(char::is_ascii_digit).count() {
        2 => SignedDuration::from_hours(1),
        4 => SignedDuration::from_mins(1),
        6 => SignedDuration::from_secs(1),
        _ => SignedDuration::from_nanos(1),
    }
}

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::in_zone(text.trim(), &TimeZone::system())
            .ok_or("write a day as 2030-01-31, or a time as 2030-01-31T14:00, with Z added for UTC")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_in_any_letter_case_of_its_language() {
        let matches = |wanted: &str, stated| names(&Some(wanted.into()), Some(stated));
        assert!(matches("istanbul", "İSTANBUL") && matches("IŞIK", "ışık"));
        assert!(matches("STRASSE GMBH", "Straße GmbH") && matches("STRAẞE", "strasse"));
        assert!(matches("ΟΔΟΣ", "οδος") && !matches("Muller", "Müller"));
    }

    #[test]
    fn a_period_is_whole_and_local_unless_it_says_otherwise() {
        let tokyo = TimeZone::fixed(jiff::tz::offset(9));
        let read = |text| {
            Period::in_zone(text, &tokyo).map(|it| format!("{:.0} {:.0}", it.first, it.last))
        };
        for (typed, meant) in [
            ("2030-01-31", "2030-01-30T15:00:00Z 2030-01-31T14:59:59Z"),
            ("20300131Z", "2030-01-31T00:00:00Z 2030-01-31T23:59:59Z"),
            ("2030-01-31 14:00", "2030-01-31T05:00:00Z 2030-01-31T05:00:59Z"),
            ("2030-01-31T14:00+01:00", "2030-01-31T13:00:00Z 2030-01-31T13:00:59Z"),
            ("203001311400Z", "2030-01-31T14:00:00Z 2030-01-31T14:00:59Z"),
            ("2030-01-31T14:00:07-01:00", "2030-01-31T15:00:07Z 2030-01-31T15:00:07Z"),
            ("2030-01-31T14Z", "2030-01-31T14:00:00Z 2030-01-31T14:59:59Z"),
        ] {
            assert_eq!(read(typed).unwrap(), meant);
        }
        assert!(["", "01/02/2030", "2030-02-30", "9999-12-31"].iter().all(|it| read(it).is_none()));
    }
}
