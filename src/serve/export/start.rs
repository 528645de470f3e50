//! Brings back a server's disks at its start. One that was served before stops no other.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::added::{AddedDisk, AddedDisks, retired};
use super::names::ServedBefore;
use super::registry::Served;
use super::served_disk::Owner;
use super::socket_owner::SocketOwner;
use super::{DiskSpec, Exports, Policy, overlap};
use crate::base::{Error, Obstacle, Result};
use crate::serve::errors::cannot_start;

/// How long a start waits for the disks that were added earlier. Slower ones join when they can.
const RETURN_TIME: Duration = Duration::from_secs(10);
/// When no disk has returned for this long, those under way may hang, and more threads begin.
const STALL: Duration = Duration::from_millis(100);
const FIRST_THREADS: usize = 4;

impl Exports {
    /// Opens the `disks` of the command line, and then those that were added through `control`.
    pub fn open(disks: &[DiskSpec], policy: Policy, control: Option<&Path>) -> Result<Arc<Self>> {
        let added = control.map(|control| AddedDisks::load(&policy.reports.state, control));
        let all = Self::new(policy, added.transpose()?.unwrap_or_default(), control);
        all.open_named(disks, control.is_some())?;
        all.restore()?;
        Ok(all)
    }

    fn open_named(&self, disks: &[DiskSpec], can_add: bool) -> Result<()> {
        let mut names = HashSet::new();
        if let Some(twice) = disks.iter().find(|disk| !names.insert(&disk.name)) {
            let cause = format!("two disks are named {:?}", twice.name);
            return Err(Error::usage(cause, "name each one, as in NAME=TARGET"));
        }
        let (state, _) = (&self.policy.reports.state, self.named.set(disks.into()));
        let was_added = |name| self.added.lock().find(name).is_some();
        let (mut opened, mut absent) = (Vec::new(), Vec::new());
        for disk in disks {
            let (number, before) = (self.take_number(), ServedBefore::of(state, disk));
            let _ = (disks.len() == 1).then(|| self.default.set(number));
            if before.is_so() && was_added(&disk.name) {
                tracing::info!(
                    "{} is as it was added, and not as the command line has it",
                    disk.name
                );
                continue;
            }
            if before.is_given_away() {
                absent.push((disk, retired("its name has since been added for another use")));
                continue;
            }
            let may_return = |served: Served| {
                self.check_shows_no_tenant(&served.export)?;
                if before.is_so() && !served.export.policy.read_only {
                    served.export.check_key_is_its_own()?;
                }
                let tenancy = served.export.tenancy(true)?;
                Ok((tenancy.check_may_return(state, !before.is_so())?, served))
            };
            match self.open_one(disk, number).and_then(may_return) {
                Ok((is_on_record, served)) => {
                    opened.push((served.export.clone(), is_on_record, before));
                    self.insert(served);
                }
                Err(error) if before.is_so() || is_retired(&error) => absent.push((disk, error)),
                // What stands in the way may be a disk later on the line.
                Err(error) => {
                    let all = Vec::from_iter(disks.iter().map(|disk| self.under_policy(disk)));
                    return Err(overlap::check_all_apart(&all).err().unwrap_or(error));
                }
            }
        }
        // With nothing to serve, a failure says more than a server would, unless `add` is the remedy.
        let has_work = !opened.is_empty() || !self.added.lock().all().is_empty();
        if let Some((disk, error)) = absent.iter().find(|(_, it)| !(can_add && is_retired(it)))
            && !has_work
        {
            return Err(if is_retired(error) { not_returning(disk, error) } else { error.clone() });
        }
        absent.into_iter().for_each(|(disk, error)| self.note_missing(&disk.name, error));
        for (export, is_on_record, before) in opened {
            self.added.lock().set(&export.name, None)?;
            if let Err(error) = export.adopt_key() {
                self.let_go(&export)?;
                self.note_missing(&export.name, error);
                continue;
            }
            let tenancy = export.tenancy(true)?;
            match if is_on_record { Ok(()) } else { tenancy.record(state) } {
                Err(error) if tenancy.takes_over(state) => {
                    self.let_go(&export)?;
                    self.note_missing(&export.name, error);
                }
                named => {
                    if let Err(error) = named.and_then(|()| before.note(state)) {
                        tracing::warn!(
                            "the name {} is not on record: {}",
                            export.name,
                            error.cause()
                        );
                    }
                }
            }
        }
        Ok(())
    }

