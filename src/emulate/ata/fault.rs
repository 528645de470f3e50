//! The faults and their syntax.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::Error;

const MAX_FILL_BYTES: usize = 64;

/// One way for a drive to lie or fail. Ranges count sectors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Fault {
    /// Erases report success and write nothing.
    NoopErase,
    /// Erases stop at the lasting HPA or AMAC limit.
    SkipHpa,
    /// Erases spare these sectors.
    Skip(Range<u64>),
    /// Reads of these sectors fail.
    Unreadable(Range<u64>),
    /// These sectors start out on the reassignment list.
    Reassigned(Range<u64>),
    /// Erases write this pattern, repeated from byte 0 of the medium.
    Fill(Vec<u8>),
    /// Erases write random bytes.
    RandomFill,
    /// A hardware reset ends every erase half-way.
    ResetMidErase,
    /// The native max queries abort.
    NoNativeMax,
    /// A write blocker fails every command that does more than read.
    BlockerRejects,
    /// A write blocker drops those commands, and reports success.
    BlockerSwallows,
}

impl Fault {
    pub(super) fn sectors(&self) -> Option<&Range<u64>> {
        match self {
            Self::Skip(range) | Self::Unreadable(range) | Self::Reassigned(range) => Some(range),
            _ => None,
        }
    }
}

impl FromStr for Fault {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (name, value) = text.split_once('=').map_or((text, None), |(a, b)| (a, Some(b)));
        match (name, value) {
            ("noop-erase", None) => Ok(Self::NoopErase),
            ("skip-hpa", None) => Ok(Self::SkipHpa),
            ("random-fill", None) => Ok(Self::RandomFill),
            ("reset-mid-erase", None) => Ok(Self::ResetMidErase),
            ("no-native-max", None) => Ok(Self::NoNativeMax),
            ("blocker-rejects", None) => Ok(Self::BlockerRejects),
            ("blocker-swallows", None) => Ok(Self::BlockerSwallows),
            ("skip", Some(value)) => parse_sectors(value).map(Self::Skip),
            ("unreadable", Some(value)) => parse_sectors(value).map(Self::Unreadable),
            ("reassigned", Some(value)) => parse_sectors(value).map(Self::Reassigned),
            ("fill", Some(value)) => parse_fill(value).map(Self::Fill),
            _ => Err(Error::usage(
                format!("{text:?} is not a fault"),
                "use noop-erase, skip-hpa, skip=LBA+COUNT, unreadable=LBA+COUNT, \
                 reassigned=LBA+COUNT, fill=HEX, random-fill, reset-mid-erase, no-native-max, \
                 blocker-rejects or blocker-swallows",
            )),
        }
    }
}

fn parse_sectors(text: &str) -> Result<Range<u64>, Error> {
    let range = text.split_once('+').and_then(|(lba, count)| {
        let lba: u64 = lba.parse().ok()?;
        Some(lba..lba.checked_add(count.parse().ok()?)?)
    });
    range.filter(|range| !range.is_empty()).ok_or_else(|| {
        Error::usage(
            format!("{text:?} is not a range of sectors"),
            "write LBA+COUNT in decimal with a count of at least 1, such as 2048+8",
        )
    })
}

fn parse_fill(text: &str) -> Result<Vec<u8>, Error> {
    hex::decode(text).ok().filter(|bytes| (1..=MAX_FILL_BYTES).contains(&bytes.len())).ok_or_else(
        || {
            Error::usage(
                format!("{text:?} is not a fill pattern"),
                format!("give 1 to {MAX_FILL_BYTES} bytes in hexadecimal, such as 33CC55AA"),
            )
        },
    )
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoopErase => "noop-erase",
            Self::SkipHpa => "skip-hpa",
            Self::Skip(_) => "skip",
            Self::Unreadable(_) => "unreadable",
            Self::Reassigned(_) => "reassigned",
            Self::Fill(pattern) => return write!(f, "fill={}", hex::encode_upper(pattern)),
            Self::RandomFill => "random-fill",
            Self::ResetMidErase => "reset-mid-erase",
            Self::NoNativeMax => "no-native-max",
            Self::BlockerRejects => "blocker-rejects",
            Self::BlockerSwallows => "blocker-swallows",
        })?;
        let Some(range) = self.sectors() else { return Ok(()) };
        write!(f, "={}+{}", range.start, range.end.saturating_sub(range.start))
    }
}

impl TryFrom<String> for Fault {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Fault> for String {
    fn from(fault: Fault) -> Self {
        fault.to_string()
    }
}
