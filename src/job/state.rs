//! The folder that holds journals, checkpoints, the default key and every report.

use std::ffi::OsStr;
use std::fs::DirBuilder;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::base::{Error, Result, text};
use crate::drive::Disk;
use crate::store::Kind;

/// nullproof's own files and folders in the state folder, without their extensions.
const OWN_NAMES: [&str; 14] = [
    "signing_key",
    "allowed_signers",
    "history",
    "journal",
    "checkpoints",
    "overwrites",
    "reports",
    "statements",
    "outbox",
    "served",
    "names",
    "jobs",
    "unsaved",
    "blank-hashes-1",
];

#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    /// Names the folder in the environment.
    pub const VARIABLE: &str = "NULLPROOF_STATE_DIR";
    pub(super) const FINGERPRINT_VARIABLE: &str = "NULLPROOF_FINGERPRINT_DIR";

    /// The folder given, or else the default for this user.
    pub fn locate(given: Option<PathBuf>) -> Result<Self> {
        let absolute =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        given
            .or_else(|| rustix::process::geteuid().is_root().then(|| "/var/lib/nullproof".into()))
            .or_else(|| Some(absolute("XDG_STATE_HOME")?.join("nullproof")))
            .or_else(|| Some(absolute("HOME")?.join(".local/state/nullproof")))
            .map(Self)
            .ok_or_else(|| {
                Error::usage("there is no home folder to keep state in", "give --state-dir")
            })
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Whether nullproof uses this name in a state folder, or may come to.
    pub fn owns_name(name: &OsStr) -> bool {
        OWN_NAMES.iter().any(|own| Path::new(name).file_stem() == Some(own.as_ref()))
    }

    /// Where the nameless files of fingerprints go. They are large and need not last, so a state
    /// folder on a small or slow medium can be spared them.
    pub(super) fn for_fingerprints(&self) -> PathBuf {
        let given = std::env::var_os(Self::FINGERPRINT_VARIABLE).filter(|it| !it.is_empty());
        given.map_or_else(|| self.0.clone(), PathBuf::from)
    }

    /// A folder inside, made private to this user if it is new.
    pub fn folder(&self, name: &str) -> io::Result<PathBuf> {
        let folder = self.0.join(name);
        if !folder.is_dir() {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            // A journal is only as durable as the folders above it.
            for made_in in [&self.0, crate::base::durable::folder_of(&self.0)] {
                std::fs::File::open(made_in)?.sync_all()?;
            }
        }
        Ok(folder)
    }

    /// The file in `folder` that belongs to `disk`. Makes nothing.
    pub fn file_for(&self, folder: &str, disk: &Disk) -> PathBuf {
        self.0.join(folder).join(format!("{}.json", disk_key(disk)))
    }

    pub(super) fn unusable(&self, error: io::Error) -> Error {
        Error::refused(
            format!("cannot write to the state folder {}: {error}", self.0.display()),
            "make it writable and free some space, or give another with --state-dir",
        )
    }
}

/// The room that reservations leave free, for reports and journals.
pub(super) const REPORT_ROOM: u64 = 4 << 20;

/// `folder`, or the nearest one above it that exists.
fn nearest_existing(folder: &Path) -> io::Result<PathBuf> {
    let absolute = std::path::absolute(folder)?;
    let exists = |path: &&Path| path.symlink_metadata().is_ok();
    Ok(absolute.ancestors().find(exists).unwrap_or(&absolute).into())
}

/// Fails if `folder` could not be made or written to. It leaves no trace.
pub(super) fn probe_nearest(folder: &Path) -> io::Result<()> {
    probe(&nearest_existing(folder)?)
}

pub(super) fn free_bytes(folder: &Path) -> io::Result<u64> {
    let space = rustix::fs::statvfs(nearest_existing(folder)?)?;
    Ok(space.f_bavail.saturating_mul(space.f_frsize))
}

/// A nameless file in `folder` that holds `bytes` of its room.
pub(super) fn reserve(folder: &Path, bytes: u64) -> io::Result<std::fs::File> {
    // Two at once could each take half of what only one of them needs.
    static TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _turn = TURN.lock();
    if free_bytes(folder)? < bytes.saturating_add(REPORT_ROOM) {
        return Err(io::ErrorKind::StorageFull.into());
    }
    let mut file = tempfile::tempfile_in(folder)?;
    match rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, bytes) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            io::copy(&mut io::Read::take(io::repeat(0), bytes), &mut file)?;
        }
        other => other?,
    }
    Ok(file)
}

/// Fails unless a file with something in it can be made in `folder`.
pub(super) fn probe(folder: &Path) -> io::Result<()> {
    tempfile::tempfile_in(folder)?.write_all(&[b' '; 16 << 10])
}

/// The same for every name of one disk, and safe in a file name. An image keeps its key when
/// `emulate` gives it another model.
pub fn disk_key(disk: &Disk) -> String {
    let qualifier = match disk.kind {
        Kind::Ata if disk.serial.is_empty() => &disk.location,
        Kind::Ata => &disk.model,
        _ => "",
    };
    let hash = blake3::hash(format!("{qualifier}\0{}", disk.serial).as_bytes());
    format!("{}-{}", text::file_name_part(&disk.serial), &hash.to_hex()[..8])
}
