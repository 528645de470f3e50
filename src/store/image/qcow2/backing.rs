//! Finds the backing file that QEMU would find.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::header::Header;
use crate::base::{Error, Result};
use crate::store::device::claim::shown;
use crate::store::{Format, Store};

/// Opens the next file down the chain for reading.
pub type Opener<'a> = &'a dyn Fn(&Path, Format) -> Result<Arc<dyn Store>>;

/// How many backing files may lie under an image.
const MAX_DEPTH: u32 = 64;

/// Opens the backing file for reading, but only if the header states its format. `image` must
/// not be made canonical: QEMU looks beside a symbolic link, not beside what it leads to.
pub fn open(
    image: &Path,
    header: &Header,
    depth: u32,
    open_file: Opener,
) -> Result<Option<Arc<dyn Store>>> {
    let Some(name) = &header.backing_name else { return Ok(None) };
    let path = image.parent().unwrap_or(image).join(name);
    let refuse = |why: &str, remedy: &str| {
        Error::refused(format!("{} has a backing file, {why}", shown(image)), remedy)
    };
    if has_protocol(name) {
        let why = format!("{}, which QEMU takes for a protocol and not a path", shown(name));
        return Err(refuse(
            &why,
            "name it by its path with `qemu-img rebase -u -F FORMAT -b FILE`",
        ));
    }
    let format = match header.backing_format.as_deref() {
        Some(b"raw") => Format::Raw,
        Some(b"qcow2") => Format::Qcow2,
        _ => {
            let why = format!("{}, whose format is not stated as raw or qcow2", shown(&path));
            return Err(refuse(&why, "state it with `qemu-img rebase -u -F FORMAT -b FILE`"));
        }
    };
    if depth >= MAX_DEPTH {
        return Err(refuse(&format!("more than {MAX_DEPTH} deep"), "shorten the chain"));
    }
    open_file(&path, format).map(Some).map_err(|error| {
        // Only the top of a chain adds its name, or the message would grow with the chain.
        if depth > 0 { error } else { refuse(&format!("and {}", error.cause()), error.remedy()) }
    })
}

/// A colon before any slash, as in `file:base` or `json:{…}`.
fn has_protocol(name: &Path) -> bool {
    name.as_os_str().as_bytes().iter().find(|byte| b":/".contains(byte)) == Some(&b':')
}
