//! Unix sockets that only those can reach who are meant to.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Stat, chownat, fstat, lstat, open};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use crate::base::{Error, Obstacle, Result};
use crate::sys::activation;
use crate::sys::child::path_of;

const BACKLOG: i32 = 1024;

/// Who may connect.
#[derive(Clone, Copy)]
pub struct SocketAccess {
    pub mode: u32,
    pub group: Option<u32>,
}

impl SocketAccess {
    pub const OWNER: Self = Self { mode: 0o600, group: None };
}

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

    /// By the descriptor, since the folder may be another user's.
    fn open_to(&self, access: &SocketAccess) -> io::Result<()> {
        let stat = fstat(&self.inode)?;
        if FileType::from_raw_mode(stat.st_mode) != FileType::Socket {
            return Err(io::Error::other("another file has taken its place"));
        }
        if let Some(group) = access.group {
            chownat(&self.inode, "", None, Some(Gid::from_raw(group)), AtFlags::EMPTY_PATH)?;
        }
        if stat.st_mode & 0o777 != access.mode {
            rustix::fs::chmod(path_of(&self.inode), Mode::from_raw_mode(access.mode))?;
        }
        Ok(())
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
pub fn listen(
    path: &Path,
    access: &SocketAccess,
) -> Result<(tokio::net::UnixListener, SocketFile)> {
    let (listener, file) = bind(path, access)?;
    Ok((register(listener).map_err(|error| cannot_listen(path, &error))?, file))
}

/// Call it inside the runtime.
pub fn register(listener: UnixListener) -> io::Result<tokio::net::UnixListener> {
    listener.set_nonblocking(true).and_then(|()| tokio::net::UnixListener::from_std(listener))
}

/// Listens on `path`. It replaces the socket of a dead server, and nothing else.
pub fn bind(path: &Path, access: &SocketAccess) -> Result<(UnixListener, SocketFile)> {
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
        let file = SocketFile::at(path)?;
        file.open_to(access)?;
        rustix::net::listen(&socket, BACKLOG)?;
        Ok((socket.into(), file))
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
        return Err(taken("a file that is no socket is in the way"));
    }
    match UnixStream::connect(path) {
        Ok(_) => Err(taken("another server is listening there")),
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            std::fs::remove_file(path)
        }
        Err(error) => Err(error),
    }
}

fn taken(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::AddrInUse, why)
}

fn cannot_listen(path: &Path, error: &io::Error) -> Error {
    let remedy = "choose a free path of under 108 bytes in a folder that you can write to";
    let refusal = Error::refused(format!("cannot listen on {}: {error}", path.display()), remedy);
    if error.kind() == io::ErrorKind::AddrInUse {
        refusal.because(Obstacle::Taken)
    } else {
        refusal
    }
}
