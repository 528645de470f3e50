//! The files that a user's names stand for, and what a folder holds besides them.

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::path::{Path, PathBuf};

use super::signed_file::regular;
use super::{Note, Report, Signed, Source};
use crate::base::{Error, Result, durable};

/// How many levels of sub-folders are searched for reports that were left out.
const MAX_DEPTH: usize = 16;

/// What the paths on a command line stand for.
#[derive(Default)]
pub struct Listing {
    /// Reports and PDFs. A report whose signature or token is there is listed even if it is
    /// missing, so that reading it fails.
    pub files: Vec<PathBuf>,
    /// The notes of runs that have no report.
    pub notes: Vec<PathBuf>,
    /// The rest of what the named folders hold.
    others: Vec<PathBuf>,
}

/// What was in a named folder and was not read.
#[derive(Default)]
pub struct PassedOver {
    /// A sentence for each that stands, or may stand, for a run that no file that was read has.
    pub runs: Vec<String>,
    /// The others, apart from the HTML certificates of reports that were read.
    harmless: Vec<PathBuf>,
}

impl Listing {
    /// A folder gives its reports and PDFs, but not those of its sub-folders, which may be another
    /// customer's. A signature or a token gives its report, so that `reports/*` works.
    pub fn of(named: &[PathBuf]) -> Result<Self> {
        Self::list(named, false)
    }

    /// The same, where a bench may have had nothing to do.
    pub fn allowing_empty_folders(named: &[PathBuf]) -> Result<Self> {
        Self::list(named, true)
    }

    fn list(named: &[PathBuf], allows_empty: bool) -> Result<Self> {
        let mut listing = Self::default();
        for path in named {
            if !path.is_dir() && has_extension(path, &[Note::EXTENSION]) {
                listing.notes.push(path.clone());
                continue;
            }
            if !path.is_dir() {
                listing.files.push(report_of_companion(path).unwrap_or_else(|| path.clone()));
                continue;
            }
            listing.add_folder(path, allows_empty).map_err(|error| {
                let cause = format!("cannot use the folder {path:?}: {error}");
                Error::failed(cause, "name the reports, or the folder that they are directly in")
            })?;
        }
        let mut seen = HashSet::new();
        listing.files.retain(|path| seen.insert(path.clone()));
        let named: HashSet<_> = named.iter().filter_map(|path| path.canonicalize().ok()).collect();
        listing.others.retain(|path| {
            !seen.contains(path) && !path.canonicalize().is_ok_and(|path| named.contains(&path))
        });
        Ok(listing)
    }

    fn add_folder(&mut self, folder: &Path, allows_empty: bool) -> io::Result<()> {
        let (mut files, notes_before) = (BTreeSet::new(), self.notes.len());
        for path in entries(folder)? {
            if let Some(report) = report_of_companion(&path) {
                files.insert(report);
            } else if has_extension(&path, &["json", "pdf"]) && !is_hidden(&path) {
                files.insert(path);
            } else if has_extension(&path, &[Note::EXTENSION]) {
                self.notes.push(path);
            } else {
                self.others.push(path);
            }
        }
        if files.is_empty() && self.notes.len() == notes_before && !allows_empty {
            return Err(io::Error::other("it holds no report"));
        }
        self.files.extend(files);
        Ok(())
    }

    /// Leaves out the file at `path`, which is about to be replaced, unless it is in `named`.
    pub fn forget(&mut self, path: &Path, named: &[PathBuf]) {
        let Ok(path) = path.canonicalize() else { return };
        let is_it = |it: &PathBuf| it.canonicalize().is_ok_and(|it| it == path);
        let stays = |it: &PathBuf| !is_it(it) || named.contains(it);
        if self.files.len() > 1 {
            self.files.retain(stays);
        }
        self.others.retain(stays);
    }

    /// The notes beside files that were named one by one, as in `reports/*.json`.
    pub fn notes_beside(&self) -> Vec<Note> {
        let folders: BTreeSet<_> = self.files.iter().map(|it| durable::folder_of(it)).collect();
        let listed: HashSet<_> = self.notes.iter().collect();
        let beside = folders.into_iter().flat_map(entries).flatten();
        let unlisted =
            beside.filter(|it| has_extension(it, &[Note::EXTENSION]) && !listed.contains(it));
        unlisted.flat_map(|path| Note::read(&path)).collect()
    }

