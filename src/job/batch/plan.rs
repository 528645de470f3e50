//! The claimed disks of a batch, and their plans.

use std::collections::{BTreeMap, BTreeSet};

use super::distinct::Places;
use super::dropped::Dropped;
use super::{Entry, Handle, Item, Queue, jobs_that_fit, too_few_descriptors};
use crate::base::{Error, Result, descriptors};
use crate::drive::Disk;
use crate::job::{JobKind, Proposal, Refusal, ReportStore};
use crate::store::Access;

/// The most descriptors that a job opens for its disk, beyond those that hold it.
const MOST_REOPENED: usize = 16;

pub struct Batch {
    pub items: Vec<Item>,
    /// The disks that have dropped out, by name.
    pub refused: Vec<(String, Error)>,
    /// The same, until they are on record.
    unrecorded: Vec<Dropped>,
    /// How many jobs there are descriptors for.
    at_once: usize,
}

impl Batch {
    /// Claims each target. Two that share bytes refuse the whole batch, and so does a lack of
    /// descriptors.
    pub fn open(entries: &[Entry], access: Access, reports: &ReportStore) -> Result<Self> {
        let (mut places, free) = (Places::of(entries)?, descriptors::free());
        let (items, refused, unrecorded) = Default::default();
        let mut batch = Self { items, refused, unrecorded, at_once: 0 };
        for (index, entry) in entries.iter().enumerate() {
            match Item::open(entry, access, reports) {
                Ok(item) => {
                    places.confirm(index, &item.name, &item.handle)?;
                    batch.items.push(item);
                }
                Err(error) => {
                    batch.unrecorded.push(Dropped::of_entry(entry, reports, error.clone()));
                    batch.refused.push((entry.name(), error));
                }
            }
        }
        let held = free.saturating_sub(descriptors::free());
        // A job may open one of its disk's files anew, with a child and its connections.
        let each = held.div_ceil(batch.items.len().max(1)).min(MOST_REOPENED);
        batch.at_once = jobs_that_fit(each);
        if batch.at_once == 0 {
            let plural = if entries.len() == 1 { "" } else { "s" };
            return Err(too_few_descriptors(&format!("{} disk{plural}", entries.len())));
        }
        Ok(batch)
    }

    /// Applies `step` to each item, and drops those for which it fails.
    pub fn sift(&mut self, mut step: impl FnMut(&mut Item) -> Result<()>) {
        self.items.retain_mut(|item| {
            let Err(error) = step(item) else { return true };
            if !error.passes_over() {
                self.unrecorded.push(Dropped::of_item(item, error.clone()));
            }
            self.refused.push((item.name.clone(), error));
            false
        });
    }

    /// Puts on record the disks that have dropped out. Call it once the user has confirmed the
    /// rest. A disk that was not confirmed counts only if others go ahead without it.
    pub fn record_refusals(&mut self, kind: JobKind) {
        let goes_ahead = !self.items.is_empty();
        let counts = |it: &Dropped| goes_ahead || Refusal::is_told_by(&it.error);
        self.unrecorded.drain(..).filter(counts).for_each(|dropped| dropped.record(kind));
    }

    /// Plans each erase, and drops the disks that cannot be erased or that `accept` turns down.
    /// One command can erase several disks, so the rest are then planned again without them.
    pub fn plan(&mut self, accept: impl Fn(&Proposal) -> Result<()>) {
        let mut done = Vec::new();
        loop {
            let before = self.items.len();
            self.introduce();
            self.name_targets();
            let mut promised = 0;
            self.sift(|item| {
                let proposal = item.propose(promised);
                if item.family.is_some() && proposal.as_ref().is_err_and(Error::passes_over) {
                    done.extend(namespace_of(&item.handle.disk()?));
                }
                let proposal = proposal?;
                accept(&proposal)?;
                promised += proposal.state_bytes;
                item.proposal = Some(proposal);
                Ok(())
            });
            self.drop_parts_of_drives(&done);
            if self.items.len() == before {
                return;
            }
        }
    }

    /// Stops the volumes and arrays that the plans name, and claims the disks beneath them. It is
    /// for after the user's consent. Nothing is stopped that also lies on a disk that has dropped out.
    pub fn deactivate(&mut self) {
        let mut before = usize::MAX;
        while self.items.len() < before {
            before = self.items.len();
            self.name_targets();
            self.sift(|item| item.check_stack());
        }
        let mut stopped = BTreeSet::new();
        self.sift(|item| item.stop_and_claim(&mut stopped));
    }

