//! The one place where a finished report is signed and stored.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::{StateDir, state};
use crate::base::{Error, Result, durable, text};
use crate::report::{Audit, Certificate, History, Key, Report, Signed, Verdict};
use crate::store::Origin;

const FOLDER: &str = "reports";

/// Where the user wants a copy of the report.
#[derive(Clone, Debug, Default)]
pub enum Destination {
    #[default]
    Nowhere,
    File(PathBuf),
    Folder(PathBuf),
}

#[derive(Clone)]
pub struct ReportStore {
    pub state: StateDir,
    pub certificate: Certificate,
    pub destination: Destination,
    pub signing: Signing,
}

/// Which key signs. By default it is the state folder's, which is made when it is first needed.
#[derive(Clone, Default)]
pub struct Signing {
    chosen: Option<Arc<Key>>,
    of_state: Arc<OnceLock<Key>>,
    on_new_key: Option<fn(&Key, &StateDir)>,
}

impl Signing {
    pub fn new(chosen: Option<Key>, on_new_key: fn(&Key, &StateDir)) -> Self {
        Self { chosen: chosen.map(Arc::new), on_new_key: Some(on_new_key), ..Self::default() }
    }

    fn key(&self, state: &StateDir) -> Result<&Key> {
        if let Some(key) = self.chosen.as_deref().or(self.of_state.get()) {
            return Ok(key);
        }
        state.folder(FOLDER).map_err(|error| state.unusable(error))?;
        let announce = |key: &Key| self.on_new_key.into_iter().for_each(|tell| tell(key, state));
        let key = Key::of_state(state.path(), announce)?;
        Ok(self.of_state.get_or_init(|| key))
    }
}

/// A stored report.
#[derive(Clone, Debug)]
pub struct StoredReport {
    pub report: Report,
    /// The exact contents of its file.
    pub bytes: Vec<u8>,
    /// The contents of its `.sig`. `None` if no key could be had.
    pub signature: Option<String>,
    /// The user's copy, or else the state folder's. `None` if it could not be stored.
    pub path: Option<PathBuf>,
}

impl ReportStore {
    /// Files in `state` alone, under its key, with nothing stated by people.
    pub fn new(state: StateDir) -> Self {
        let (certificate, destination, signing) = Default::default();
        Self { state, certificate, destination, signing }
    }

    pub(super) fn in_state_only(&self) -> Self {
        Self { destination: Destination::Nowhere, ..self.clone() }
    }

    /// Refuses a run on `origin` whose report could not be stored. It makes nothing.
    pub(super) fn check(&self, origin: &Origin) -> Result<()> {
        let folder = self.state.path().join(FOLDER);
        state::probe_nearest(&folder).map_err(|error| self.state.unusable(error))?;
        self.destination.check(origin.image.as_deref())
    }

    /// Makes the folders and the key, once a run is sure to begin.
    pub fn prepare(&self) -> Result<()> {
        self.state
            .folder(FOLDER)
            .and_then(|_| History::of_state(self.state.path()).check_writable())
            .map_err(|error| self.state.unusable(error))?;
        self.destination.prepare()?;
        self.signing.key(&self.state).map(drop)
    }

    /// Stores `report`. A pass that is not on record proves nothing, so one that cannot be stored
    /// becomes inconclusive.
    pub(super) fn file(&self, mut report: Report) -> StoredReport {
        let (stored, failure) = self.store(report.clone(), OnError::Stop);
        let Some(error) = failure else { return stored };
        report.reasons.push(format!("The report could not be stored: {error}."));
        if report.verdict == Verdict::Passed {
            report.verdict = Verdict::Inconclusive;
            report.erase.iter_mut().for_each(|erase| erase.category = None);
        }
        self.store(report, OnError::GoOn).0
    }

