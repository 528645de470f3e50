//! Files a report: first in the state folder, which decides whether it is on record, then for the
//! user.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::destination::{self, Destination, certificate_path, check_replaceable};
use super::signing::{FOLDER, Signing};
use crate::base::{Error, Result, durable, text};
use crate::finding::{Doubt, Limit};
use crate::job::draft::Draft;
use crate::job::upload::{Parcel, Server};
use crate::job::{StateDir, state};
use crate::report::render::{Rendering, Stationery};
use crate::report::timestamp::Service;
use crate::report::{Audit, Certificate, History, Key, Report, Signed, Summary};
use crate::store::Origin;

const SPARE_VARIABLE: &str = "NULLPROOF_SPARE_DIR";

#[derive(Clone)]
pub struct ReportStore {
    pub state: StateDir,
    pub certificate: Certificate,
    pub destination: Destination,
    /// A server's folder, which gets every report, whatever its `destination`.
    pub archive: Destination,
    /// The disk's name in that server.
    pub served_as: Option<String>,
    /// The certificates to draw beside the user's copy.
    pub renderings: Vec<Rendering>,
    pub stationery: Stationery,
    pub signing: Signing,
    /// Asked for a token for each report.
    pub timestamps: Option<Service>,
    /// Gets each signed file.
    pub uploads: Option<Server>,
    /// The state folder's own folder of reports has been made or found, by this or by a clone.
    pub prepared: Arc<AtomicBool>,
}

/// A stored report.
#[derive(Clone, Debug)]
pub struct StoredReport {
    pub report: Report,
    /// The exact contents of its file.
    pub bytes: Vec<u8>,
    /// The contents of its `.sig`. `None` if no key could be had.
    pub signature: Option<String>,
    /// The user's copy, or else the state folder's, or else the spare. `None` if it could not be stored.
    pub path: Option<PathBuf>,
}

impl ReportStore {
    /// Files in `state` alone, under its key, with nothing stated by people.
    pub fn new(state: StateDir) -> Self {
        Self {
            state,
            certificate: Certificate::default(),
            destination: Destination::Nowhere,
            archive: Destination::Nowhere,
            served_as: None,
            renderings: Vec::new(),
            stationery: Stationery::default(),
            signing: Signing::default(),
            timestamps: None,
            uploads: None,
            prepared: Arc::default(),
        }
    }

    /// The line of an `allowed_signers` file that trusts its key.
    pub fn signer(&self) -> Result<String> {
        let key = self.signing.key(&self.state)?;
        key.signers_line().map_err(|error| self.state.unusable(error))
    }

    pub(in crate::job) fn in_state_only(&self) -> Self {
        Self { destination: Destination::Nowhere, ..self.clone() }
    }

    /// Refuses a run on `origin` whose report could not be stored. It makes nothing.
    pub(in crate::job) fn check(&self, origin: &Origin) -> Result<()> {
        let (folder, image) = (self.state.path().join(FOLDER), origin.image.as_deref());
        state::probe_nearest(&folder).map_err(|error| self.state.unusable(error))?;
        self.destination.check(image).and(self.archive.check(image))?;
        if !self.renderings.is_empty() {
            Rendering::check_available()?;
        }
        let Destination::File(path) = &self.destination else { return Ok(()) };
        if self.could_be_state(path) {
            let why = io::Error::other("the state folder may need that name");
            return Err(destination::unwritable(path, &why));
        }
        self.renderings.iter().map(|&it| certificate_path(path, it)).try_for_each(|path| {
            check_replaceable(&path, image).map_err(|error| destination::unwritable(&path, &error))
        })
    }

    /// Such as the name of a key that has yet to be made. None of those ends as a report's does.
    fn could_be_state(&self, path: &Path) -> bool {
        let folder = durable::folder_of(path).canonicalize().ok();
        let is_json = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json"));
        folder.is_some()
            && folder == self.state.path().canonicalize().ok()
            && path.file_name().is_some_and(StateDir::owns_name)
            && !is_json
            && Rendering::of_path(path).is_none()
    }

