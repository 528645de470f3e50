//! The gate that all client I/O goes through, so that none of it overlaps or outlives an erase.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Condvar, MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::failure_log::FailureLog;
use crate::drive::ata::Drive;
use crate::store::{Extent, Zeroing};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Front {
    Nbd,
    Fuse,
    Scsi,
}

/// An attached client.
pub(super) struct Client {
    pub attachment: Attachment,
    revoked: AtomicBool,
    notice: Notify,
    /// Runs once the client is revoked, before the erase goes on.
    pub on_revoke: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

/// A client as a disk's status shows it.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Attachment {
    front: Front,
    peer: String,
    since: String,
}

impl Client {
    pub(super) fn new(front: Front, peer: String) -> Self {
        Self {
            attachment: Attachment { front, peer, since: crate::base::now() },
            revoked: false.into(),
            notice: Notify::new(),
            on_revoke: Mutex::default(),
        }
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked.load(SeqCst)
    }

    pub(super) async fn revoked(&self) {
        let notified = self.notice.notified();
        if !self.is_revoked() {
            notified.await;
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct State {
    /// A job needs the drive to itself. Clients wait.
    pub paused: bool,
    pub quarantined: bool,
    /// The server is shutting down.
    pub stopping: bool,
    /// What clients may reach. It stays put while a job has a hidden area open.
    pub size: u64,
}

struct Guarded {
    state: State,
    /// `None` once the disk is no longer served. Clients may stay connected, but hold nothing open.
    drive: Option<Arc<dyn Drive>>,
}

pub(super) struct Gate {
    read_only: bool,
    punch_holes: bool,
    /// Each request holds this for reading, so taking it for writing drains them.
    guarded: RwLock<Guarded>,
    /// A copy that can be read while a change waits for requests in flight.
    published: Mutex<State>,
    changed: Condvar,
    pub bytes_read: AtomicU64,
    /// Counts zeroed ranges too, and counts before the write, so it shows any change.
    pub bytes_written: AtomicU64,
    /// Requests that the storage failed.
    pub errors: FailureLog,
    /// Requests that the server turned down. They are kept apart so that they cannot hide an error.
    pub refusals: FailureLog,
}

impl Gate {
    pub fn new(
        name: &str,
        drive: Arc<dyn Drive>,
        read_only: bool,
        punch_holes: bool,
        quarantined: bool,
    ) -> Self {
        let state = State { paused: false, quarantined, stopping: false, size: drive.size() };
        Self {
            read_only,
            punch_holes,
            guarded: RwLock::new(Guarded { state, drive: Some(drive) }),
            published: Mutex::new(state),
            changed: Condvar::new(),
            bytes_read: 0.into(),
            bytes_written: 0.into(),
            errors: FailureLog::new(name),
            refusals: FailureLog::new(name),
        }
    }

    pub fn state(&self) -> State {
        *self.published.lock()
    }

    /// Waits for the requests in flight, then changes the state.
    pub fn change(&self, change: impl FnOnce(&mut State)) {
        let state = &mut self.guarded.write().state;
        change(state);
        *self.published.lock() = *state;
        self.changed.notify_all();
    }

    /// Waits for the requests in flight, then lets go of the drive for good.
    pub fn close(&self) {
        self.guarded.write().drive = None;
    }

    /// Cuts a client off for good. Pause the gate first, so that it has nothing in flight.
    pub fn revoke(&self, client: &Client) {
        let _no_waiter_misses_this = self.published.lock();
        client.revoked.store(true, SeqCst);
        client.notice.notify_waiters();
        self.changed.notify_all();
    }

    pub fn enter(&self, client: &Client) -> io::Result<Permit<'_>> {
        loop {
            match self.admit(client, self.guarded.read()) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.changed.wait_while(&mut self.published.lock(), |state| {
                        state.paused && !client.is_revoked()
                    });
                }
                admitted => return admitted.inspect_err(|error| self.note_refusal(error)),
            }
        }
    }

    pub fn try_enter(&self, client: &Client) -> io::Result<Permit<'_>> {
        self.admit(client, self.guarded.try_read().ok_or(io::ErrorKind::WouldBlock)?)
    }

    fn admit<'a>(
        &'a self,
        client: &Client,
        guarded: RwLockReadGuard<'a, Guarded>,
    ) -> io::Result<Permit<'a>> {
        let ended = || {
            let why = "the session was cut off, by an erase or by the disk's removal";
            io::Error::new(io::ErrorKind::ConnectionAborted, why)
        };
        let state = guarded.state;
        if state.stopping {
            Err(io::Error::from_raw_os_error(libc::ESHUTDOWN))
        } else if client.is_revoked() {
            Err(ended())
        } else if state.paused {
            Err(io::ErrorKind::WouldBlock.into())
        } else if state.quarantined {
            Err(io::Error::new(io::ErrorKind::PermissionDenied, "the disk is quarantined"))
        } else {
            let drive = RwLockReadGuard::try_map(guarded, |guarded| guarded.drive.as_ref());
            Ok(Permit { gate: self, drive: drive.map_err(|_| ended())?, size: state.size })
        }
    }

    pub fn note_refusal(&self, why: &dyn std::fmt::Display) {
        self.refusals.note(format_args!("refused a client's request: {why}"));
    }
}

