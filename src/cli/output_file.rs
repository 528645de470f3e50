//! A file that the user names for a command to write.

use std::io;
use std::path::Path;

use crate::base::Error;

/// Fails unless `path` is absent, empty or an earlier `document`, as `is_earlier` tells. A
/// forgotten argument easily makes a disk or a manifest the output.
pub fn check_replaceable(
    path: &Path,
    document: &str,
    is_earlier: impl FnOnce() -> io::Result<bool>,
) -> io::Result<()> {
    let found = match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        found => found?,
    };
    match found.is_file() && (found.len() == 0 || is_earlier()?) {
        true => Ok(()),
        false => Err(io::Error::other(format!("it would replace a file that is no {document}"))),
    }
}

pub fn unwritable(path: &Path, error: &io::Error) -> Error {
    Error::refused(format!("cannot write {}: {error}", path.display()), "choose another path")
}