    /// Makes the folders and the key, once a run is sure to begin.
    pub fn prepare(&self) -> Result<()> {
        let folder = self.state.path().join(FOLDER);
        if self.prepared.load(Relaxed) && !folder.is_dir() {
            tracing::warn!("{folder:?} has vanished with the reports in it, and is made again");
        }
        self.state
            .folder(FOLDER)
            .and_then(|_| History::of_state(self.state.path()).check_writable())
            .map_err(|error| self.state.unusable(error))?;
        self.prepared.store(true, Relaxed);
        self.destination.prepare().and(self.archive.prepare())?;
        // An agent may have gone, or a certificate expired, since the key was loaded.
        self.signing.chosen.iter().try_for_each(|key| key.check())?;
        self.signing.key(&self.state).map(drop)
    }

    /// Stores `report`. A pass that is not on record proves nothing, so one that the state folder
    /// cannot take becomes inconclusive. Trouble with anything after that is only a warning.
    /// Unless `go_on`, it hardly waits for a timestamp.
    pub(in crate::job) fn file(&self, mut draft: Draft, go_on: &dyn Fn() -> bool) -> StoredReport {
        let history = History::of_state(self.state.path());
        let recorded = self.sign(&mut draft, go_on).and_then(|signed| {
            // The entry is made once the report has its room, and before it has its name. So a kill
            // leaves no report without an entry, and a full disk no entry without a report.
            Ok((self.write_in_state(&signed, || history.append(Summary::of(&signed)))?, signed))
        });
        let (in_state, signed) = match recorded {
            Ok((path, signed)) => (Some(path), signed),
            Err(error) => {
                draft.findings.doubt(Doubt::NotStored(error.to_string()));
                let Ok(signed) = self.sign(&mut draft, go_on) else {
                    return StoredReport::unsigned(draft.conclude());
                };
                // Each place that still works gets the corrected report.
                let _ = history.append(Summary::of(&signed));
                (self.write_in_state(&signed, || Ok(())).ok(), signed)
            }
        };
        let safe = match &in_state {
            Some(path) => format!("the signed report is safe in {path:?}"),
            None => "the state folder has no copy either".into(),
        };
        let copy = self.hand_over(signed.clone(), in_state.as_deref(), &safe, go_on);
        StoredReport {
            bytes: signed.bytes().into(),
            signature: Some(signed.signature().into()),
            path: copy.or(in_state).or_else(|| self.keep_spare(&signed, go_on)),
            report: signed.report,
        }
    }

    /// If the chosen key has gone away, the state folder's signs, and the report says so.
    fn sign(&self, draft: &mut Draft, go_on: &dyn Fn() -> bool) -> io::Result<Signed> {
        let sign =
            |draft: &Draft, key| StoredReport::unsigned(draft.conclude()).signed_with(key, go_on);
        let has_gone = |limit: &Limit| matches!(limit, Limit::OtherKeySigned { .. });
        if let Some(key) = self.signing.chosen.as_deref()
            && !draft.findings.limits.iter().any(has_gone)
        {
            let cause = match sign(draft, key) {
                Ok(signed) => return Ok(signed),
                Err(error) => error.to_string(),
            };
            tracing::warn!(
                "the key that was chosen can no longer sign: {cause}; the state folder's key signs \
                 this report, so whoever checks it needs {:?}",
                Key::signers_of_state(self.state.path())
            );
            draft.findings.limit(Limit::OtherKeySigned { chosen: key.fingerprint() });
        }
        sign(draft, self.signing.key_of_state(&self.state).map_err(io::Error::other)?)
    }

    /// The last resort, for when one stick held both the state folder and the user's copy.
    fn keep_spare(&self, signed: &Signed, go_on: &dyn Fn() -> bool) -> Option<PathBuf> {
        let folder = std::env::var_os(SPARE_VARIABLE).filter(|it| !it.is_empty())?;
        let destination = Destination::folder(folder.into());
        destination.prepare().inspect_err(|error| tracing::warn!("{}", error.cause())).ok()?;
        let spare = Self { destination, uploads: None, ..self.clone() };
        let path = spare.hand_over(signed.clone(), None, "no other copy is left", go_on)?;
        tracing::warn!("the only copy of the report is {path:?}");
        Some(path)
    }

