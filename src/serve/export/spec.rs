//! What to serve under a name.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::store::Format;

#[derive(Clone, Debug, Default)]
pub struct DiskSpec {
    pub name: String,
    pub target: OsString,
    pub format: Option<Format>,
    /// Also on a server whose other disks are writable.
    pub read_only: bool,
    /// The one way to it over NBD, if it is kept off the shared sockets.
    pub socket: Option<PathBuf>,
}
