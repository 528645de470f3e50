//! `--deactivate`. A disk under a volume or an array cannot be claimed. So it is planned as an
//! onlooker sees it, and claimed after the user's consent, once those have been stopped.

use std::collections::BTreeSet;

use super::{Entry, Handle, Item};
use crate::base::{Error, Obstacle, Result};
use crate::job::Proposal;
use crate::store::device::stack::{self, Stacked};
use crate::store::{Access, MediumId, Sysfs};

/// A disk that is open without a claim.
pub struct Unclaimed {
    entry: Entry,
    device: Sysfs,
    /// What the plan names, from the top down.
    stack: Vec<Stacked>,
    /// The disks that are erased along with it, and itself.
    pub targets: Vec<MediumId>,
}

impl Unclaimed {
    /// `None` if `entry` can be claimed as it is, or is refused whatever is stopped.
    pub fn of(entry: &Entry) -> Result<Option<Self>> {
        let is_wanted = entry.request.deactivate && entry.server.is_none();
        let medium = is_wanted.then(|| MediumId::at(entry.target.as_ref())).flatten();
        let Some(MediumId::Device(number)) = medium else { return Ok(None) };
        let (device, targets) = (Sysfs::of(number), Vec::from_iter(medium));
        let stack = stack::above(&device)?;
        let may_help = !stack.is_empty() && device.flag("ro") != Some(true);
        Ok(may_help.then(|| Self { entry: entry.clone(), device, stack, targets }))
    }

    pub fn to_be_stopped(&self) -> Vec<MediumId> {
        self.stack.iter().map(Stacked::medium).collect()
    }

    /// Refuses the disk unless all that is built on it is as planned, idle, and on the targets alone.
    fn check(&self) -> Result<()> {
        if stack::above(&self.device)?.iter().any(|now| !self.stack.contains(now)) {
            return Err(changed("another device has been built on it"));
        }
        self.stack.iter().try_for_each(Stacked::check_idle)?;
        self.stack.iter().try_for_each(|it| it.check_lies_on(&self.targets))
    }

    /// Checks the disk, and puts the stopping into its `plan`.
    pub fn add_to(&self, mut plan: Proposal) -> Result<Proposal> {
        self.check()?;
        let names = Vec::from_iter(self.stack.iter().map(|it| &*it.name)).join(", ");
        let warning = format!("These devices lie on it, and are stopped first: {names}.");
        plan.steps.insert(0, format!("Stop {names}"));
        plan.limits.push(warning.clone());
        plan.warnings.push(warning);
        Ok(plan)
    }
}

impl Item {
    /// The consent may have taken a while.
    pub(super) fn check_stack(&self) -> Result<()> {
        self.unclaimed.as_ref().map_or(Ok(()), |_| self.propose(0).map(drop))
    }

    /// Stops what lies on the disk, but for what has been `stopped` for another, and claims it.
    pub(super) fn stop_and_claim(&mut self, stopped: &mut BTreeSet<MediumId>) -> Result<()> {
        let Some(Unclaimed { entry, device, stack, .. }) = self.unclaimed.take() else {
            return Ok(());
        };
        let claimed = stack::above(&device).and_then(|now| {
            for stacked in stack.iter().filter(|it| now.contains(it)) {
                stacked.stop()?;
                stopped.insert(stacked.medium());
            }
            self.claim_as_planned(&entry)
        });
        let gone = stack.iter().filter(|it| stopped.contains(&it.medium()));
        let gone = Vec::from_iter(gone.map(|it| &*it.name)).join(", ");
        claimed.map_err(|error| match gone.is_empty() {
            true => error,
            false => Error::refused(
                format!("{}; no data was changed, but these were stopped: {gone}", error.cause()),
                error.remedy(),
            ),
        })
    }

    /// The onlooker's handle stays open meanwhile, so that its number cannot pass to another disk.
    fn claim_as_planned(&mut self, entry: &Entry) -> Result<()> {
        let (medium, handle) = (self.medium(), entry.open(Access::Erase)?);
        let _onlooker: Handle = std::mem::replace(&mut self.handle, handle);
        let method = self.propose(0)?.method;
        let is_as_planned = self.proposal.as_ref().is_some_and(|plan| plan.method == method);
        match self.medium() == medium && is_as_planned {
            true => Ok(()),
            false => Err(changed("it is no longer the disk, or the method, that was planned")),
        }
    }
}

fn changed(cause: &str) -> Error {
    Error::refused(cause, "run the erase again").because(Obstacle::Changed)
}
