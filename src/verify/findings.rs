//! Says what kind of thing residue is, without keeping any of it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How each of our witnesses starts, so that one left by any run is known for what it is.
pub const WITNESS_MARK: &[u8] = b"nullproof witness\n";

/// Adjacent sectors of residue that look alike.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Finding {
    /// The first one.
    pub lba: u64,
    /// How many.
    pub sectors: u64,
    /// What they look like.
    pub kind: FindingKind,
    /// The name of a table or signature, or a fill of up to 4 bytes in hexadecimal.
    pub detail: Option<String>,
}

/// A fill of up to 4 bytes that was found as residue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Pattern {
    /// Its bytes, as `--expect` takes them.
    pub hex: String,
    /// The sectors that hold it. If a disk has over 8,192 fills, a rare one may be counted short.
    pub sectors: u64,
}

/// What residue looks like.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FindingKind {
    /// One short pattern, repeated.
    UniformFill,
    /// A master boot record or a GUID partition table.
    PartitionTable,
    /// The signature of a file system or a volume.
    FilesystemSignature,
    /// Readable text.
    Text,
    /// Encrypted, compressed or random data.
    Random,
    /// A witness that nullproof planted before an erase.
    Witness,
    /// Any other data.
    Other,
}

impl Finding {
    /// The most that a report lists.
    pub(super) const MAX_LISTED: usize = 100;

    /// Adds this to ascending `findings`.
    pub(super) fn add_to(self, findings: &mut Vec<Self>) {
        let index = findings.partition_point(|other| other.lba < self.lba);
        let continues = |last: &&mut Self| {
            last.lba + last.sectors == self.lba
                && (last.kind, &last.detail) == (self.kind, &self.detail)
        };
        match findings[..index].last_mut().filter(continues) {
            Some(last) => last.sectors += self.sectors,
            None => findings.insert(index, self),
        }
        findings.truncate(Self::MAX_LISTED);
    }

    pub(crate) fn describe(&self) -> String {
        self.kind.describe(self.detail.as_deref())
    }
}

impl FindingKind {
    /// For people: `text`, or `a partition table (GPT)`.
    pub(crate) fn describe(self, detail: Option<&str>) -> String {
        let kind = match self {
            Self::UniformFill => "a uniform fill",
            Self::PartitionTable => "a partition table",
            Self::FilesystemSignature => "a file system's or volume's signature",
            Self::Text => "text",
            Self::Random => "random-looking data",
            Self::Witness => "nullproof's own witnesses",
            Self::Other => return detail.unwrap_or("other data").into(),
        };
        detail.map_or(kind.into(), |detail| format!("{kind} ({detail})"))
    }
}
