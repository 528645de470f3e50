//! Unix sockets that only their owner can reach.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, Stat, fstat, lstat, open};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use crate::base::{Error, Result};
use crate::sys::activation;

const BACKLOG: i32 = 1024;

/// Removes the socket's file when dropped, unless another file has taken its name.
pub struct SocketFile {
    path: PathBuf,
    /// While this is open, no other file gets its inode's number.
    inode: OwnedFd,
}

impl SocketFile {
    fn at(path: &Path) -> io::Result<Self> {
        let inode = open(path, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { path: path.into(), inode })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let identity = |stat: Stat| (stat.st_dev, stat.st_ino);
        if fstat(&self.inode).map(identity) == lstat(&self.path).map(identity) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

/// [`bind`], for tokio. Call it inside the runtime.
pub fn listen(path: &Path) -> Result<(tokio::net::UnixListener, SocketFile)> {
    let (listener, file) = bind(path)?;
    let listener =
        listener.set_nonblocking(true).and_then(|()| tokio::net::UnixListener::from_std(listener));
    Ok((listener.map_err(|error| cannot_listen(path, &error))?, file))
}

/// Listens on `path` with mode 0600. It replaces the socket of a dead server, and nothing else.
pub fn bind(path: &Path) -> Result<(UnixListener, SocketFile)> {
    let attempt = || -> io::Result<_> {
        remove_stale(path)?;
        let socket = rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )?;
        // Set before the file exists, so that there is no moment when others can connect.
        rustix::fs::fchmod(&socket, Mode::from_raw_mode(0o600))?;
        rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        rustix::net::listen(&socket, BACKLOG)?;
        Ok((socket.into(), SocketFile::at(path)?))
    };
    attempt().map_err(|error| cannot_listen(path, &error))
}

/// Listening sockets from socket activation: those named `control` and `metrics`, and the rest.
#[derive(Default)]
pub struct Inherited {
    pub control: Vec<OwnedFd>,
    pub metrics: Vec<OwnedFd>,
    pub nbd: Vec<OwnedFd>,
}

impl Inherited {
    /// Where the first control socket is bound, if that is a path.
    pub fn control_path(&self) -> Option<PathBuf> {
        let listener = UnixListener::from(self.control.first()?.try_clone().ok()?);
        listener.local_addr().ok()?.as_pathname().map(PathBuf::from)
    }
}

pub fn inherited() -> Result<Inherited> {
    let attempt = || {
        let mut all = Inherited::default();
        for activation::Inherited { name, socket } in activation::take()? {
            if sockopt::socket_type(&socket)? != SocketType::STREAM
                || !sockopt::socket_acceptconn(&socket)?
            {
                return Err(io::Error::other("it is not a listening stream socket"));
            }
            rustix::io::ioctl_fionbio(&socket, true)?;
            match name.as_str() {
                "control" => all.control.push(socket),
                "metrics" => all.metrics.push(socket),
                _ => all.nbd.push(socket),
            }
        }
        Ok(all)
    };
    attempt().map_err(cannot_inherit)
}

/// Takes over an inherited socket, which must be a Unix one. Call it inside the runtime.
pub fn inherit(socket: OwnedFd) -> Result<tokio::net::UnixListener> {
    if sockopt::socket_domain(&socket) != Ok(AddressFamily::UNIX) {
        return Err(cannot_inherit(io::Error::other("it is not a Unix socket")));
    }
    tokio::net::UnixListener::from_std(socket.into()).map_err(cannot_inherit)
}

pub fn cannot_inherit(error: io::Error) -> Error {
    Error::refused(
        format!("cannot use an inherited socket: {error}"),
        "use ListenStream= with Accept=no: a path for `control`, and a port for `metrics`",
    )
}

fn remove_stale(path: &Path) -> io::Result<()> {
    let Ok(existing) = std::fs::symlink_metadata(path) else { return Ok(()) };
    if !existing.file_type().is_socket() {
        return Err(io::Error::other("a file that is no socket is in the way"));
    }
    match UnixStream::connect(path) {
        Ok(_) => Err(io::Error::other("another server is listening there")),
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            std::fs::remove_file(path)
        }
        Err(error) => Err(error),
    }
}

fn cannot_listen(path: &Path, error: &io::Error) -> Error {
    let remedy = "choose a free path of under 108 bytes in a folder that you can write to";
    Error::refused(format!("cannot listen on {}: {error}", path.display()), remedy)
}
