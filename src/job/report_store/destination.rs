//! The user's own copy of a report: where it goes, and what it may replace.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crate::base::{Error, Result, durable, text};
use crate::job::state;
use crate::report::render::Rendering;
use crate::report::{Note, Report, Signed};

/// Where the user wants a copy of the report.
#[derive(Clone, Debug, Default)]
pub enum Destination {
    #[default]
    Nowhere,
    /// A name that ends in `.pdf` or `.html` gets a certificate in place of the JSON.
    File(PathBuf),
    Folder(Folder),
}

/// A folder that is made at most once. If it goes missing later, its stick or its share is
/// probably gone, and a new folder in its place would hide that.
#[derive(Clone, Debug)]
pub struct Folder {
    path: PathBuf,
    /// Set when the folder is first seen.
    was_mount_point: Arc<OnceLock<bool>>,
}

impl Folder {
    /// Fails if the folder was there once and is not now.
    fn look(&self) -> io::Result<()> {
        if !self.path.is_dir() {
            let vanished = |_| Err(io::Error::other("the folder has vanished"));
            return self.was_mount_point.get().map_or(Ok(()), vanished);
        }
        // A stick that is unmounted leaves behind the empty folder that it was mounted on.
        let is_mounted = is_mount_point(&self.path);
        if *self.was_mount_point.get_or_init(|| is_mounted) && !is_mounted {
            return Err(io::Error::other("what was mounted on the folder has vanished"));
        }
        Ok(())
    }
}

impl Destination {
    pub fn folder(path: PathBuf) -> Self {
        let seen = path.is_dir().then(|| is_mount_point(&path));
        let was_mount_point = Arc::new(seen.map_or_else(OnceLock::new, OnceLock::from));
        Self::Folder(Folder { path, was_mount_point })
    }

    /// Refuses a place that cannot be written, or where a report would replace `image` or
    /// anything else that is plainly no report.
    pub fn check(&self, image: Option<&Path>) -> Result<()> {
        match self {
            Self::Nowhere => Ok(()),
            Self::Folder(folder) => {
                (folder.look().and_then(|()| state::probe_nearest(&folder.path)))
                    .map_err(|error| unwritable(&folder.path, &error))
            }
            Self::File(path) => {
                if Rendering::of_path(path).is_some() {
                    Rendering::check_available()?;
                }
                check_all_replaceable(path, image)
                    .and_then(|()| state::probe(durable::folder_of(path)))
                    .map_err(|error| unwritable(path, &error))
            }
        }
    }

    /// Makes the folder, unless it has been there before.
    pub fn prepare(&self) -> Result<()> {
        let Self::Folder(folder) = self else { return Ok(()) };
        (folder.look().and_then(|()| std::fs::create_dir_all(&folder.path)))
            .and_then(|()| folder.look())
            .map_err(|error| unwritable(&folder.path, &error))
    }

    /// The folder that the copies go into.
    #[cfg(feature = "tui")]
    pub fn location(&self) -> Option<&Path> {
        match self {
            Self::Nowhere => None,
            Self::File(path) => Some(durable::folder_of(path)),
            Self::Folder(folder) => Some(&folder.path),
        }
    }

    /// Where the copy of `report` goes.
    pub(super) fn path_for(&self, report: &Report) -> Option<PathBuf> {
        self.path_of(&file_name(report))
    }

    /// Where the copy of a file goes that has this `name` in a folder.
    pub(super) fn path_of(&self, name: &str) -> Option<PathBuf> {
        match self {
            Self::Nowhere => None,
            Self::File(path) => Some(path.clone()),
            Self::Folder(folder) => Some(folder.path.join(name)),
        }
    }

    /// Where the note of the run `id` goes. Only a folder has notes.
    pub(super) fn note_path(&self, id: &str) -> Option<PathBuf> {
        let Self::Folder(folder) = self else { return None };
        Some(folder.path.join(format!(
            "no-report-{}.{}",
            text::file_name_part(id),
            Note::EXTENSION
        )))
    }

    /// One that stays does no harm: the report of its run settles it.
    pub(super) fn remove_note(&self, id: &str) {
        self.note_path(id).into_iter().for_each(|path| _ = std::fs::remove_file(path));
    }

    pub(super) fn check_still_there(&self) -> io::Result<()> {
        if let Self::Folder(folder) = self { folder.look() } else { Ok(()) }
    }
}

/// A report's name in a folder.
pub(super) fn file_name(report: &Report) -> String {
    name_of_run(&report.finished, &report.disk.serial, &report.id)
}

pub(super) fn name_of_run(finished: &str, serial: &str, id: &str) -> String {
    let time = text::file_name_part(&finished.replace(['-', ':'], ""));
    format!("{time}-{}-{}.json", text::file_name_part(serial), text::file_name_part(id))
}

/// Where the certificate goes that accompanies the copy at `path`.
pub(super) fn certificate_path(path: &Path, rendering: Rendering) -> PathBuf {
    let is_json = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("json"));
    match Rendering::of_path(path) {
        Some(own) if own == rendering => path.into(),
        None if !is_json => durable::with_suffix(path, &format!(".{}", rendering.extension())),
        _ => path.with_extension(rendering.extension()),
    }
}

fn is_mount_point(folder: &Path) -> bool {
    let device = |path: &Path| path.metadata().map(|found| found.dev()).ok();
    device(folder) != device(&folder.join(".."))
}

pub(super) fn unwritable(path: &Path, error: &io::Error) -> Error {
    let cause = format!("cannot write the report to {}: {error}", path.display());
    Error::refused(cause, "make that place writable, or choose another")
}

/// The copy at `path`, and the signature and the token beside it.
pub(super) fn check_all_replaceable(path: &Path, image: Option<&Path>) -> io::Result<()> {
    check_replaceable(path, image)?;
    [Signed::signature_path(path), Signed::token_path(path)].iter().try_for_each(|companion| {
        let name = companion.display();
        check_replaceable(companion, image).map_err(|it| io::Error::other(format!("{name}: {it}")))
    })
}

pub(super) fn check_replaceable(path: &Path, image: Option<&Path>) -> io::Result<()> {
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

/// A journal, say, or the record of a disk's key.
fn is_other_format(json: &[u8]) -> bool {
    let value = serde_json::from_slice::<serde_json::Value>(json).unwrap_or_default();
    let format = value["schema"].as_str().and_then(|it| it.strip_prefix("nullproof."));
    format.is_some_and(|format| !format.starts_with("report/"))
}

/// A forgotten argument easily makes a disk or a key the value of `--report`.
fn could_be_ours(path: &Path) -> bool {
    const DER_SEQUENCE: u8 = 0x30;
    let ends_in = |end| path.extension().is_some_and(|it| it == end);
    durable::read_limited(path, Signed::MAX_BYTES).is_ok_and(|bytes| {
        ends_in("json") && bytes.trim_ascii_start().starts_with(b"{") && !is_other_format(&bytes)
            || ends_in("tsr") && bytes.starts_with(&[DER_SEQUENCE])
            || Rendering::of_path(path).is_some() && Rendering::is_certificate(&bytes)
            || String::from_utf8_lossy(&bytes).trim_start().starts_with("-----BEGIN SSH SIGNATURE")
            || durable::parse_versioned::<Report>(&bytes, Report::SCHEMA).is_ok()
    })
}
