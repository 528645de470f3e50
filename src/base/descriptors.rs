//! How many more files this process may open.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const OPEN: &str = "/proc/self/fd";

/// The usual soft limit is below what many disks or connections need.
pub fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

pub fn limit() -> usize {
    getrlimit(Resource::Nofile).current.and_then(|it| it.try_into().ok()).unwrap_or(usize::MAX)
}

pub fn free() -> usize {
    in_use().map_or(0, |used| limit().saturating_sub(used))
}

/// `None` if there is not even one left to ask with.
fn in_use() -> Option<usize> {
    // Since Linux 6.2 the folder's size is the count, which spares listing thousands of them.
    let stated = fs::metadata(OPEN).ok().map(|it| it.len() as usize).filter(|&count| count > 0);
    let listed = || fs::read_dir(OPEN).ok().map(Iterator::count);
    // Without /proc: a new descriptor gets the lowest number that is free.
    let lowest_free = || File::open("/").ok().map(|it| it.as_raw_fd() as usize);
    stated.or_else(listed).or_else(lowest_free)
}