    /// Opens the added disks on threads, so that one that hangs keeps no other from returning.
    fn restore(self: &Arc<Self>) -> Result<()> {
        let mut waiting = Vec::new();
        for disk in self.added.lock().all() {
            if let Some(why) = &disk.retired {
                self.note_missing(&disk.name, retired(why));
                continue;
            }
            self.missing.lock().insert(disk.name.clone(), still_opening());
            waiting.push((disk.clone(), self.take_number()));
        }
        let (mut left, queue) = (waiting.len(), Arc::new(Mutex::new(waiting.into_iter())));
        let (done, returned) = mpsc::channel();
        let start_threads = |count: usize| {
            (0..count.min(queue.lock().len())).try_for_each(|_| {
                let (all, queue, done) = (self.clone(), queue.clone(), done.clone());
                let work = move || {
                    for (disk, number) in std::iter::from_fn(|| queue.lock().next()) {
                        let _ = done.send(all.restore_one(&disk, number));
                    }
                };
                std::thread::Builder::new().spawn(work).map(drop).map_err(cannot_start)
            })
        };
        let (began, mut threads, mut filled_in) = (Instant::now(), FIRST_THREADS, HashMap::new());
        start_threads(threads)?;
        while left > 0 && began.elapsed() < RETURN_TIME {
            match returned.recv_timeout(STALL) {
                Ok(now) => {
                    filled_in.extend(now.map(|disk| (disk.name.clone(), disk)));
                    left -= 1;
                }
                Err(RecvTimeoutError::Timeout) if start_threads(threads).is_ok() => {
                    threads = threads.saturating_mul(2);
                }
                Err(_) => {}
            }
        }
        let _ = start_threads(left);
        let fill_in =
            |disk: &mut AddedDisk| *disk = filled_in.remove(&disk.name).unwrap_or(disk.clone());
        if let Err(error) = self.added.lock().change(|disks| disks.iter_mut().for_each(fill_in)) {
            tracing::warn!("{}", error.cause());
        }
        Ok(())
    }

    /// Gives the disk's record if it has returned, and had one that lacked its shape.
    fn restore_one(&self, disk: &AddedDisk, number: u32) -> Option<AddedDisk> {
        let opened = self.check_room_for(&disk.name).and_then(|()| self.reopen(disk, number));
        let mut added = self.added.lock();
        // It may have been removed or replaced meanwhile.
        self.missing.lock().get(&disk.name).filter(|why| **why == still_opening())?;
        match opened.and_then(|(served, now)| Ok((self.make_room(served)?, now))) {
            Ok((served, now)) => {
                self.insert(served);
                disk.shape.is_none().then_some(now)
            }
            Err(error) => {
                if is_retired(&error)
                    && let Err(error) = added.retire(&disk.name, error.cause())
                {
                    tracing::warn!("{}", error.cause());
                }
                self.note_missing(&disk.name, error);
                None
            }
        }
    }

    fn reopen(&self, disk: &AddedDisk, number: u32) -> Result<(Served, AddedDisk)> {
        let (served, state) = (self.open_one(&disk.spec(), number)?, &self.policy.reports.state);
        let now = served.export.as_added(&served.spec)?;
        if let Some(difference) = disk.difference(&now) {
            return Err(retired(&difference));
        }
        disk.socket
            .iter()
            .try_for_each(|path| SocketOwner::of(state, path).check_is(&served.export))?;
        let tenancy = served.export.tenancy(false)?;
        if !tenancy.check_may_return(state, false)? {
            tenancy.record(state)?;
        }
        Ok((served, now))
    }
}

fn is_retired(error: &Error) -> bool {
    error.obstacle() == Some(Obstacle::Retired)
}

fn still_opening() -> Error {
    Error::refused("it is still being opened", "check its storage").because(Obstacle::Busy)
}

fn not_returning(disk: &DiskSpec, why: &Error) -> Error {
    let cause = format!("{} does not return: {}", disk.name, why.cause());
    Error::refused(cause, "give the disk a fresh name, as in NAME=TARGET")
        .because(Obstacle::Retired)
}
