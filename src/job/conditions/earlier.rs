//! The erases that are on record, by serial. The history is audited once, and then followed as it
//! grows, so that a batch does not read it for each of its disks.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::base::{Error, Result};
use crate::job::report_store::report_of;
use crate::job::{StateDir, history};
use crate::report::{
    Audit, Document, History, Occurrence, Signed, SignedFile, Summary, Verdict, json_files_in,
};
use crate::sanitize::Method;

static KNOWN: Mutex<Option<Record>> = Mutex::new(None);

#[derive(Clone)]
pub struct EarlierErase {
    pub finished: String,
    pub verdict: Verdict,
    pub model: String,
    pub location: String,
    /// The serials of the other media that held its bytes.
    pub lies_on: Vec<String>,
    /// `None` if it covered only the keys.
    pub bytes: Option<u64>,
    /// It was of another disk, which lay on this one.
    pub was_of_a_part: bool,
    /// A later read-back found data.
    pub is_refuted: bool,
    /// It may have been moved away since.
    pub report: PathBuf,
}

struct Record {
    state: StateDir,
    folders: Vec<PathBuf>,
    audit: Audit,
    /// The oldest first.
    by_serial: BTreeMap<String, Vec<EarlierErase>>,
    refused: BTreeMap<String, (String, String)>,
}

/// The erases under `serial` in the history of `state` and among the reports in `folders`, the
/// oldest first. An error if the record is unreadable or was changed.
pub fn erases_of(state: &StateDir, folders: &[PathBuf], serial: &str) -> Result<Vec<EarlierErase>> {
    consult(state, folders, |record| record.by_serial.get(serial).cloned().unwrap_or_default())
}

/// When and why an erase under `serial` was refused, if that is the history's last word on one.
pub fn last_refusal(state: &StateDir, serial: &str) -> Result<Option<(String, String)>> {
    consult(state, &[], |record| record.refused.get(serial).cloned())
}

fn consult<T>(state: &StateDir, folders: &[PathBuf], ask: impl FnOnce(&Record) -> T) -> Result<T> {
    let mut known = KNOWN.lock();
    let held = known.take().filter(|it| it.state.path() == state.path() && it.folders == folders);
    let record =
        held.and_then(Record::caught_up).map_or_else(|| Record::read(state, folders), Ok)?;
    Ok(ask(known.insert(record)))
}

impl Record {
    fn read(state: &StateDir, folders: &[PathBuf]) -> Result<Self> {
        let audit = history(state)?;
        if let Some(problem) = audit.problems.first() {
            let cause = format!("the history was changed: {problem}");
            return Err(Error::refused(cause, "see `nullproof history`"));
        }
        let (state, (by_serial, refused)) = (state.clone(), Default::default());
        let mut record = Self { state, folders: folders.into(), audit, by_serial, refused };
        record.take_entries(0);
        folders.iter().try_for_each(|folder| record.take_reports(folder))?;
        Ok(record)
    }

    /// `None` if it has to be read anew, which then meets any error again.
    fn caught_up(mut self) -> Option<Self> {
        let taken = self.audit.entries.len();
        History::of_state(self.state.path()).catch_up(&mut self.audit).ok()?.then_some(())?;
        self.take_entries(taken);
        Some(self)
    }

    fn take_entries(&mut self, from: usize) {
        for run in self.audit.entries[from..].iter().map(|entry| &entry.run) {
            for (serial, erase) in EarlierErase::of(run, &report_of(&self.state, run)) {
                self.by_serial.entry(serial).or_default().push(erase);
            }
            if run.event == Some(Occurrence::Refused) && !run.refused_read_back {
                self.refused.insert(run.serial.clone(), (run.finished.clone(), run.reason()));
            } else if run.method.is_some() {
                self.refused.remove(&run.serial);
            }
            if run.method.is_none() && run.verdict == Verdict::Failed {
                let last = self.by_serial.get_mut(&run.serial).and_then(|it| it.last_mut());
                last.into_iter().for_each(|erase| erase.is_refuted = true);
            }
        }
    }

    fn take_reports(&mut self, folder: &Path) -> Result<()> {
        let listed = folder.metadata().and_then(|_| reports_named_in(folder));
        let paths = listed.map_err(|error| {
            Error::refused(format!("cannot list {}: {error}", folder.display()), "check its name")
        })?;
        for path in paths {
            let file = SignedFile::read(&path)?;
            if file.document() != Document::Report {
                continue;
            }
            let run = Summary::of(&Signed::found_at(&path, file)?);
            for (serial, erase) in EarlierErase::of(&run, &path) {
                let erases = self.by_serial.entry(serial).or_default();
                let earlier = erases.iter().rposition(|it| it.finished < erase.finished);
                erases.insert(earlier.map_or(0, |index| index + 1), erase);
            }
        }
        Ok(())
    }
}

impl EarlierErase {
    /// The erase under each serial that it bears on. None for a read-back alone.
    fn of(run: &Summary, report: &Path) -> Vec<(String, Self)> {
        let Some(method) = run.method else { return Vec::new() };
        let under = |serial: &String| Self {
            finished: run.finished.clone(),
            verdict: run.verdict,
            model: run.model.clone(),
            location: run.location.clone(),
            lies_on: run.lies_on.clone(),
            bytes: (method != Method::LuksKeys).then_some(run.bytes_in_scope),
            was_of_a_part: *serial != run.serial,
            is_refuted: false,
            report: report.into(),
        };
        [&run.serial].into_iter().chain(&run.lies_on).map(|it| (it.clone(), under(it))).collect()
    }
}

/// Also a report of which only the signature is left, so that reading it fails.
fn reports_named_in(folder: &Path) -> io::Result<BTreeSet<PathBuf>> {
    let mut paths = BTreeSet::from_iter(json_files_in(folder)?);
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.as_os_str().as_encoded_bytes().ends_with(b".json.sig") {
            paths.insert(path.with_extension(""));
        }
    }
    Ok(paths)
}
