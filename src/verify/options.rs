//! What the user can choose about a read-back.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DigestList, Fill};
use crate::base::Error;
use crate::base::units::GIB;

/// `auto` reads everything up to this size.
const AUTO_FULL_LIMIT: u64 = 64 * GIB;

/// How much of the disk a read-back covers.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// Full up to 64 GiB, sampled above. A report names the mode that was chosen.
    #[default]
    Auto,
    /// A seeded random sample.
    Sampled,
    /// Every sector.
    Full,
}

impl Mode {
    pub(crate) fn for_size(self, bytes: u64) -> Self {
        match self {
            Self::Auto if bytes > AUTO_FULL_LIMIT => Self::Sampled,
            Self::Auto => Self::Full,
            chosen => chosen,
        }
    }
}

/// The share of a disk that a sample reads, in percent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Coverage(f64);

impl Coverage {
    const LEAST: f64 = 0.0001;

    pub(crate) fn percent(self) -> f64 {
        self.0
    }

    /// This share, lowered until it reads about `bytes` of `total` at most.
    pub(crate) fn capped(self, bytes: u64, total: u64) -> Self {
        Self(self.0.min(100.0 * bytes as f64 / total as f64).max(Self::LEAST))
    }
}

impl Default for Coverage {
    fn default() -> Self {
        Self(10.0)
    }
}

impl TryFrom<f64> for Coverage {
    type Error = String;

    fn try_from(percent: f64) -> Result<Self, String> {
        if (Self::LEAST..=100.0).contains(&percent) {
            Ok(Self(percent))
        } else {
            Err(format!("coverage is a percentage from {} to 100", Self::LEAST))
        }
    }
}

impl FromStr for Coverage {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.trim_end_matches('%').parse().unwrap_or(f64::NAN).try_into()
    }
}

/// The key that chooses a sample and keys its transcript: 64 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Seed(pub(crate) [u8; 32]);

impl FromStr for Seed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        hex::FromHex::from_hex(text)
            .map(Self)
            .map_err(|_| "a seed is exactly 64 hexadecimal digits".into())
    }
}

impl TryFrom<String> for Seed {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl From<Seed> for String {
    fn from(seed: Seed) -> Self {
        seed.to_string()
    }
}

/// What the user says that the disk must hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Expectation {
    Fill(Fill),
    /// Another tool's random pass.
    Random,
}

impl From<Fill> for Expectation {
    fn from(fill: Fill) -> Self {
        Self::Fill(fill)
    }
}

impl FromStr for Expectation {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "random" => Ok(Self::Random),
            "zero" | "zeros" | "zeroes" => Ok(Fill::zeros().into()),
            _ => text.parse().map(Self::Fill).map_err(|cause| format!("{cause}; or give `random`")),
        }
    }
}

impl TryFrom<String> for Expectation {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Expectation> for String {
    fn from(expectation: Expectation) -> Self {
        match expectation {
            Expectation::Fill(fill) => fill.into(),
            Expectation::Random => "random".into(),
        }
    }
}

/// The options of a read-back, alone or after an erase.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct ReadBack {
    /// How much to read.
    pub mode: Mode,
    /// The share that a sample reads.
    #[cfg_attr(test, schemars(with = "f64"))]
    pub coverage: Coverage,
    /// An auditor's seed. Otherwise one is drawn when the read-back starts.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub seed: Option<Seed>,
    /// What the disk must hold: a fill, or `random`. Otherwise zeros, or the fill that an erase is seen to leave.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    pub expect: Option<Expectation>,
    /// Stop at the first residue.
    pub fail_fast: bool,
    /// Further digests of the whole disk. They make `auto` read everything.
    #[cfg_attr(test, schemars(with = "super::digest_list::Written"))]
    pub digest: DigestList,
}

impl ReadBack {
    /// These options with the mode that a digest needs, unless they contradict each other.
    pub(crate) fn settled(&self) -> Result<Self, Error> {
        match self.mode {
            _ if self.digest.0.is_empty() => Ok(self.clone()),
            Mode::Sampled => Err(Error::usage(
                "a sample gives no digest of the whole disk",
                "use --mode full, or leave out --digest",
            )),
            _ => Ok(Self { mode: Mode::Full, ..self.clone() }),
        }
    }

    /// The fill that the user named.
    pub(crate) fn fill(&self) -> Option<&Fill> {
        match &self.expect {
            Some(Expectation::Fill(fill)) => Some(fill),
            _ => None,
        }
    }

    pub(crate) fn draw_seed(&self) -> std::io::Result<Seed> {
        self.seed.map_or_else(|| crate::base::random_bytes().map(Seed), Ok)
    }
}
