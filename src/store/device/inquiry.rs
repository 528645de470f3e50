//! Keeps a failed look at /sys, /proc or /dev from passing for "there is none".
//!
//! One question, such as what lies beneath a device, takes hundreds of reads, and a description
//! can do without any of them. So each read gives an `Option`, and notes its failure here. Whoever
//! bases a guard or a verdict on the answer asks through [`checked`].

use std::cell::RefCell;
use std::io;
use std::path::Path;

use crate::base::text::printable;

thread_local! {
    static FIRST_FAILURE: RefCell<Option<io::Error>> = const { RefCell::new(None) };
}

/// The answer of `ask`, unless any read that it made has failed.
pub fn checked<T>(ask: impl FnOnce() -> T) -> io::Result<T> {
    let outer = FIRST_FAILURE.take();
    let answer = ask();
    FIRST_FAILURE.replace(outer).map_or(Ok(answer), Err)
}

/// For something that need not exist, or may vanish: only another error is a failure.
pub fn optional<T>(path: &Path, result: io::Result<T>) -> Option<T> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ENOENT | libc::ENOTDIR | libc::ENODEV | libc::ENXIO)) => None,
        _ => required(path, result),
    }
}

/// For something that may also be another user's, where the caller can do without it.
pub fn permitted<T>(path: &Path, result: io::Result<T>) -> Option<T> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::EACCES | libc::EPERM | libc::EROFS)) => None,
        _ => optional(path, result),
    }
}

pub fn required<T>(path: &Path, result: io::Result<T>) -> Option<T> {
    let note = |error: io::Error| {
        let words = printable(&format!("{}: {error}", path.display()));
        FIRST_FAILURE.with_borrow_mut(|first| {
            first.get_or_insert(io::Error::other(words));
        });
    };
    result.map_err(note).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_absence_is_none() {
        let read = |errno| optional::<()>("x".as_ref(), Err(io::Error::from_raw_os_error(errno)));
        assert_eq!(checked(|| read(libc::ENOENT)).unwrap(), None);
        for errno in [libc::EMFILE, libc::EACCES, libc::EIO] {
            assert!(checked(|| (read(errno), checked(|| ()).unwrap())).is_err());
        }
        read(libc::EMFILE);
        checked(|| ()).unwrap();
    }
}
