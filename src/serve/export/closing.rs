//! How a disk stops being served: by its removal, or with the server.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::Export;
use crate::base::{Error, Result};
use crate::job::JobHandle;
use crate::sanitize::OpenDisk;

/// How long a remote disk gets for its last requests and its flush before they are given up.
const CLOSING_TIME: Duration = Duration::from_secs(8);

impl Export {
    /// Turns new clients and jobs away, unless a job or a client still needs the disk.
    pub(super) fn begin_removal(&self, detach: bool) -> Result<()> {
        let mut facts = self.facts.lock();
        self.check_idle(&facts)?;
        self.check_unattached(detach, facts.clients.len())?;
        facts.closed = true;
        Ok(())
    }

    pub(super) fn call_off_removal(&self) {
        self.facts.lock().closed = false;
    }

    /// Lets go of the disk and takes what `open` gives in its place, while clients wait. If that
    /// fails, the disk is gone.
    pub(super) fn reopen(&self, open: impl FnOnce() -> Result<OpenDisk>) -> Result<()> {
        let _channel = self.idle_channel()?;
        self.gate.change(|gate| gate.paused = true);
        let flushed = self.open().and_then(|old| {
            let unflushed = |error| format!("cannot flush {}: {error}", self.name);
            self.gate
                .save(&*old.ata)
                .map_err(|it| Error::refused(unflushed(it), "check its storage"))
        });
        let reopened = flushed.and_then(|()| {
            *self.open.lock() = None;
            self.gate.hold(None);
            let new = open().inspect_err(|_| self.facts.lock().closed = true)?;
            self.gate.hold(Some(new.ata.clone()));
            *self.open.lock() = Some(new);
            self.refresh(true);
            Ok(())
        });
        self.gate.change(|gate| gate.paused = false);
        reopened
    }

    /// Turns new clients and jobs away, and asks a running job to stop.
    pub(super) fn begin_shutdown(&self) -> Option<Arc<JobHandle>> {
        let mut facts = self.facts.lock();
        facts.closed = true;
        facts.running().cloned().inspect(|job| job.cancel_when_safe())
    }

    /// Ends each session, flushes, and lets go of the disk. `stopping` is what clients are told.
    pub(super) fn close(&self, stopping: bool) -> Result<()> {
        let Ok(open) = self.open() else { return Ok(()) };
        let (closing, closed) = mpsc::channel::<()>();
        let store = open.store();
        std::thread::scope(|scope| {
            let _watchdog = std::thread::Builder::new().spawn_scoped(scope, move || {
                if closed.recv_timeout(CLOSING_TIME) == Err(RecvTimeoutError::Timeout) {
                    tracing::warn!("{} is slow to finish its last requests", self.name);
                    store.stop_waiting();
                }
            });
            let _closing = closing;
            self.cut_off_and_flush(&open, stopping)
        })
    }

    fn cut_off_and_flush(&self, open: &OpenDisk, stopping: bool) -> Result<()> {
        self.gate.change(|gate| gate.stopping |= stopping);
        self.gate.hold(None);
        self.revoke_clients(None);
        let _no_command_is_under_way = self.channel.lock();
        *self.open.lock() = None;
        let flushed = match self.disk() {
            _ if self.counters().bytes_written == 0 => Ok(()),
            disk if !disk.security.locked => self.gate.save(&*open.ata),
            // A locked drive takes no flush, but the file beneath an emulated one does.
            disk if disk.emulated => open.store().flush(),
            _ => Ok(()),
        };
        flushed.map_err(|error| {
            Error::failed(
                format!("cannot flush {}, which is no longer served: {error}", self.name),
                "writes that no client flushed may be lost; check the storage",
            )
        })
    }
}
