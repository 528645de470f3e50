//! The names of served disks. A name is safe in a URI, a route, a file name and a metric's label.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::base::{Error, Result};

const MAX_BYTES: usize = 64;
pub const RULE: &str = "1 to 64 letters, digits, `.`, `_` or `-`, and no `.` at its start";

fn is_name_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-".contains(byte)
}

fn is_valid(name: &[u8]) -> bool {
    (1..=MAX_BYTES).contains(&name.len()) && name[0] != b'.' && name.iter().all(is_name_byte)
}

pub fn check(name: &str) -> Result<()> {
    if is_valid(name.as_bytes()) {
        return Ok(());
    }
    Err(Error::usage(
        format!("{name:?} cannot be the name of a disk"),
        format!("choose a name that has {RULE}"),
    ))
}

/// Splits `NAME=TARGET`. Text before `=` that is no valid name is part of the target, as in
/// `nbd+unix://?socket=s`.
pub fn split(argument: &OsStr) -> Option<(String, OsString)> {
    let bytes = argument.as_bytes();
    let (name, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == b'=')?);
    is_valid(name)
        .then(|| (String::from_utf8_lossy(name).into(), OsStr::from_bytes(&rest[1..]).into()))
}

/// Splits `[NAME=]TARGET`. A name defaults to the file's, without its extension.
pub fn split_or_derive(argument: &OsStr) -> (String, OsString) {
    split(argument).unwrap_or_else(|| {
        let path = argument.as_bytes().split(|&byte| byte == b'?').next().unwrap_or_default();
        let stem = Path::new(OsStr::from_bytes(path)).file_stem().unwrap_or("disk".as_ref());
        let safe = |byte: &u8| if is_name_byte(byte) { char::from(*byte) } else { '_' };
        (stem.as_bytes().iter().take(MAX_BYTES).map(safe).collect(), argument.into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_split_off_or_derived() {
        for (argument, name, target) in [
            ("vm=a=b.img", "vm", "a=b.img"),
            ("./a=b.img", "a_b", "./a=b.img"),
            ("/dev/sdx", "sdx", "/dev/sdx"),
            ("nbd+unix:///far?socket=/run/s", "far", "nbd+unix:///far?socket=/run/s"),
        ] {
            assert_eq!(split_or_derive(argument.as_ref()), (name.into(), target.into()));
        }
    }
}
