//! One claimed disk of a batch, from its plan to its job.

use super::unclaimed::Unclaimed;
use super::{Entry, Handle};
use crate::base::{Error, Obstacle, Result};
use crate::drive::Protocol;
use crate::job::{
    self, Choice, EraseOptions, JobKind, JobOrder, JobRequest, Proposal, ReportStore, Work,
};
use crate::report::Subject;
use crate::sanitize::Performer;
use crate::store::{Access, MediumId, Sysfs};

pub struct Item {
    pub name: String,
    pub handle: Handle,
    pub request: JobRequest,
    /// With this disk's own certificate fields.
    pub reports: ReportStore,
    /// What an erase would do, once it is planned.
    pub proposal: Option<Proposal>,
    /// The model of an NVMe or SCSI drive. One command can erase several disks, but only of a kind.
    pub(super) family: Option<String>,
    /// The other disks that this one's erase may destroy too.
    pub(super) companions: Vec<MediumId>,
    /// Until the devices that are built on it have been stopped.
    pub(super) unclaimed: Option<Unclaimed>,
}

impl Item {
    pub fn open(entry: &Entry, access: Access, reports: &ReportStore) -> Result<Self> {
        let certificate = entry.request.certificate.clone().over(&reports.certificate)?;
        let unclaimed = Unclaimed::of(entry)?;
        let handle = entry.open(if unclaimed.is_some() { Access::Inspect } else { access })?;
        let family = match &handle {
            Handle::Direct(disk) => {
                let origin = disk.origin();
                let takes_commands = |it: Sysfs| it.is_scsi() || it.text("nsid").is_some();
                matches!(origin.medium, Some(MediumId::Device(it)) if takes_commands(Sysfs::of(it)))
                    .then(|| origin.model.clone())
            }
            Handle::Served(..) => {
                let disk = handle.disk()?;
                // The server knows nothing of the copy of the report that we write.
                reports.destination.check(Some(disk.location.as_ref()))?;
                matches!(disk.protocol, Some(Protocol::Nvme | Protocol::Scsi)).then_some(disk.model)
            }
        };
        Ok(Self {
            name: entry.name(),
            handle,
            request: JobRequest { certificate: certificate.clone(), ..entry.request.clone() },
            reports: ReportStore { certificate, ..reports.clone() },
            proposal: None,
            family,
            companions: Vec::new(),
            unclaimed,
        })
    }

    /// The family whose jobs may wait for this one's, so that they have to begin together.
    pub(super) fn begins_with(&self) -> Option<&str> {
        let plan = self.proposal.as_ref()?;
        let may_reach_others =
            plan.performed_by == Performer::Firmware && plan.disk.protocol != Some(Protocol::Ata);
        let reverts_others = plan.psid_revert.as_ref().is_some_and(|others| !others.is_empty());
        self.family.as_deref().filter(|_| may_reach_others || reverts_others)
    }

    /// The disk, as far as it is known.
    pub fn subject(&self) -> Subject {
        let planned = self.proposal.as_ref().map(|plan| plan.disk.clone());
        match (planned.or_else(|| self.handle.disk().ok()), &self.handle) {
            (Some(disk), _) => Subject::Asked(disk.into()),
            (None, Handle::Direct(disk)) => disk.origin().into(),
            (None, _) => Subject::Named { location: self.name.clone(), serial: String::new() },
        }
    }

    pub fn tag(&self) -> Option<&str> {
        self.request.certificate.asset_tag.as_deref()
    }

    /// Other disks of the batch have been `promised` this many bytes of the state folder.
    pub fn propose(&self, promised: u64) -> Result<Proposal> {
        match &self.handle {
            Handle::Direct(disk) => {
                let plan = job::propose(disk, &self.reports, &self.erase_options()?, promised)?;
                self.unclaimed.iter().try_fold(plan, |plan, unclaimed| unclaimed.add_to(plan))
            }
            Handle::Served(server, name) => server.propose(name, &self.request),
        }
    }

    /// The ways in which a disk that we hold can be erased.
    pub fn choices(&self) -> Result<Vec<Choice>> {
        let Handle::Direct(disk) = &self.handle else { return Ok(Vec::new()) };
        job::choices(disk, &self.reports, &self.erase_options()?)
    }

    /// Whether its erase would begin by stopping the devices that are built on it.
    pub fn stops_devices(&self) -> bool {
        self.unclaimed.is_some()
    }

    /// Records that the user has confirmed the erase of the disk that was planned.
    pub fn confirm(&mut self) {
        self.request.confirm = self.proposal.as_ref().map(|plan| plan.disk.serial.clone());
    }

    /// The job for a disk that we hold. It takes the claim along, so the disk is free at its end.
    pub fn into_order(self, kind: JobKind) -> Result<JobOrder> {
        if self.stops_devices() {
            return Err(Error::refused("the disk is not claimed", "run the erase again"));
        }
        let work = match (kind, self.request.confirm.clone()) {
            (JobKind::Verify, _) => Work::Verify(self.request.verify_options()?),
            (JobKind::Erase, Some(confirmed_serial)) => {
                Work::Erase { options: self.erase_options()?.into(), confirmed_serial }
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
        options.to_be_stopped.extend(self.unclaimed.iter().flat_map(Unclaimed::to_be_stopped));
        Ok(options)
    }

    pub(super) fn medium(&self) -> Option<MediumId> {
        match &self.handle {
            Handle::Direct(disk) => disk.origin().medium,
            Handle::Served(..) => None,
        }
    }
}
