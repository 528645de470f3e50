//! The claimed disks of a batch, and their plans.

use super::{Entry, Handle, distinct};
use crate::base::{Error, Obstacle, Result};
use crate::job::{self, EraseOptions, JobKind, JobOrder, JobRequest, Proposal, ReportStore, Work};
use crate::store::{Access, MediumId};

pub struct Batch {
    pub items: Vec<Item>,
    /// The disks that have dropped out, by name.
    pub refused: Vec<(String, Error)>,
}

pub struct Item {
    pub name: String,
    pub handle: Handle,
    pub request: JobRequest,
    /// With this disk's own certificate fields.
    pub reports: ReportStore,
    /// What an erase would do, once it is planned.
    pub proposal: Option<Proposal>,
    /// The other disks that this one's erase may destroy too.
    companions: Vec<MediumId>,
}

impl Batch {
    /// Claims each target. Two that share bytes refuse the whole batch.
    pub fn open(entries: &[Entry], access: Access, reports: &ReportStore) -> Result<Self> {
        distinct::check(entries)?;
        let mut batch = Self { items: Vec::new(), refused: Vec::new() };
        for entry in entries {
            match Item::open(entry, access, reports) {
                Ok(item) => batch.items.push(item),
                Err(error) => batch.refused.push((entry.name(), error)),
            }
        }
        Ok(batch)
    }

    /// Applies `step` to each item, and drops those for which it fails.
    pub fn sift(&mut self, mut step: impl FnMut(&mut Item) -> Result<()>) {
        self.items.retain_mut(|item| {
            step(item).map_err(|error| self.refused.push((item.name.clone(), error))).is_ok()
        });
    }

    /// Plans each erase, and drops the disks that cannot be erased or that `accept` turns down.
    /// One command can erase several disks, so the rest are then planned again without them.
    pub fn plan(&mut self, accept: impl Fn(&Proposal) -> Result<()>) {
        loop {
            let before = self.items.len();
            self.introduce();
            let mut promised = 0;
            self.sift(|item| {
                let proposal = item.propose(promised)?;
                accept(&proposal)?;
                promised += proposal.state_bytes;
                item.proposal = Some(proposal);
                Ok(())
            });
            if self.items.len() == before {
                return;
            }
        }
    }

    /// The items that have a plan, each with it.
    pub fn plans(&self) -> impl Iterator<Item = (&Item, &Proposal)> {
        self.items.iter().filter_map(|item| Some((item, item.proposal.as_ref()?)))
    }

    /// Tells each disk of the others. One that is to get another method is not on offer.
    fn introduce(&mut self) {
        let all: Vec<_> =
            self.items.iter().map(|it| (it.name.clone(), it.request.method, it.medium())).collect();
        for item in &mut self.items {
            let others = all
                .iter()
                .filter(|(name, method, _)| *name != item.name && *method == item.request.method);
            match item.handle {
                Handle::Direct(_) => item.companions = others.filter_map(|it| it.2).collect(),
                Handle::Served(..) => item.request.with = others.map(|it| it.0.clone()).collect(),
            }
        }
    }
}

impl Item {
    pub fn open(entry: &Entry, access: Access, reports: &ReportStore) -> Result<Self> {
        let certificate = entry.request.certificate.clone().over(&reports.certificate)?;
        let handle = entry.open(access)?;
        if entry.server.is_some() {
            // The server knows nothing of the copy of the report that we write.
            reports.destination.check(Some(handle.disk()?.location.as_ref()))?;
        }
        Ok(Self {
            name: entry.name(),
            handle,
            request: JobRequest { certificate: certificate.clone(), ..entry.request.clone() },
            reports: ReportStore { certificate, ..reports.clone() },
            proposal: None,
            companions: Vec::new(),
        })
    }

    pub fn tag(&self) -> Option<&str> {
        self.request.certificate.asset_tag.as_deref()
    }

    /// Other disks of the batch have been `promised` this many bytes of the state folder.
    pub fn propose(&self, promised: u64) -> Result<Proposal> {
        match &self.handle {
            Handle::Direct(disk) => {
                job::propose(disk, &self.reports, &self.erase_options()?, promised)
            }
            Handle::Served(server, name) => server.propose(name, &self.request),
        }
    }

    /// Records that the user has confirmed the erase of the disk that was planned.
    pub fn confirm(&mut self) {
        self.request.confirm = self.proposal.as_ref().map(|plan| plan.disk.serial.clone());
    }

    /// The job for a disk that we hold. It takes the claim along, so the disk is free at its end.
    pub fn into_order(self, kind: JobKind) -> Result<JobOrder> {
        let work = match (kind, self.request.confirm.clone()) {
            (JobKind::Verify, _) => Work::Verify(self.request.verify_options()?),
            (JobKind::Erase, Some(confirmed_serial)) => {
                Work::Erase { options: self.erase_options()?, confirmed_serial }
            }
            (JobKind::Erase, None) => {
                let refusal = Error::refused("the erase is not confirmed", "give --confirm SERIAL");
                return Err(refusal.because(Obstacle::NotConfirmed));
            }
        };
        let Handle::Direct(disk) = self.handle else {
            return Err(Error::refused("the disk is a server's", "erase it with --control"));
        };
        let rate = self.request.rate;
        Ok(JobOrder { name: self.name, disk, reports: self.reports, work, rate })
    }

    fn erase_options(&self) -> Result<EraseOptions> {
        let mut options = self.request.erase_options()?;
        options.request.named.clone_from(&self.companions);
        Ok(options)
    }

    pub fn medium(&self) -> Option<MediumId> {
        match &self.handle {
            Handle::Direct(disk) => disk.origin().medium,
            Handle::Served(..) => None,
        }
    }
}
