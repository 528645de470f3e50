//! All the disks of a server. No lock here is held while a disk is waited for.

use std::collections::BTreeMap;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{mpsc, oneshot};

use super::added::AddedDisks;
use super::job_log::Jobs;
use super::registry::Registry;
use super::served_disk::{Counters, Owner};
use super::{DiskSpec, Export, Policy};
use crate::base::{Error, Result};

pub const MAX_DISKS: usize = 4096;

/// A socket that reaches one disk, on its way to the NBD front.
pub struct OwnSocket {
    pub listener: UnixListener,
    pub disk: u32,
    /// Completes when the disk is no longer served.
    pub closed: oneshot::Receiver<()>,
}

pub struct Exports {
    pub(super) this: Weak<Self>,
    pub(super) served: RwLock<Registry>,
    /// Held for each change to `served`. Take it first.
    pub(super) added: Mutex<AddedDisks>,
    /// The names that did not return at this start, and why. Held only for moments.
    pub(super) missing: Mutex<BTreeMap<String, Error>>,
    /// The number of the disk that the empty name selects: the only one on the command line. It
    /// never passes to another, which a client that reconnects would take for its own.
    pub(super) default: OnceLock<u32>,
    /// The disks of the command line.
    pub(super) named: OnceLock<Vec<DiskSpec>>,
    next_number: AtomicU32,
    stopping: AtomicBool,
    pub(super) policy: Policy,
    pub jobs: Arc<Jobs>,
    /// The sum over the disks that are no longer served.
    removed: Mutex<Option<Counters>>,
    pub(super) new_sockets: mpsc::UnboundedSender<OwnSocket>,
    sockets_to_serve: Mutex<Option<mpsc::UnboundedReceiver<OwnSocket>>>,
}

impl Exports {
    pub(super) fn new(policy: Policy, added: AddedDisks, control: Option<&Path>) -> Arc<Self> {
        let (new_sockets, sockets_to_serve) = mpsc::unbounded_channel();
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            served: RwLock::default(),
            added: Mutex::new(added),
            missing: Mutex::default(),
            default: OnceLock::new(),
            named: OnceLock::new(),
            next_number: 0.into(),
            stopping: false.into(),
            jobs: Arc::new(Jobs::new(policy.reports.clone(), control)),
            policy,
            removed: Mutex::default(),
            new_sockets,
            sockets_to_serve: Mutex::new(Some(sockets_to_serve)),
        })
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn all(&self) -> Vec<Arc<Export>> {
        self.served.read().all().map(|served| served.export.clone()).collect()
    }

    /// Those that have no socket of their own.
    pub fn shared(&self) -> Vec<Arc<Export>> {
        self.all().into_iter().filter(|export| export.policy.own_socket.is_none()).collect()
    }

    pub fn find(&self, name: &str) -> Option<Arc<Export>> {
        if name.is_empty() {
            return self.numbered(*self.default.get()?);
        }
        self.served.read().named(name).map(|served| served.export.clone())
    }

    pub fn numbered(&self, number: u32) -> Option<Arc<Export>> {
        self.served.read().numbered(number).map(|served| served.export.clone())
    }

    /// The disks that were served before and did not return at this start, and why.
    pub fn missing(&self) -> BTreeMap<String, Error> {
        self.missing.lock().clone()
    }

    /// The disks, and at the same moment the sum over those that are no longer served.
    pub fn all_and_removed(&self) -> (Vec<Arc<Export>>, Option<Counters>) {
        let removed = self.removed.lock();
        (self.all(), removed.clone())
    }

    /// For the one front that serves them.
    pub fn take_own_sockets(&self) -> Option<mpsc::UnboundedReceiver<OwnSocket>> {
        self.sockets_to_serve.lock().take()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    pub(super) fn take_number(&self) -> u32 {
        self.next_number.fetch_add(1, SeqCst)
    }

    pub(super) fn note_missing(&self, name: &str, why: Error) {
        tracing::warn!("{name} was served before, and is not now: {why}");
        self.missing.lock().insert(name.into(), why);
    }

    /// Stops serving a disk, and forgets it if it was added. `false` if there is no such disk.
    pub fn remove(&self, name: &str, detach: bool) -> Result<bool> {
        let found = self.find(name);
        found.iter().for_each(|export| export.let_clients_leave(detach));
        let mut added = self.added.lock();
        let Some(export) = self.find(name) else {
            return added.set(name, None).map(|()| self.missing.lock().remove(name).is_some());
        };
        export.begin_removal(detach)?;
        added.set(name, None).inspect_err(|_| export.call_off_removal())?;
        drop(added);
        self.let_go(&export).map(|()| true)
    }

    /// Stops each job where that is safe and waits for it, ends each session, and flushes.
    pub fn close(&self) -> Result<()> {
        let added = self.added.lock();
        self.stopping.store(true, SeqCst);
        drop(added);
        let all = self.all();
        let close = |export: &Export| {
            if let Some(job) = export.begin_shutdown() {
                tracing::info!(
                    "waiting for job {} on {}; a drive's own erase cannot be stopped",
                    job.id,
                    job.disk
                );
                let _ = job.wait();
            }
            export.close(true)
        };
        // All at once, so that a hung disk keeps no other from being flushed.
        let closed = std::thread::scope(|scope| {
            let start = |export| {
                (export, std::thread::Builder::new().spawn_scoped(scope, move || close(export)))
            };
            let started: Vec<_> = all.iter().map(Arc::as_ref).map(start).collect();
            let finished = started.into_iter().map(|(export, thread)| match thread {
                Ok(thread) => {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                }
                Err(_) => close(export),
            });
            finished.fold(Ok(()), Result::and)
        });
        self.served.write().close_sockets();
        closed
    }
}

impl Owner for Exports {
    fn retire(&self, name: &str, why: Option<&str>) -> Result<()> {
        let mut added = self.added.lock();
        match why {
            Some(why) => added.retire(name, why),
            None => added.set(name, None),
        }
    }

    fn let_go(&self, export: &Export) -> Result<()> {
        let closed = export.close(false);
        // Held throughout, so that the totals never miss this disk.
        let mut removed = self.removed.lock();
        if self.served.write().remove(export.number).is_some() {
            removed.get_or_insert_default().add(&export.counters());
        }
        tracing::info!("no longer serving {}", export.name);
        closed
    }
}

/// For whoever asked for a name that is not among `exports`.
pub fn choices(exports: &[Arc<Export>], introduction: &str) -> String {
    match exports.is_empty() {
        true => "add one with `nullproof add`".into(),
        false => {
            let names = Vec::from_iter(exports.iter().map(|export| export.name()));
            format!("{introduction} {}", names.join(", "))
        }
    }
}
