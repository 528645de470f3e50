//! What must outlive a crash: that a disk is quarantined, and that an erase of it was under way.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::StateDir;
use crate::base::{Error, Result, durable};
use crate::drive::Disk;
use crate::report::Report;
use crate::sanitize::Undo;
use crate::store::Origin;
use crate::verify::Run;

const SCHEMA: &str = "nullproof.journal/1";
const FOLDER: &str = "journal";
const MAX_BYTES: u64 = 4 << 20;

/// A disk with nothing to record has no file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Journal {
    pub quarantined: bool,
    /// The temporary password may be on the drive.
    pub temporary_password: bool,
    /// Where erases since the last pass left residue or unreadable sectors. A later sample must
    /// not pass by missing them.
    pub suspects: Vec<Run>,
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
    pub fn load(state: &StateDir, _origin: &Origin, disk: &Disk) -> Self {
        Self::read(&state.file_for(FOLDER, disk))
    }

    pub fn undo(&self) -> Undo {
        let found = self.unfinished.as_ref().map(|report| report.disk.clone());
        Undo { temporary_password: self.temporary_password, found }
    }

    /// Stores this journal without its quarantine.
    pub fn lift(self, state: &StateDir, origin: &Origin, disk: &Disk) -> io::Result<()> {
        Self { quarantined: false, suspects: Vec::new(), ..self }.save(state, origin, disk)
    }

    fn read(path: &Path) -> Self {
        durable::load(path, SCHEMA, MAX_BYTES).map(Option::unwrap_or_default).unwrap_or_else(
            |error| {
                tracing::warn!(
                    "cannot read the journal {}, so the disk counts as quarantined: {error}",
                    path.display()
                );
                Self { quarantined: true, ..Self::default() }
            },
        )
    }

    pub fn save(&self, state: &StateDir, _origin: &Origin, disk: &Disk) -> io::Result<()> {
        let path = state.file_for(FOLDER, disk);
        if *self == Self::default() {
            return durable::remove(&path);
        }
        state.folder(FOLDER)?;
        durable::save(&path, &Stored { schema: SCHEMA, journal: self })
    }
}

/// Whether the last erase of `disk` ended in anything but `passed`, and no release followed.
pub fn is_quarantined(state: &StateDir, origin: &Origin, disk: &Disk) -> bool {
    Journal::load(state, origin, disk).quarantined
}

/// Refuses a target through which a quarantined disk's data would show.
pub fn check_beneath(state: &StateDir, origin: &Origin) -> Result<()> {
    for serial in &origin.beneath {
        let journals = state.files_for_serial(FOLDER, serial).map_err(|e| state.unusable(e))?;
        if journals.iter().any(|path| Journal::read(path).quarantined) {
            return Err(Error::refused(
                format!("{} lies on the disk {serial}, which is quarantined", origin.location),
                "erase that disk or `nullproof release` it; `nullproof history` lists its runs",
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Memory, Store};

    #[test]
    fn an_ata_drive_beneath_is_found_by_its_serial_alone() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::locate(Some(folder.path().into())).unwrap();
        let disk = Disk { serial: "WD-1".into(), ..crate::report::example::passed().disk };
        Journal { quarantined: true, ..Journal::default() }
            .save(&state, Memory::new(Vec::new()).origin(), &disk)
            .unwrap();
        for (serial, refused) in [("WD-1", true), ("WD", false), ("WD-12", false)] {
            let beneath = vec![serial.into()];
            let origin = Origin { beneath, ..Memory::new(Vec::new()).origin().clone() };
            assert_eq!(check_beneath(&state, &origin).is_err(), refused);
        }
    }
}
