//! The served disks as the SCSI disks of a virtual machine, over vhost-user.

mod backend;
pub mod logical_unit;
#[cfg(test)]
mod tests;
mod virtio;

use std::io;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{Shutdown, shutdown};
use vhost::vhost_user::{Error as VhostError, Listener};
use vhost_user_backend::{Error as DaemonError, ShutdownHandle, VhostUserDaemon};
use vm_memory::GuestMemoryMmap;

use super::Exports;
use super::errors::cannot_start;
use super::socket::{self, SocketFile};
use crate::base::{Error, Result};
use backend::{Backend, MAX_TARGETS, Memory};

/// Keeps a lasting failure, such as a lack of file descriptors, from becoming a busy loop.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

/// The running front. Dropping it hangs up on the virtual machine and stops listening.
pub struct Listening {
    line: Arc<Line>,
    _file: SocketFile,
}

struct Line {
    socket: UnixListener,
    stopped: AtomicBool,
    machine: Mutex<Option<ShutdownHandle>>,
}

impl Line {
    fn hang_up_if_stopped(&self) {
        if self.stopped.load(SeqCst) {
            self.machine.lock().iter().for_each(ShutdownHandle::shutdown);
        }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.line.stopped.store(true, SeqCst);
        self.line.hang_up_if_stopped();
        // Wakes the thread that waits for a connection. If it fails, that thread just sleeps on.
        let _ = shutdown(&self.line.socket, Shutdown::Both);
    }
}

/// Serves one virtual machine after another on `path`.
pub fn start(path: &Path, exports: Arc<Exports>) -> Result<Listening> {
    if exports.shared().len() > MAX_TARGETS {
        return Err(Error::usage(
            format!("--vhost-scsi carries at most {MAX_TARGETS} disks"),
            "share them out among several servers",
        ));
    }
    let (socket, file) = socket::bind(path, &exports.policy().socket_access)?;
    let listener = Listener::from(socket.try_clone().map_err(cannot_start)?);
    let line = Arc::new(Line { socket, stopped: false.into(), machine: Mutex::new(None) });
    let listening = Listening { line: line.clone(), _file: file };
    std::thread::Builder::new()
        .name("vhost-scsi".into())
        .spawn(move || serve(listener, &line, &exports))
        .map_err(cannot_start)?;
    tracing::info!("vhost-user-scsi on {}", path.display());
    Ok(listening)
}

fn serve(mut listener: Listener, line: &Line, exports: &Arc<Exports>) {
    loop {
        // The disks are attached only once somebody is there, or they would always be in use.
        let called = poll(&mut [PollFd::new(&line.socket, PollFlags::IN)], None).is_ok();
        if line.stopped.load(SeqCst) {
            return;
        }
        if called && let Err(error) = serve_machine(&mut listener, line, exports) {
            tracing::warn!("vhost-scsi: {error}");
            std::thread::sleep(PAUSE_AFTER_FAILURE);
        }
    }
}

fn serve_machine(listener: &mut Listener, line: &Line, exports: &Arc<Exports>) -> io::Result<()> {
    let failed = |error: DaemonError| io::Error::other(error.to_string());
    let memory = Memory::new(GuestMemoryMmap::new());
    let backend = Arc::new(Backend::new(memory.clone(), exports.clone())?);
    let mut daemon =
        VhostUserDaemon::new("vhost-user".into(), backend.clone(), memory).map_err(failed)?;
    daemon.start(listener).map_err(failed)?;
    *line.machine.lock() = daemon.shutdown_handle();
    line.hang_up_if_stopped();
    tracing::info!("a virtual machine connected");
    let ended = daemon.wait();
    drop(daemon);
    // No write of this machine may land after one of the next.
    backend.drain();
    tracing::info!("the virtual machine disconnected");
    match ended {
        Err(DaemonError::HandleRequest(VhostError::Disconnected)) => Ok(()),
        other => other.map_err(failed),
    }
}
