//! All the disks of a server. No lock here is held while a disk is waited for.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::added::{AddedDisk, AddedDisks};
use super::overlap::{self, Whereabouts};
use super::{DiskSpec, Export, Policy, name};
use crate::base::{Error, Result};
use crate::job::Runner;
use crate::sanitize;
use crate::serve::errors::{cannot_start, stopping};
use crate::store::{self, Access};

pub const MAX_DISKS: usize = 4096;
/// How long a start waits for the disks that were added earlier. Slower ones join when they can.
const RETURN_TIME: Duration = Duration::from_secs(10);

struct Served {
    export: Arc<Export>,
    whereabouts: Whereabouts,
}

pub struct Exports {
    /// By their numbers.
    served: RwLock<Vec<Served>>,
    /// Held for each change to `served`. Take it first.
    added: Mutex<AddedDisks>,
    /// The number of the disk that the empty name selects: the only one on the command line. It
    /// never passes to another, which a client that reconnects would take for its own.
    default: Option<u32>,
    next_number: AtomicU32,
    stopping: AtomicBool,
    policy: Policy,
    pub jobs: Arc<Runner>,
}

impl Exports {
    fn new(policy: Policy) -> Self {
        let (served, added, default, next_number, stopping, jobs) = Default::default();
        Self { served, added, default, next_number, stopping, policy, jobs }
    }

    /// Opens the disks of the command line.
    pub fn open(disks: &[DiskSpec], policy: Policy) -> Result<Self> {
        let mut all = Self::new(policy);
        let disks: Vec<_> = disks.iter().map(|disk| all.under_policy(disk)).collect();
        for disk in &disks {
            if all.find(&disk.name).is_some() {
                return Err(Error::usage(
                    format!("two disks are named {:?}", disk.name),
                    "name each one, as in NAME=TARGET",
                ));
            }
            // What stands in the way may be a disk later on the line.
            let explain = |error| overlap::check_all_apart(&disks).err().unwrap_or(error);
            all.insert(all.open_one(disk, all.take_number()).map_err(explain)?);
        }
        all.default = (disks.len() == 1).then_some(0);
        Ok(all)
    }

    /// Serves one drive that is open already, as `disk`.
    #[cfg(any(test, fuzzing))]
    #[allow(clippy::unwrap_used)]
    pub fn of(drive: Arc<dyn crate::drive::ata::Drive>, read_only: bool, state: &Path) -> Self {
        use crate::job::{ReportStore, StateDir};
        let reports = ReportStore::new(StateDir::locate(Some(state.into())).unwrap());
        let all = Self::new(Policy { read_only, ..Policy::plain(reports) });
        let (open, policy) = (sanitize::OpenDisk::of_ata(drive), all.policy.clone());
        let export = Export::new("disk", all.take_number(), open, policy, all.jobs.clone());
        all.insert(Served { export: export.unwrap(), whereabouts: Whereabouts::default() });
        Self { default: Some(0), ..all }
    }

    pub fn all(&self) -> Vec<Arc<Export>> {
        self.served.read().iter().map(|served| served.export.clone()).collect()
    }

    pub fn find(&self, name: &str) -> Option<Arc<Export>> {
        if name.is_empty() {
            return self.numbered(self.default?);
        }
        self.served.read().iter().map(|it| &it.export).find(|export| export.name == name).cloned()
    }

    pub fn numbered(&self, number: u32) -> Option<Arc<Export>> {
        let served = self.served.read();
        let index = served.binary_search_by_key(&number, |it| it.export.number).ok()?;
        Some(served[index].export.clone())
    }

    /// For whoever asked for a name that there is not.
    pub fn choices(&self, introduction: &str) -> String {
        let names: Vec<_> = self.served.read().iter().map(|it| it.export.name.clone()).collect();
        match names.is_empty() {
            true => "add one with `nullproof add`".into(),
            false => format!("{introduction} {}", names.join(", ")),
        }
    }