    /// `read` has the digest of each report that the files gave.
    pub fn passed_over(&self, read: &HashSet<String>) -> PassedOver {
        let mut passed_over = PassedOver::default();
        for path in &self.others {
            match first_unread(path, read, MAX_DEPTH) {
                Ok(None) if !digests_shown(path).is_empty() => {}
                Ok(None) => passed_over.harmless.push(path.clone()),
                Ok(Some(found)) if found == *path => {
                    passed_over.runs.push(format!("{path:?} stands for a report that was not read"))
                }
                Ok(Some(found)) => passed_over.runs.push(format!(
                    "the sub-folder {path:?} has reports that were not read, such as {found:?}"
                )),
                Err(error) => {
                    passed_over.runs.push(format!("{path:?} could not be searched: {error}"));
                }
            }
        }
        passed_over
    }
}

impl PassedOver {
    /// A sentence that names what holds no other run, if there is any such thing.
    pub fn remark(&self) -> Option<String> {
        const NAMED: usize = 10;
        let names: Vec<_> = self.harmless.iter().take(NAMED).map(|it| format!("{it:?}")).collect();
        let more = match self.harmless.len() - names.len() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        (!names.is_empty())
            .then(|| format!("Passed over, with no other report: {}{more}.", names.join(", ")))
    }
}

/// The first file at or under `path` that stands for a report whose digest is not in `read`.
fn first_unread(path: &Path, read: &HashSet<String>, depth: usize) -> io::Result<Option<PathBuf>> {
    if !path.is_dir() {
        let is_orphan = report_of_companion(path).is_some_and(|report| !report.exists());
        let is_unread = is_orphan || digests_in(path).iter().any(|it| !read.contains(it));
        return Ok(is_unread.then(|| path.into()));
    }
    // Only root can look into this one, and every ext4 stick has it.
    if path.ends_with("lost+found") {
        return Ok(None);
    }
    let deeper = depth.checked_sub(1).ok_or_else(|| io::Error::other("it is nested too deep"))?;
    // A link to a folder could lead in a circle.
    for entry in entries(path)?.iter().filter(|it| !(it.is_symlink() && it.is_dir())) {
        if let Some(found) = first_unread(entry, read, deeper)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// The digests of the reports that the file is, carries or shows.
fn digests_in(path: &Path) -> Vec<String> {
    if has_extension(path, &["pdf"]) {
        return Source::read(path).reports.iter().flatten().map(|it| it.digest()).collect();
    }
    if has_extension(path, &["json"]) || Signed::signature_path(path).exists() {
        let report = contents(path, Signed::MAX_BYTES).filter(|it| it.contains(Report::SCHEMA));
        return Vec::from_iter(report.map(|it| blake3::hash(it.as_bytes()).to_string()));
    }
    digests_shown(path)
}

/// The digests of the reports that an HTML certificate shows.
fn digests_shown(path: &Path) -> Vec<String> {
    let is_html = has_extension(path, &["html", "htm"]);
    let page = is_html.then(|| contents(path, Source::MAX_BYTES)).flatten().unwrap_or_default();
    let first_digest = |text: &str| {
        text.split(['<', '>']).find(|it| blake3::Hash::from_hex(it).is_ok()).map(String::from)
    };
    page.split("<dt>Report BLAKE3</dt>").skip(1).filter_map(first_digest).collect()
}

/// The report that `path` is the signature or the token of, whether or not that exists.
fn report_of_companion(path: &Path) -> Option<PathBuf> {
    let report = has_extension(path, &["sig", "tsr"]).then(|| path.with_extension(""))?;
    // `--report` takes any name.
    let is_signed = || {
        contents(&Signed::signature_path(&report), Signed::MAX_BYTES)
            .is_some_and(|text| text.contains("BEGIN SSH SIGNATURE"))
    };
    (has_extension(&report, &["json"]) || is_signed()).then_some(report)
}

fn contents(path: &Path, limit: u64) -> Option<String> {
    let bytes = regular(path).and_then(|path| durable::read_limited(path, limit)).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// In order, and without the `._NAME` that a Mac leaves beside each file on a stick.
fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let listing = folder.read_dir()?.map(|file| Ok(file?.path()));
    let mut paths = listing.collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| !name(path).starts_with(b"._"));
    paths.sort();
    Ok(paths)
}

fn is_hidden(path: &Path) -> bool {
    name(path).starts_with(b".")
}

fn name(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_encoded_bytes()
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|own| extensions.iter().any(|one| own.eq_ignore_ascii_case(one)))
}
