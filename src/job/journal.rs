//! What must outlive a crash: that a disk is quarantined, and that an erase of it was under way.

use std::io;

use serde::{Deserialize, Serialize};

use super::StateDir;
use crate::base::durable;
use crate::drive::Disk;
use crate::report::Report;

const SCHEMA: &str = "nullproof.journal/1";
const FOLDER: &str = "journal";
const MAX_BYTES: u64 = 4 << 20;

/// A disk with nothing to record has no file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Journal {
    pub quarantined: bool,
    /// The temporary password may be on the drive.
    pub temporary_password: bool,
    /// The report of an erase that began and has not ended.
    pub unfinished: Option<Report>,
}

#[derive(Serialize)]
struct Stored<'a> {
    schema: &'static str,
    #[serde(flatten)]
    journal: &'a Journal,
}

impl Journal {
    /// A journal that cannot be read may have said anything, so it counts as a quarantine.
    pub fn load(state: &StateDir, disk: &Disk) -> Self {
        let path = state.file_for(FOLDER, disk);
        durable::load(&path, SCHEMA, MAX_BYTES).map(Option::unwrap_or_default).unwrap_or_else(
            |error| {
                tracing::warn!(
                    "cannot read the journal {}, so the disk counts as quarantined: {error}",
                    path.display()
                );
                Self { quarantined: true, ..Self::default() }
            },
        )
    }

    pub fn save(&self, state: &StateDir, disk: &Disk) -> io::Result<()> {
        let path = state.file_for(FOLDER, disk);
        if *self == Self::default() {
            return durable::remove(&path);
        }
        state.folder(FOLDER)?;
        durable::save(&path, &Stored { schema: SCHEMA, journal: self })
    }
}

/// Whether the last erase of `disk` ended in anything but `passed`, and no release followed.
pub fn is_quarantined(state: &StateDir, disk: &Disk) -> bool {
    Journal::load(state, disk).quarantined
}
