//! The gate that all client I/O goes through, so that none of it overlaps or outlives an erase.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::failure_log::FailureLog;
use super::unsaved::Unsaved;
use super::write_order::WriteOrder;
use crate::drive::ata::Drive;
use crate::store::blocks::span;
use crate::store::{Extent, Zeroing};

/// Counts from 1.
static NEXT_CLIENT: AtomicU64 = AtomicU64::new(1);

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
    pub number: u64,
    pub attachment: Attachment,
    /// Its connection, if it has one.
    pub socket: Weak<OwnedFd>,
    has_read: AtomicBool,
    has_written: AtomicBool,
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
    pub(super) fn new(front: Front, peer: String, socket: Weak<OwnedFd>) -> Self {
        Self {
            number: NEXT_CLIENT.fetch_add(1, Relaxed),
            socket,
            attachment: Attachment { front, peer, since: crate::base::now() },
            has_read: false.into(),
            has_written: false.into(),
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

/// Who writes, and whether it may wait for its turn.
#[derive(Clone, Copy)]
pub(super) struct Writer {
    client: u64,
    may_wait: bool,
}

impl Writer {
    pub const NO_CLIENT: Self = Self { client: 0, may_wait: true };
}

#[derive(Clone, Copy, PartialEq)]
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
    pub order: WriteOrder,
    /// Only for a disk that can have such writes.
    unsaved: Option<Unsaved>,
    pub bytes_read: AtomicU64,
    /// Counts zeroed ranges too.
    pub bytes_written: AtomicU64,
    /// Rises before each write, and never falls, so it shows any change.
    pub writes_begun: AtomicU64,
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
        unsaved: Option<Unsaved>,
    ) -> Self {
        let state = State { paused: false, quarantined, stopping: false, size: drive.size() };
        Self {
            read_only,
            punch_holes,
            guarded: RwLock::new(Guarded { state, drive: Some(drive) }),
            published: Mutex::new(state),
            changed: Condvar::new(),
            order: WriteOrder::default(),
            unsaved,
            bytes_read: 0.into(),
            bytes_written: 0.into(),
            writes_begun: 0.into(),
            errors: FailureLog::new(name),
            refusals: FailureLog::new(name),
        }
    }

    pub fn state(&self) -> State {
        *self.published.lock()
    }

    /// Waits for the requests in flight, then changes the state. New requests wait with it, so it
    /// does neither if nothing would change.
    pub fn change(&self, change: impl Fn(&mut State)) {
        let now = self.state();
        let mut wanted = now;
        change(&mut wanted);
        if wanted == now {
            return;
        }
        let state = &mut self.guarded.write().state;
        change(state);
        *self.published.lock() = *state;
        self.changed.notify_all();
    }

    /// Waits for the requests in flight, then lets go of the drive, and takes this one.
    pub fn hold(&self, drive: Option<Arc<dyn Drive>>) {
        self.guarded.write().drive = drive;
    }

    /// Runs a write to `range` in its turn. Every write by any front goes through here.
    pub fn write<T>(
        &self,
        drive: &dyn Drive,
        Writer { client, may_wait }: Writer,
        range: Range<u64>,
        write: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let length = range.end.saturating_sub(range.start);
        let _turn = self.order.take_turn(client, range, may_wait)?;
        self.writes_begun.fetch_add(u64::from(length > 0), Relaxed);
        self.bytes_written.fetch_add(length, Relaxed);
        let written = uncount_if_deferred(write(), &self.bytes_written, length)?;
        // One that did not wait has changed no table.
        let unsaved = self.unsaved.as_ref().filter(|_| may_wait);
        unsaved.map_or(Ok(()), |it| it.after_write(drive.store())).map(|()| written)
    }

    /// Runs a client's flush, which fails if a kill has lost what it would cover.
    pub fn flush<T>(
        &self,
        drive: &dyn Drive,
        client: Option<&Client>,
        flush: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let flushed = flush()?;
        let Some(unsaved) = &self.unsaved else { return Ok(flushed) };
        let only_reads = |it: &Client| it.has_read.load(Relaxed) && !it.has_written.load(Relaxed);
        let told = unsaved.tell_loss(client.is_some_and(only_reads));
        unsaved.after_flush(drive.store());
        told.map(|()| flushed)
    }

    /// A flush of our own.
    pub fn save(&self, drive: &dyn Drive) -> io::Result<()> {
        drive.flush()?;
        self.unsaved.iter().for_each(|unsaved| unsaved.after_flush(drive.store()));
        Ok(())
    }

    /// The same, only if there are unsaved writes. Whatever has paused the gate flushes too.
    pub fn save_unless_paused(&self) -> io::Result<()> {
        let guarded = self.unsaved.as_ref().map(|_| self.guarded.read());
        let drive = guarded.as_ref().filter(|it| !it.state.paused).and_then(|it| it.drive.as_ref());
        drive.filter(|it| it.store().has_unsaved_writes()).map_or(Ok(()), |it| self.save(&**it))
    }

    /// It never waits for the disk.
    pub fn may_have_unsaved(&self) -> bool {
        self.unsaved.as_ref().is_some_and(Unsaved::is_marked)
    }

    pub fn forget_unsaved(&self) {
        self.unsaved.iter().for_each(Unsaved::forget);
    }

    /// Cuts a client off for good. Pause the gate first, so that it has nothing in flight.
    pub fn revoke(&self, client: &Client) {
        let _no_waiter_misses_this = self.published.lock();
        client.revoked.store(true, SeqCst);
        client.notice.notify_waiters();
        self.changed.notify_all();
    }

    pub fn enter<'a>(&'a self, client: &'a Client) -> io::Result<Permit<'a>> {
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

    pub fn try_enter<'a>(&'a self, client: &'a Client) -> io::Result<Permit<'a>> {
        self.admit(client, self.guarded.try_read().ok_or(io::ErrorKind::WouldBlock)?)
    }

    fn admit<'a>(
        &'a self,
        client: &'a Client,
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
            Ok(Permit { gate: self, drive: drive.map_err(|_| ended())?, client, size: state.size })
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
    client: &'a Client,
    size: u64,
}

impl Permit<'_> {
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let length = buffer.len() as u64;
        let read = self.for_reading(offset, length).and_then(|drive| drive.read_at(buffer, offset));
        self.logged("read", offset, length, read)
    }

    pub fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let written = self.write(span(offset, data), true, |drive| drive.write_at(data, offset));
        self.logged("write", offset, data.len() as u64, written)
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
        self.write(span(offset, data), false, |drive| drive.write_now(data, offset))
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
        match self.write(range.clone(), true, |drive| drive.write_zeroes(range, how)) {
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
        self.gate.flush(&**self.drive, Some(self.client), || self.drive.flush()).inspect_err(note)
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
        self.client.has_read.store(true, Relaxed);
        self.within(offset, length).inspect(|_| _ = self.gate.bytes_read.fetch_add(length, Relaxed))
    }

    fn write(
        &self,
        range: Range<u64>,
        may_wait: bool,
        write: impl FnOnce(&dyn Drive) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.gate.read_only {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let drive = self.within(range.start, range.end.saturating_sub(range.start))?;
        self.client.has_written.store(true, Relaxed);
        self.gate
            .write(drive, Writer { client: self.client.number, may_wait }, range, || write(drive))
    }
}

fn uncount_if_deferred<T>(
    result: io::Result<T>,
    counter: &AtomicU64,
    length: u64,
) -> io::Result<T> {
    if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        counter.fetch_sub(length, Relaxed);
    }
    result
}
