//! `--deactivate`: after the user's consent, stops what lies on a disk, and claims it.

use std::collections::BTreeSet;

use super::unclaimed::{Unclaimed, changed};
use super::{Entry, Handle, Item};
use crate::base::{Error, Result};
use crate::store::device::stack;
use crate::store::{Access, MediumId};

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
