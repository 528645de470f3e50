//! All the disks of a server. No lock here is held while a disk is waited for.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::added::{AddedDisk, AddedDisks};
use super::{DiskSpec, Export, Policy, name};
use crate::base::{Error, Result};
use crate::job::Runner;
use crate::sanitize;
use crate::serve::errors::{cannot_start, stopping};
use crate::store::{self, Access, MediumId, Origin};

pub const MAX_DISKS: usize = 4096;
/// How long a start waits for the disks that were added earlier. Slower ones join when they can.
const RETURN_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
struct Served {
    export: Arc<Export>,
    /// Where a remote export is. Empty for any other.
    addresses: Vec<String>,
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

    /// Opens the disks of the command line. A file in which one of the images keeps its data may
    /// be named too; that allows it, and makes it no disk of its own.
    pub fn open(disks: &[DiskSpec], policy: Policy) -> Result<Self> {
        let medium = |disk: &DiskSpec| MediumId::at(Path::new(&disk.target));
        let named: Vec<_> = disks.iter().filter_map(medium).collect();
        let data_files: Vec<_> = match disks {
            [_] => Vec::new(),
            _ => {
                disks.iter().flat_map(|disk| store::data_files(&disk.target, disk.format)).collect()
            }
        };
        let mut all = Self::new(policy);
        for disk in
            disks.iter().filter(|disk| medium(disk).is_none_or(|id| !data_files.contains(&id)))
        {
            if all.find(&disk.name).is_some() {
                return Err(Error::usage(
                    format!("two disks are named {:?}", disk.name),
                    "name each one, as in NAME=TARGET",
                ));
            }
            all.insert(all.open_one(disk, all.take_number(), &named)?);
        }
        all.default = (all.served.read().len() == 1).then_some(0);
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
        all.insert(Served { export: export.unwrap(), addresses: Vec::new() });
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
    pub fn choices(&self) -> String {
        let names: Vec<_> = self.served.read().iter().map(|it| it.export.name.clone()).collect();
        match names.is_empty() {
            true => "add one with `nullproof add`".into(),
            false => format!("choose from: {}", names.join(", ")),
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
        let served = self.open_one(&disk, self.take_number(), &[])?;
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
        let served = self.open_one(&disk.spec(), number, &[])?;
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

    fn open_one(&self, disk: &DiskSpec, number: u32, named: &[MediumId]) -> Result<Served> {
        let read_only = self.policy.read_only || disk.read_only;
        let addresses = store::remote_addresses(&disk.target).unwrap_or_default();
        // Before connecting, because a server that takes one client would keep us waiting.
        self.check_apart(&disk.name, read_only, None, &addresses)?;
        let access = if read_only { Access::Read } else { Access::Write };
        let open =
            sanitize::open_among(&disk.target, disk.format, access, named).or_else(|error| {
                // The lock that stands in the way may be our own.
                if addresses.is_empty()
                    && let Ok(store) = store::open(&disk.target, disk.format, Access::Inspect)
                {
                    self.check_apart(&disk.name, read_only, Some(store.origin()), &[])?;
                }
                Err(error)
            })?;
        self.check_apart(&disk.name, read_only, Some(open.sanitizer.origin()), &[])?;
        let policy = Policy { read_only, ..self.policy.clone() };
        let export = Export::new(&disk.name, number, open, policy, self.jobs.clone())?;
        Ok(Served { export, addresses })
    }

    /// The checks that came before opening the disk, again. Hold `added`.
    fn check_fits(&self, Served { export, addresses }: &Served) -> Result<()> {
        self.check_room_for(&export.name)?;
        self.check_apart(&export.name, export.policy.read_only, Some(&export.origin), addresses)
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

    /// An erase shuts only its own disk's gate, so no other disk may lead to the same bytes.
    fn check_apart(
        &self,
        name: &str,
        read_only: bool,
        origin: Option<&Origin>,
        addresses: &[String],
    ) -> Result<()> {
        let clashes = |other: &&Served| {
            let shares = origin.is_some_and(|origin| origin.overlaps(&other.export.origin))
                || other.addresses.iter().any(|address| addresses.contains(address));
            shares && !(read_only && other.export.policy.read_only)
        };
        self.served.read().iter().find(clashes).map_or(Ok(()), |Served { export, .. }| {
            let (other, location) = (&export.name, &export.origin.location);
            Err(Error::refused(
                format!(
                    "{name} shares bytes with {other} ({location}), which is in use by this server"
                ),
                "serve only one of them",
            ))
        })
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
