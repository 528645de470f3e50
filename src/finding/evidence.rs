//! The limits of evidence: copies of a disk that an imager made.

use derive_more::Display;
use strum::IntoStaticStr;

use crate::base::units;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum EvidenceLimit {
    #[display(
        "The disk is judged as the imager stored it. Not judged: whatever the imager did not \
         reach, such as a hidden area, and the set's own notes."
    )]
    AcquiredDiskOnly,
    #[display(
        "The set stores no hash of its disk, so only the chunks' checksums could show damage."
    )]
    NoStoredHash,
    #[display(
        "The hash that the set stores was not compared with its disk. That takes a read of every \
         sector."
    )]
    StoredHashNotCompared,
    #[display(
        "The imager gave the set no identifier. Only a stored hash, in a read of every sector, can \
         show that all its segments are from one acquisition."
    )]
    SegmentsUntied,
    #[display(
        "{source} shows that the imager did not read {} bytes, the first at LBA {first}. Whatever \
         the copy holds there is not the disk's.",
        units::count(*bytes)
    )]
    NeverRead { source: String, bytes: u64, first: u64 },
    #[display(
        "The mapfile {_0} is believed about what the imager read. Nothing ties it to this copy."
    )]
    MapfileBelieved(String),
    #[display(
        "A split image does not record its size, so nothing shows that {_0} is its last segment, \
         and whole. Compare the size with the acquisition's log."
    )]
    LastSegmentAssumed(String),
    #[display("All {count} segments make up the disk, and only the first {listed} are listed.")]
    SegmentsUnlisted { count: usize, listed: usize },
    #[display(
        "The last {_0} segments were locked only while they were read. Their times show a change \
         at any other moment."
    )]
    SegmentsUnlocked(usize),
}