    /// Writes the user's copy of a report that a server filed, and gives its path if that worked.
    /// It keeps the server's signature unless the user chose a key, and that still signs.
    pub fn copy(&self, stored: &StoredReport) -> io::Result<Option<PathBuf>> {
        if matches!(self.destination, Destination::Nowhere) && self.uploads.is_none() {
            if self.timestamps.is_some() {
                tracing::warn!(
                    "no timestamp was asked for, since no copy is kept here; give --report"
                );
            }
            return Ok(None);
        }
        let has_gone = |error: &io::Error| {
            tracing::warn!(
                "the key that was chosen can no longer sign: {error}; your copy of the report keeps \
                 the server's signature"
            );
        };
        let sign = |key| stored.signed_with(key, &|| true).inspect_err(has_gone).ok();
        let unsigned =
            |cause: &str| io::Error::other(format!("its file: the server's copy {cause}"));
        let signed = match (self.signing.chosen.as_deref().and_then(sign), &stored.signature) {
            (Some(signed), _) => signed,
            (None, Some(signature)) => Signed::verified(stored.bytes.clone(), signature.clone())
                .map_err(|error| unsigned(error.cause()))?,
            (None, None) => return Err(unsigned("has no signature")),
        };
        Ok(self
            .hand_over(signed, None, "the server keeps the report in its state folder", &|| true))
    }

    /// Whether the run `id` has its report in the state folder.
    pub(in crate::job) fn has(&self, id: &str) -> bool {
        self.by_id().contains_key(&text::file_name_part(id))
    }

    /// The reports in the state folder, by the ids of their runs.
    pub fn by_id(&self) -> HashMap<String, PathBuf> {
        let files = self.state.path().join(FOLDER).read_dir().into_iter().flatten().flatten();
        let with_id = |path: PathBuf| {
            let (_, id) = path.file_name()?.to_str()?.strip_suffix(".json")?.rsplit_once('-')?;
            Some((id.to_owned(), path))
        };
        files.filter_map(|file| with_id(file.path())).collect()
    }