    /// Gives the first error. The user's copy is the likeliest to fail, so it goes before the
    /// history, which cannot be taken back; and the history goes before the state folder's copy.
    fn store(&self, report: Report, on_error: OnError) -> (StoredReport, Option<io::Error>) {
        let mut stored =
            StoredReport { bytes: report.to_file(), report, signature: None, path: None };
        let key = self.signing.key(&self.state).map_err(io::Error::other);
        let signed = match key.and_then(|key| stored.signed_with(key)) {
            Ok(signed) => signed,
            Err(error) => return (stored, Some(error)),
        };
        stored.signature = Some(signed.signature().into());
        let steps: [&dyn Fn() -> io::Result<Option<PathBuf>>; 3] = [
            &|| self.destination.write(&signed),
            &|| History::of_state(self.state.path()).append(&signed).map(|()| None),
            &|| Destination::Folder(self.state.path().join(FOLDER)).write(&signed),
        ];
        let mut failure = None;
        for step in steps {
            match step() {
                Ok(path) => stored.path = stored.path.or(path),
                Err(error) if on_error == OnError::Stop => return (stored, Some(error)),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        (stored, failure)
    }

    /// Writes the user's copy of a report that a server filed, and gives its path. It keeps the
    /// server's signature unless the user chose a key.
    pub fn copy(&self, stored: &StoredReport) -> io::Result<Option<PathBuf>> {
        let unsigned =
            |cause: &str| io::Error::other(format!("its file: the server's copy {cause}"));
        let signed = match (&self.destination, &self.signing.chosen, &stored.signature) {
            (Destination::Nowhere, ..) => return Ok(None),
            (_, Some(key), _) => stored.signed_with(key)?,
            (_, None, Some(signature)) => Signed::verified(stored.bytes.clone(), signature.clone())
                .map_err(|error| unsigned(error.cause()))?,
            (_, None, None) => return Err(unsigned("has no signature")),
        };
        self.destination.write(&signed)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum OnError {
    Stop,
    GoOn,
}

impl StoredReport {
    fn signed_with(&self, key: &Key) -> io::Result<Signed> {
        Signed::new(self.report.clone(), self.bytes.clone(), key)
    }
}

/// The runs that were filed in `state`, and any sign that their record was changed.
pub fn history(state: &StateDir) -> Result<Audit> {
    History::of_state(state.path()).audit(&state.path().join(FOLDER)).map_err(|error| {
        Error::refused(
            format!("cannot read the history in {}: {error}", state.path().display()),
            "run as the user who made it, or give another --state-dir",
        )
    })
}

impl Destination {
    /// Refuses a place that cannot be written, or where a report would replace `image` or
    /// anything else that is plainly no report.
    pub fn check(&self, image: Option<&Path>) -> Result<()> {
        let (path, checked) = match self {
            Self::Nowhere => return Ok(()),
            Self::Folder(folder) => (folder, state::probe_nearest(folder)),
            Self::File(path) => (
                path,
                check_replaceable(path, image)
                    .and_then(|()| check_replaceable(&Signed::signature_path(path), image))
                    .and_then(|()| state::probe(durable::folder_of(path))),
            ),
        };
        checked.map_err(|error| unwritable(path, &error))
    }

    /// Makes the folder.
    pub fn prepare(&self) -> Result<()> {
        let Self::Folder(folder) = self else { return Ok(()) };
        std::fs::create_dir_all(folder).map_err(|error| unwritable(folder, &error))
    }

    /// Writes the report and its signature here, and gives the report's path.
    fn write(&self, signed: &Signed) -> io::Result<Option<PathBuf>> {
        let report = &signed.report;
        let path = match self {
            Self::Nowhere => return Ok(None),
            Self::File(path) => path.clone(),
            Self::Folder(folder) => {
                let time = text::file_name_part(&report.finished.replace(['-', ':'], ""));
                let (serial, id) =
                    (text::file_name_part(&report.disk.serial), text::file_name_part(&report.id));
                folder.join(format!("{time}-{serial}-{id}.json"))
            }
        };
        signed.write(&path).map_err(|error| {
            io::Error::new(error.kind(), format!("{}: {error}", path.display()))
        })?;
        Ok(Some(path))
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Error {
    let cause = format!("cannot write the report to {}: {error}", path.display());
    Error::refused(cause, "choose another path")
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
    } else if existing.len() > 0 && !could_be_ours(path) {
        Err(io::Error::other("it would replace a file that is no report"))
    } else {
        Ok(())
    }
}

/// A forgotten argument easily makes a disk or a key the value of `--report`.
fn could_be_ours(path: &Path) -> bool {
    let named_so = [".json", ".json.sig"].iter().any(|end| path.to_string_lossy().ends_with(end));
    durable::read_limited(path, Signed::MAX_BYTES).is_ok_and(|bytes| {
        named_so
            || bytes.starts_with(b"-----BEGIN SSH SIGNATURE-----")
            || durable::parse_versioned::<Report>(&bytes, Report::SCHEMA).is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    #[test]
    fn a_pass_whose_copy_cannot_be_stored_is_on_record_only_as_inconclusive() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::locate(Some(folder.path().into())).unwrap();
        let destination = Destination::File(folder.path().join("unplugged/r.json"));
        let stored =
            ReportStore { destination, ..ReportStore::new(state.clone()) }.file(example::passed());
        let stored = Signed::read(&stored.path.unwrap()).unwrap().report;
        assert_eq!(stored.contradictions(), [""; 0]);
        let audit = history(&state).unwrap();
        let verdicts: Vec<_> = audit.entries.iter().map(|entry| entry.run.verdict).collect();
        assert_eq!((verdicts, audit.problems), (vec![Verdict::Inconclusive], vec![]));
    }
}
