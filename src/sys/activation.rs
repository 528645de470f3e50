//! Sockets inherited from systemd or libnbd, as sd_listen_fds(3) describes.

use std::env;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

const FIRST_DESCRIPTOR: RawFd = 3;

pub struct Inherited {
    /// Its entry in `LISTEN_FDNAMES`, or nothing.
    pub name: String,
    pub socket: OwnedFd,
}

/// Takes the descriptors that were passed to this process. Only the first call finds any.
pub fn take() -> io::Result<Vec<Inherited>> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let for_us = env::var("LISTEN_PID").is_ok_and(|pid| pid.parse() == Ok(std::process::id()));
    if !for_us || TAKEN.swap(true, Ordering::SeqCst) {
        return Ok(Vec::new());
    }
    let count = env::var("LISTEN_FDS").unwrap_or_default().parse::<u16>();
    let count = count.map_err(|_| io::Error::other("LISTEN_FDS is not a count"))?;
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let names = names.split(':').chain(std::iter::repeat(""));
    (FIRST_DESCRIPTOR..)
        .zip(names)
        .take(count.into())
        .map(|(descriptor, name)| Ok(Inherited { name: name.into(), socket: adopt(descriptor)? }))
        .collect()
}

fn adopt(descriptor: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: F_GETFD touches no memory, and fails on a number that is not open.
    if unsafe { libc::fcntl(descriptor, libc::F_GETFD) } != 0 {
        return Err(io::Error::other(format!("descriptor {descriptor} was not passed")));
    }
    // SAFETY: it is open without close-on-exec, which is set on everything that this process
    // opens. So it came from the parent, which says it is ours, and `take` adopts it only once.
    let socket = unsafe { OwnedFd::from_raw_fd(descriptor) };
    rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)?;
    Ok(socket)
}
