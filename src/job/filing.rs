//! The one place where a finished report is stored.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{StateDir, state};
use crate::base::{Error, Result, durable, text};
use crate::drive::Traits;
use crate::report::{Certificate, Report, Verdict};

const FOLDER: &str = "reports";
/// Larger than any report, so a file past it is something else that must not be replaced.
const MAX_REPORT_BYTES: u64 = 4 << 20;

/// Where the user wants a copy of the report.
#[derive(Clone, Debug, Default)]
pub enum Destination {
    #[default]
    Nowhere,
    File(PathBuf),
    Folder(PathBuf),
}

#[derive(Clone)]
pub struct Filing {
    pub state: StateDir,
    pub certificate: Certificate,
    pub destination: Destination,
}

/// A stored report.
#[derive(Clone, Debug)]
pub struct Filed {
    pub report: Report,
    /// The exact contents of its file.
    pub bytes: Vec<u8>,
    /// The user's copy, or else the state folder's. `None` if it could not be stored.
    pub path: Option<PathBuf>,
}

impl Filing {
    pub(super) fn in_state_only(&self) -> Self {
        Self { destination: Destination::Nowhere, ..self.clone() }
    }

    /// Refuses a run on the drive with `traits` whose report could not be stored.
    pub(super) fn check(&self, traits: &Traits) -> Result<()> {
        self.state
            .folder(FOLDER)
            .and_then(|folder| state::probe(&folder))
            .map_err(|error| self.state.unusable(error))?;
        self.destination.check(traits.origin.image.as_deref())
    }

    /// Stores `report`. A pass that is not on record proves nothing, so one that cannot be stored
    /// becomes inconclusive.
    pub(super) fn file(&self, mut report: Report) -> Filed {
        let (filed, errors) = self.store(report.clone());
        if errors.is_empty() {
            return filed;
        }
        report
            .reasons
            .extend(errors.iter().map(|error| format!("The report could not be stored: {error}.")));
        if report.verdict == Verdict::Passed {
            report.verdict = Verdict::Inconclusive;
            report.erase.iter_mut().for_each(|erase| erase.category = None);
        }
        self.store(report).0
    }

    fn store(&self, report: Report) -> (Filed, Vec<io::Error>) {
        let mut bytes = serde_json::to_vec_pretty(&report).unwrap_or_default();
        bytes.push(b'\n');
        let in_state = Destination::Folder(self.state.path().join(FOLDER));
        let mut filed = Filed { report, bytes, path: None };
        let mut errors = Vec::new();
        for destination in [&in_state, &self.destination] {
            match destination.write(&filed) {
                Ok(path) => filed.path = path.or(filed.path),
                Err(error) => errors.push(error),
            }
        }
        (filed, errors)
    }
}

impl Destination {
    /// Refuses a place that cannot be written, or where a report would replace `image` or
    /// anything else that is plainly no report.
    pub fn check(&self, image: Option<&Path>) -> Result<()> {
        let (path, checked) = match self {
            Self::Nowhere => return Ok(()),
            Self::Folder(folder) => {
                (folder, std::fs::create_dir_all(folder).and_then(|()| state::probe(folder)))
            }
            Self::File(path) => (
                path,
                check_replaceable(path, image)
                    .and_then(|()| state::probe(durable::folder_of(path))),
            ),
        };
        checked.map_err(|error| {
            Error::refused(
                format!("cannot write the report to {}: {error}", path.display()),
                "choose another path",
            )
        })
    }

    /// Writes a copy of `filed` here, and gives its path.
    pub fn write(&self, filed: &Filed) -> io::Result<Option<PathBuf>> {
        let report = &filed.report;
        let path = match self {
            Self::Nowhere => return Ok(None),
            Self::File(path) => path.clone(),
            Self::Folder(folder) => {
                let time = text::file_name_part(&report.finished.replace(['-', ':'], ""));
                let (serial, id) =
                    (text::file_name_part(&report.disk.serial), text::file_name_part(&report.id));
                std::fs::create_dir_all(folder)?;
                folder.join(format!("{time}-{serial}-{id}.json"))
            }
        };
        durable::replace(&path, &filed.bytes, durable::SHARED).map_err(|error| {
            io::Error::new(error.kind(), format!("{}: {error}", path.display()))
        })?;
        Ok(Some(path))
    }
}

fn check_replaceable(path: &Path, image: Option<&Path>) -> io::Result<()> {
    let existing = match std::fs::metadata(path) {
        Err(error)
            if error.kind() == io::ErrorKind::NotFound
                && !path.as_os_str().as_encoded_bytes().ends_with(b"/") =>
        {
            return Ok(());
        }
        other => other?,
    };
    let is_same = |other: PathBuf| {
        other.metadata().is_ok_and(|m| (m.dev(), m.ino()) == (existing.dev(), existing.ino()))
    };
    if !existing.is_file() {
        Err(io::Error::other("it is not a regular file"))
    } else if image.is_some_and(|image| {
        is_same(image.into()) || is_same(durable::with_suffix(image, ".nullproof"))
    }) {
        Err(io::Error::other("it is the target itself"))
    } else if existing.len() > MAX_REPORT_BYTES {
        Err(io::Error::other("it would replace a file that is too large to be a report"))
    } else {
        Ok(())
    }
}
