//! A journal's file, and what its name tells.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::durable;
use crate::drive::Disk;
use crate::report::Report;
use crate::store::{Footprint, Region};
use crate::verify::Run;

const SCHEMA: &str = "nullproof.journal/1";
/// A disk that is erased daily would add a sentence each day.
const MOST_OLD_BLOCKS: usize = 4;
const MAX_BYTES: u64 = 4 << 20;

/// What is known of one disk. A disk with nothing to record has no file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Journal {
    pub quarantined: bool,
    /// The temporary password may be on the drive.
    pub temporary_password: bool,
    /// Where runs since the last pass found residue or bad sectors. A later sample must not pass
    /// by missing them.
    pub suspects: Vec<Run>,
    /// The report of an erase that began and has not ended.
    pub unfinished: Option<Report>,
    /// The backing files that an image has had since its last pass. An erase cuts the tie early.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub backing_files: Vec<String>,
    /// Why earlier erases did not reach the old blocks, as sentences. No later erase of the same
    /// disk reaches them, so neither a pass nor a release ends this.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub old_blocks: Vec<String>,
    /// The disk as a read-back found it, while that has its hidden area open.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub opened: Option<Disk>,
}

impl Journal {
    pub fn keep_old_blocks(&mut self, sentences: impl IntoIterator<Item = String>) {
        for sentence in sentences {
            if self.old_blocks.len() < MOST_OLD_BLOCKS && !self.old_blocks.contains(&sentence) {
                self.old_blocks.push(sentence);
            }
        }
    }
}

/// A journal's file.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    schema: String,
    #[serde(flatten)]
    pub journal: Journal,
    /// The first release stored none, and named a disk only by the file's name.
    #[serde(default)]
    pub subject: Option<Subject>,
    /// Media that have passed since, and that this journal therefore no longer binds.
    #[serde(default)]
    pub cleared: Vec<Region>,
    /// It was found damaged, and its name does not tell which disk it lay on. So it binds all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lay_anywhere: bool,
}

/// The disk that a journal is about.
#[derive(Clone, Serialize, Deserialize)]
pub struct Subject {
    pub key: String,
    pub location: String,
    pub sector_size: u32,
    pub footprint: Footprint,
    /// The serials of its partitions, by which a journal of the first release names them.
    #[serde(skip)]
    pub partitions: Vec<String>,
}

impl Stored {
    pub fn new(journal: Journal, subject: Option<Subject>) -> Self {
        Self { schema: SCHEMA.into(), journal, subject, cleared: Vec::new(), lay_anywhere: false }
    }

    pub fn load(path: &Path) -> io::Result<Option<Self>> {
        durable::load(path, SCHEMA, MAX_BYTES)
    }

    /// Reads a journal. A damaged one may have said anything, so it counts as a quarantine.
    pub fn read(path: &Path) -> io::Result<Option<Self>> {
        match Self::load(path) {
            Err(error) if durable::is_damage(&error) => {
                let shown = path.display();
                tracing::warn!(
                    "cannot read the journal {shown}, so its disk counts as quarantined: {error}"
                );
                let journal = Journal { quarantined: true, ..Journal::default() };
                Ok(Some(Self { lay_anywhere: may_lie_anywhere(path), ..Self::new(journal, None) }))
            }
            other => other.map_err(|it| io::Error::new(it.kind(), format!("{path:?}: {it}"))),
        }
    }
}

/// The disk's key, which a journal's name starts with.
pub fn key_of(path: &Path) -> &str {
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    name.split('.').next().unwrap_or_default()
}

/// The disk's serial, as it is spelt in a file's name.
pub fn serial_of(path: &Path) -> &str {
    key_of(path).rsplit_once('-').map_or("", |(serial, _)| serial)
}

/// Whether the journal is named for a partition, a part of a file or a volume. Only its contents
/// tell which disks lie beneath that.
pub fn may_lie_anywhere(path: &Path) -> bool {
    ["PART_", "LOOP_", "DEV_"].iter().any(|prefix| serial_of(path).starts_with(prefix))
}

/// Two footprints that share bytes share one of these.
pub fn serials_in(footprint: &Footprint) -> impl Iterator<Item = &str> {
    let identities = footprint.0.iter().map(|region| &region.identity);
    identities.flat_map(|it| it.drive.iter().map(|drive| &*drive.serial).chain([&*it.serial]))
}
