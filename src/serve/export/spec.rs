//! What to serve under a name.

use std::ffi::OsString;

use crate::store::Format;

#[derive(Clone, Debug)]
pub struct DiskSpec {
    pub name: String,
    pub target: OsString,
    pub format: Option<Format>,
    /// Also on a server whose other disks are writable.
    pub read_only: bool,
}
