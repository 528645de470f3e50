//! A disk under a volume or an array cannot be claimed. So for `--deactivate` it is planned as an
//! onlooker sees it.

use super::Entry;
use crate::base::{Error, Obstacle, Result};
use crate::job::Proposal;
use crate::store::device::stack::{self, Stacked};
use crate::store::{MediumId, Sysfs};

/// A disk that is open without a claim.
pub struct Unclaimed {
    pub(super) entry: Entry,
    pub(super) device: Sysfs,
    /// What the plan names, from the top down.
    pub(super) stack: Vec<Stacked>,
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

pub(super) fn changed(cause: &str) -> Error {
    Error::refused(cause, "run the erase again").because(Obstacle::Changed)
}