    fn write_in_state(
        &self,
        signed: &Signed,
        once_staged: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<PathBuf> {
        let path = self.state.path().join(FOLDER).join(destination::file_name(&signed.report));
        let named =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        let staged = signed.stage(&path).map_err(named)?;
        once_staged()?;
        staged.put_in_place().map_err(named)?;
        Ok(path)
    }

    /// Writes the user's copy, the timestamp and the certificates, and uploads them. Gives the
    /// copy's path if it was written. `safe` tells the user where the report is in any case.
    fn hand_over(
        &self,
        mut signed: Signed,
        in_state: Option<&Path>,
        safe: &str,
        go_on: &dyn Fn() -> bool,
    ) -> Option<PathBuf> {
        let worked = |path: &Path, result: io::Result<()>| {
            let Err(error) = result else { return true };
            let stale =
                if path.is_file() { " (the file there may be of an earlier run)" } else { "" };
            tracing::warn!("cannot write {path:?}: {error}{stale}; {safe}");
            false
        };
        let write = |place: &Destination| {
            let copy = place.path_for(&signed.report);
            let copy = copy.filter(|path| worked(path, place.check_still_there()));
            // Anything may have taken the name since the run began.
            let copy = copy.filter(|it| worked(it, destination::check_all_replaceable(it, None)));
            copy.filter(|path| {
                Rendering::of_path(path).is_some() || worked(path, signed.write(path))
            })
            .inspect(|_| place.remove_note(&signed.report.id))
        };
        // Before the timestamp, which may keep us waiting.
        let mut copies =
            Vec::from_iter([&self.destination, &self.archive].into_iter().flat_map(write));

        let name = destination::file_name(&signed.report);
        // The signature goes first, so that the server never has a report without one.
        let signature = (format!("{name}.sig"), signed.signature().into());
        let report = self.pack(|| vec![signature, (name.clone(), signed.bytes().into())]);

        signed.token = self.timestamp(&signed, go_on);
        let as_json =
            copies.iter().map(PathBuf::as_path).filter(|it| Rendering::of_path(it).is_none());
        for path in in_state.into_iter().chain(as_json) {
            worked(&Signed::token_path(path), signed.write_token(path));
        }

        let mut drawn = BTreeMap::new();
        copies.retain(|copy| {
            let own_rendering = Rendering::of_path(copy);
            let mut draw = |rendering: Rendering| {
                let path = certificate_path(copy, rendering);
                let free = check_replaceable(&path, None);
                let is_drawn = worked(
                    &path,
                    free.and_then(|()| rendering.write_for(&signed, &self.stationery, &path)),
                );
                drawn.extend(is_drawn.then_some((rendering.extension(), path)));
                is_drawn
            };
            for &rendering in self.renderings.iter().filter(|&&it| Some(it) != own_rendering) {
                draw(rendering);
            }
            own_rendering.is_none_or(draw)
        });

        let extras = self.pack(|| {
            let read = |(ending, path)| {
                Some((name.replace(".json", &format!(".{ending}")), std::fs::read(path).ok()?))
            };
            let token = signed.token.map(|token| (format!("{name}.tsr"), token));
            token.into_iter().chain(drawn.into_iter().filter_map(read)).collect()
        });
        // If the first cannot be sent, the other waits with it.
        [report, extras].into_iter().flatten().all(|parcel| parcel.send(go_on));
        copies.into_iter().next()
    }

    /// Uploads files that were just stored, each after its signature, with `prefix` before its name.
    pub fn upload(&self, paths: &[PathBuf], prefix: &str) {
        let read = |path: &Path| {
            let warn = |error: &io::Error| tracing::warn!("cannot upload {path:?}: {error}");
            let name = format!("{prefix}{}", path.file_name()?.display());
            Some((name, std::fs::read(path).inspect_err(warn).ok()?))
        };
        let with_signature = |path: &PathBuf| {
            let is_json = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json"));
            is_json.then(|| Signed::signature_path(path)).into_iter().chain([path.clone()])
        };
        let files = || paths.iter().flat_map(with_signature).filter_map(|it| read(&it)).collect();
        if let Some(parcel) = self.pack(files) {
            parcel.send(&|| true);
        }
    }

    /// `None` if there is no server, or nothing for it.
    fn pack(&self, files: impl FnOnce() -> Vec<(String, Vec<u8>)>) -> Option<Parcel> {
        let (server, files) = (self.uploads.as_ref()?, files());
        (!files.is_empty()).then(|| Parcel::pack(&self.state, server, files))
    }

    fn timestamp(&self, signed: &Signed, go_on: &dyn Fn() -> bool) -> Option<Vec<u8>> {
        let service = self.timestamps.as_ref()?;
        let warn = |error: &io::Error| {
            let (host, id) = (service.host(), &signed.report.id);
            tracing::warn!(
                "got no timestamp from {host}: {error}; report {id} is kept without one"
            );
        };
        service.stamp_while(signed, go_on).inspect_err(warn).ok()
    }
}

impl StoredReport {
    pub(in crate::job) fn unsigned(report: Report) -> Self {
        Self { bytes: report.to_file(), report, signature: None, path: None }
    }

    fn signed_with(&self, key: &Key, go_on: &dyn Fn() -> bool) -> io::Result<Signed> {
        Signed::new(self.report.clone(), self.bytes.clone(), key, go_on)
    }
}

/// Where `state` keeps the report of a run of its history.
pub(in crate::job) fn report_of(state: &StateDir, run: &Summary) -> PathBuf {
    state.path().join(FOLDER).join(destination::name_of_run(&run.finished, &run.serial, &run.id))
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{Verdict, example};

    #[test]
    fn a_pass_stands_when_only_the_users_folder_has_vanished() {
        let scratch = tempfile::tempdir().unwrap();
        let state = StateDir::locate(Some(scratch.path().join("state"))).unwrap();
        let stick = scratch.path().join("stick");
        let destination = Destination::folder(stick.clone());
        let reports = ReportStore { destination, ..ReportStore::new(state.clone()) };
        let for_next_disk = reports.clone();
        reports.prepare().unwrap();
        std::fs::remove_dir(&stick).unwrap();

        let stored = reports.file(Draft::of(example::passed()), &|| true);
        assert_eq!(Signed::read(&stored.path.unwrap()).unwrap().report, stored.report);
        let audit = history(&state).unwrap();
        let verdicts: Vec<_> = audit.entries.iter().map(|entry| entry.run.verdict).collect();
        assert_eq!((verdicts, audit.problems), (vec![Verdict::Passed], vec![]));
        assert!(for_next_disk.prepare().unwrap_err().cause().contains("vanished"));
        assert!(!stick.exists());
    }
}
