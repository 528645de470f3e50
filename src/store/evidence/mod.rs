//! Disks as examiners hold them. None is ever written.
//!
//! A `set` is a disk in segment `files`, laid out as `ewf` or as `joined` raw pieces. `unread`
//! keeps what an imager could not read from passing for zeros.

mod ewf;
mod files;
mod joined;
mod mapfile;
mod set;
pub mod split;
mod unread;

use std::path::Path;
use std::sync::Arc;

pub use mapfile::with_mapfile;

use super::device::claim::shown;
use super::{Access, Format, Store};
use crate::base::{Error, Result};

/// `format` is one of the evidence formats, and `path` the first segment.
pub fn open(path: &Path, format: Format, access: Access) -> Result<Arc<dyn Store>> {
    if access.writes() {
        return Err(Error::refused(
            format!("--format {format} is for evidence, so {} is never written", shown(path)),
            "verify it, or serve it with --read-only; to destroy the files, erase each with \
             --format raw",
        ));
    }
    if format == Format::Ewf { ewf::open(path, access) } else { joined::open(path, access) }
}