    /// The added disks that did not return at this start, and why.
    pub fn missing(&self) -> Vec<(String, Error)> {
        self.added.lock().missing.clone().into_iter().collect()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Serves another disk, now and after a restart. `false` if just that disk is served already.
    pub fn add(&self, mut disk: DiskSpec) -> Result<(Arc<Export>, bool)> {
        name::check(&disk.name)?;
        let target = store::remote::absolute_target(&disk.target)?;
        disk.target = target.clone().into();
        let is_same = |earlier: &AddedDisk| {
            (&earlier.target, earlier.read_only) == (&target, disk.read_only)
                && (disk.format.is_none() || disk.format == earlier.format)
        };
        if self.added.lock().find(&disk.name).is_some_and(is_same)
            && let Some(export) = self.find(&disk.name).filter(|it| !it.facts.lock().closed)
        {
            return Ok((export, false));
        }
        self.check_room_for(&disk.name)?;
        let served = self.open_one(&disk, self.take_number())?;
        let (export, mut added) = (served.export.clone(), self.added.lock());
        self.check_fits(&served)?;
        let DiskSpec { name, read_only, .. } = disk;
        let (format, serial) = (export.origin.format, export.disk().serial);
        added.set(&export.name, Some(AddedDisk { name, target, format, read_only, serial }))?;
        self.insert(served);
        Ok((export, true))
    }

    /// Stops serving a disk, and forgets it if it was added. `false` if there is no such disk.
    pub fn remove(&self, name: &str, detach: bool) -> Result<bool> {
        let found = self.find(name);
        found.iter().for_each(|export| export.let_clients_leave(detach));
        let mut added = self.added.lock();
        let Some(export) = self.find(name) else {
            let was_missing = added.find(name).is_some();
            return added.set(name, None).map(|()| was_missing);
        };
        export.begin_removal(detach)?;
        added.set(name, None).inspect_err(|_| export.call_off_removal())?;
        drop(added);
        let closed = export.close(false);
        self.served.write().retain(|served| served.export.number != export.number);
        tracing::info!("no longer serving {name}");
        closed.map(|()| true)
    }

    /// Serves the disks that were added through `control` before. Each is opened on a thread of
    /// its own, and one that fails or hangs keeps no other from returning.
    pub fn restore(self: &Arc<Self>, control: &Path) -> Result<()> {
        let mut added = self.added.lock();
        *added = AddedDisks::load(&self.policy.reports.state, control)?;
        let (opening, all_done) = mpsc::channel::<()>();
        for disk in added.all().to_vec() {
            let slow = Error::refused("it is still being opened", "check its storage");
            added.missing.insert(disk.name.clone(), slow);
            let (all, number, opening) = (self.clone(), self.take_number(), opening.clone());
            let restore = move || {
                all.restore_one(&disk, number);
                drop(opening);
            };
            std::thread::Builder::new().spawn(restore).map_err(cannot_start)?;
        }
        drop((added, opening));
        let _ = all_done.recv_timeout(RETURN_TIME);
        Ok(())
    }

    fn restore_one(&self, disk: &AddedDisk, number: u32) {
        let opened = self.check_room_for(&disk.name).and_then(|()| self.reopen(disk, number));
        let mut added = self.added.lock();
        // It may have been removed or replaced meanwhile.
        if added.find(&disk.name) != Some(disk) || added.missing.remove(&disk.name).is_none() {
            return;
        }
        match opened.and_then(|served| self.check_fits(&served).map(|()| served)) {
            Ok(served) => self.insert(served),
            Err(error) => {
                tracing::warn!("{} was added earlier, and is not served: {error}", disk.name);
                added.missing.insert(disk.name.clone(), error);
            }
        }
    }

    fn reopen(&self, disk: &AddedDisk, number: u32) -> Result<Served> {
        let served = self.open_one(&disk.spec(), number)?;
        match served.export.disk().serial {
            serial if serial == disk.serial => Ok(served),
            serial => Err(Error::refused(
                format!(
                    "{} is now another disk, with serial {serial} for {}",
                    disk.target, disk.serial
                ),
                "add it again if it is the one that you mean",
            )),
        }
    }

    fn take_number(&self) -> u32 {
        self.next_number.fetch_add(1, SeqCst)
    }

    fn under_policy(&self, disk: &DiskSpec) -> DiskSpec {
        DiskSpec { read_only: disk.read_only || self.policy.read_only, ..disk.clone() }
    }

    fn open_one(&self, disk: &DiskSpec, number: u32) -> Result<Served> {
        let disk = &self.under_policy(disk);
        // Before connecting, because a server that takes one client would keep us waiting.
        let whereabouts = Whereabouts::of(disk);
        self.check_apart(&whereabouts)?;
        let access = if disk.read_only { Access::Read } else { Access::Write };
        // The lock that stands in the way may be our own.
        let explain = |error| self.check_apart(&Whereabouts::inspect(disk)).err().unwrap_or(error);
        let open = sanitize::open(&disk.target, disk.format, access).map_err(explain)?;
        let whereabouts = whereabouts.with_origin(open.origin());
        self.check_apart(&whereabouts)?;
        let policy = Policy { read_only: disk.read_only, ..self.policy.clone() };
        let export = Export::new(&disk.name, number, open, policy, self.jobs.clone())?;
        Ok(Served { export, whereabouts })
    }

    /// The checks that came before opening the disk, again. Hold `added`.
    fn check_fits(&self, served: &Served) -> Result<()> {
        self.check_room_for(&served.export.name)?;
        self.check_apart(&served.whereabouts)
    }

    fn check_apart(&self, new: &Whereabouts) -> Result<()> {
        self.served.read().iter().try_for_each(|other| new.check_apart_from(&other.whereabouts))
    }

    fn check_room_for(&self, name: &str) -> Result<()> {
        if self.is_stopping() {
            Err(stopping())
        } else if let Some(other) = self.find(name) {
            let cause = format!("the name {name} is taken by {}", other.origin.location);
            Err(Error::refused(cause, "choose another name, or remove that disk first"))
        } else if self.served.read().len() >= MAX_DISKS {
            let cause = format!("the server has its limit of {MAX_DISKS} disks");
            Err(Error::refused(cause, "remove one, or start another server"))
        } else {
            Ok(())
        }
    }

    fn insert(&self, new: Served) {
        tracing::info!("serving {} as {}", new.export.origin.location, new.export.name);
        let mut served = self.served.write();
        let index = served.partition_point(|other| other.export.number < new.export.number);
        served.insert(index, new);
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
        std::thread::scope(|scope| {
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
        })
    }
}