/// The right to use the disk for a moment. An erase waits for every permit, so never hold one
/// across socket I/O, nor two at once.
pub struct Permit<'a> {
    gate: &'a Gate,
    drive: MappedRwLockReadGuard<'a, Arc<dyn Drive>>,
    size: u64,
}

impl Permit<'_> {
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let length = buffer.len() as u64;
        let read = self.for_reading(offset, length).and_then(|drive| drive.read_at(buffer, offset));
        self.logged("read", offset, length, read)
    }

    pub fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let length = data.len() as u64;
        let written =
            self.for_writing(offset, length).and_then(|drive| drive.write_at(data, offset));
        self.logged("write", offset, length, written)
    }

    /// [`Self::read_at`], or `WouldBlock` if that might have to wait for a device. It logs
    /// nothing: after any failure, try again the slow way.
    pub fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let length = buffer.len() as u64;
        let result = self.for_reading(offset, length)?.read_now(buffer, offset);
        uncount_if_deferred(result, &self.gate.bytes_read, length)
    }

    /// [`Self::write_at`], on the same terms.
    pub fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let length = data.len() as u64;
        let result = self.for_writing(offset, length)?.write_now(data, offset);
        uncount_if_deferred(result, &self.gate.bytes_written, length)
    }

    /// See [`crate::store::Store::uses_page_cache`].
    pub fn uses_page_cache(&self) -> bool {
        self.drive.store().uses_page_cache()
    }

    pub fn prefetch(&self, range: Range<u64>) {
        self.drive.store().prefetch(range);
    }

    /// Whether blocks may be punched is the server's setting, whatever `how` says.
    pub fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        let how = Zeroing { punch: self.gate.punch_holes && !how.allocate, ..how };
        let (offset, length) = (range.start, range.end.saturating_sub(range.start));
        match self.for_writing(offset, length).and_then(|drive| drive.write_zeroes(range, how)) {
            Err(error) if how.fast_only && error.kind() == io::ErrorKind::Unsupported => Err(error),
            zeroed => self.logged("zeroing", offset, length, zeroed),
        }
    }

    /// The range reads as zeros afterwards.
    pub fn trim(&self, range: Range<u64>) -> io::Result<()> {
        self.write_zeroes(range, Zeroing::default())
    }

    pub fn flush(&self) -> io::Result<()> {
        let note =
            |error: &_| self.gate.errors.note(format_args!("a client's flush failed: {error}"));
        self.drive.flush().inspect_err(note)
    }

    pub fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        let (offset, length) = (range.start, range.end.saturating_sub(range.start));
        let extents = self.within(offset, length).and_then(|drive| drive.extents(range, limit));
        self.logged("mapping", offset, length, extents)
    }

    /// The client gets little more than an error number, so the reason goes to the log.
    fn logged<T>(
        &self,
        what: &str,
        offset: u64,
        length: u64,
        result: io::Result<T>,
    ) -> io::Result<T> {
        result.inspect_err(|error| {
            let line =
                format_args!("a client's {what} of {length} bytes at {offset} failed: {error}");
            self.gate.errors.note(line);
        })
    }

    fn within(&self, offset: u64, length: u64) -> io::Result<&dyn Drive> {
        match offset.checked_add(length) {
            Some(end) if end <= self.size => Ok(&**self.drive),
            _ => Err(io::Error::new(io::ErrorKind::InvalidInput, "it is past the end of the disk")),
        }
    }

    fn for_reading(&self, offset: u64, length: u64) -> io::Result<&dyn Drive> {
        self.within(offset, length).inspect(|_| _ = self.gate.bytes_read.fetch_add(length, Relaxed))
    }

    fn for_writing(&self, offset: u64, length: u64) -> io::Result<&dyn Drive> {
        if self.gate.read_only {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        self.within(offset, length)
            .inspect(|_| _ = self.gate.bytes_written.fetch_add(length, Relaxed))
    }
}

fn uncount_if_deferred(result: io::Result<()>, counter: &AtomicU64, length: u64) -> io::Result<()> {
    if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        counter.fetch_sub(length, Relaxed);
    }
    result
}