    fn name_targets(&mut self) {
        let targets = Vec::from_iter(self.items.iter().filter_map(Item::medium));
        let unclaimed = self.items.iter_mut().filter_map(|item| item.unclaimed.as_mut());
        unclaimed.for_each(|it| it.targets.clone_from(&targets));
    }

    /// Refuses the batch if `psid` would go to several drives. It is right for one of them at most.
    pub fn check_one_drive_gets(&self, psid: &str) -> Result<()> {
        let given = self.plans().filter(|(item, _)| item.request.psid.as_deref() == Some(psid));
        let reaches: Vec<_> = given.filter_map(|(_, plan)| plan.psid_revert.as_ref()).collect();
        if reaches.iter().all(|others| others.len() + 1 >= reaches.len()) {
            return Ok(());
        }
        Err(Error::usage(
            "a PSID belongs to one drive, and --psid-file would send it to several",
            "erase them one by one, or give each its own in a manifest's column psid_file",
        ))
    }

    /// Refuses the batch if the disks that must begin together cannot.
    pub fn check_pace(&self) -> Result<()> {
        Queue::check(&self.items, self.at_once)
    }

    /// Refuses the batch unless all of it can begin now, beside this many `running` jobs.
    #[cfg(feature = "tui")]
    pub fn check_all_at_once(&self, running: usize) -> Result<()> {
        let jobs = running + self.items.len();
        match self.items.is_empty() || jobs <= self.at_once {
            true => Ok(()),
            false => Err(too_few_descriptors(&format!("{jobs} disks at once"))),
        }
    }

    pub fn into_queue(self) -> Queue {
        Queue::new(self.items, self.at_once)
    }

    /// The items that have a plan, each with it.
    pub fn plans(&self) -> impl Iterator<Item = (&Item, &Proposal)> {
        self.items.iter().filter_map(|item| Some((item, item.proposal.as_ref()?)))
    }

    /// Tells each disk of the others of its family. One that is to get another method or PSID is
    /// not on offer.
    fn introduce(&mut self) {
        let asked = |item: &Item| (item.request.method, item.request.psid.clone());
        let mut families = BTreeMap::<_, Vec<_>>::new();
        for item in self.items.iter().filter(|it| it.family.is_some()) {
            let member = (item.name.clone(), asked(item), item.medium());
            families.entry(item.family.clone()).or_default().push(member);
        }
        for item in &mut self.items {
            let own = asked(item);
            let others = (families.get(&item.family).into_iter().flatten())
                .filter(|(name, asked, _)| *name != item.name && *asked == own);
            match item.handle {
                Handle::Direct(_) => item.companions = others.filter_map(|it| it.2).collect(),
                Handle::Served(..) => item.request.with = others.map(|it| it.0.clone()).collect(),
            }
        }
    }

    /// The first namespace has the serial on the label, so whoever goes by serials means the whole
    /// drive. One that was erased before is not left out.
    fn drop_parts_of_drives(&mut self, done: &[(String, u32)]) {
        let planned = self.plans().filter_map(|(_, plan)| namespace_of(&plan.disk));
        let covered: BTreeSet<_> = planned.chain(done.iter().cloned()).collect();
        self.sift(|item| {
            let own = item.proposal.as_ref().and_then(|plan| plan.disk.nvme.as_ref());
            let Some(own) = own.filter(|_| item.request.require_serials) else { return Ok(()) };
            let is_missing = |it: &&u32| !covered.contains(&(own.drive_serial.clone(), **it));
            let missing: Vec<_> =
                own.other_namespaces.iter().filter(is_missing).map(u32::to_string).collect();
            if missing.is_empty() {
                return Ok(());
            }
            let (plural, numbers) = (if missing.len() == 1 { "" } else { "s" }, missing.join(", "));
            Err(Error::refused(
                format!("the erase would leave out namespace{plural} {numbers} of the same drive"),
                "give each namespace a row, with the serial that `nullproof list` shows for it",
            ))
        });
    }
}

fn namespace_of(disk: &Disk) -> Option<(String, u32)> {
    disk.nvme.as_ref().and_then(|it| Some((it.drive_serial.clone(), it.namespace?)))
}
