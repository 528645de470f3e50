//! Files that survive a crash either whole or not at all.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::de::DeserializeOwned;

/// For keys and anything derived from a password.
pub const PRIVATE: u32 = 0o600;
/// For reports and signatures.
pub const SHARED: u32 = 0o644;

/// The folder that holds `path`.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// `path` with `suffix` added to its whole name: `a.json` gives `a.json.sig`.
pub fn with_suffix(path: &Path, suffix: &str) -> std::path::PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Writes and syncs a temporary file that can be renamed to `path`.
pub fn stage(path: &Path, bytes: &[u8], mode: u32) -> io::Result<tempfile::NamedTempFile> {
    // The crate's own ways to create and write put the temporary name into their errors.
    let create = |name: &Path| File::options().write(true).create_new(true).mode(mode).open(name);
    let file = tempfile::Builder::new().prefix(".nullproof-").make_in(folder_of(path), create)?;
    file.as_file().write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// Makes the creation, renaming or removal of `path` durable.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

/// Replaces `path` atomically and syncs it and its folder.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    stage(path, bytes, mode)?.persist(path)?;
    sync_folder_of(path)
}

/// Removes `path` durably. A file that is already gone is no error.
pub fn remove(path: &Path) -> io::Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.and_then(|()| sync_folder_of(path)),
    }
}

/// For a `path` that was not found: fails if that is because a link on the way leads nowhere, as
/// to a volume that is not mounted. The file may then well exist.
pub fn check_absent(path: &Path) -> io::Result<()> {
    match path.ancestors().find(|it| it.is_symlink() && !it.exists()) {
        Some(link) => Err(io::Error::other(format!("the link {} leads nowhere", link.display()))),
        None => Ok(()),
    }
}

/// Reads a whole file of at most `limit` bytes.
pub fn read_limited(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        let limit = super::units::bytes(limit);
        return Err(io::Error::new(
            io::ErrorKind::FileTooLarge,
            format!("it is over the limit of {limit}"),
        ));
    }
    Ok(bytes)
}

/// Parses a stored JSON file whose `schema` field must be `schema`.
pub fn parse_versioned<T: DeserializeOwned>(bytes: &[u8], schema: &str) -> io::Result<T> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        schema: String,
    }
    let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
    let found: Versioned =
        serde_json::from_slice(bytes).map_err(|error| invalid(error.to_string()))?;
    if found.schema != schema {
        return Err(invalid(format!(
            "its format is {:?}, and this version reads {schema:?}",
            found.schema
        )));
    }
    serde_json::from_slice(bytes).map_err(|error| invalid(error.to_string()))
}

/// Loads a stored JSON file, or `None` if there is none.
pub fn load<T: DeserializeOwned>(path: &Path, schema: &str, limit: u64) -> io::Result<Option<T>> {
    match read_limited(path, limit) {
        Ok(bytes) => parse_versioned(&bytes, schema).map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => check_absent(path).map(|()| None),
        Err(error) => Err(error),
    }
}

/// Whether [`load`] failed for what the file holds, so that trying again is of no use.
pub fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::FileTooLarge)
}

/// Stores `value` as private JSON, atomically.
pub fn save<T: serde::Serialize>(path: &Path, value: &T) -> io::Result<()> {
    let mut bytes = serde_json::to_vec_pretty(value)?;
    bytes.push(b'\n');
    replace(path, &bytes, PRIVATE)
}
