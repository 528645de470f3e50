//! The PSID revert that may come before an erase. It opens a locked Opal drive, and proves nothing:
//! a drive may report success and erase nothing.

use std::io;

use super::offer::Reach;
use super::{EraseEnd, Eraser, Request};
use crate::base::{Error, Obstacle, Result};
use crate::drive::opal::{self, RevertError};
use crate::wire::opal::Psid;

/// The remedy for a drive that Opal has locked.
pub const USE_PSID: &str =
    "erase it with --psid-file, which resets it with the PSID printed on its label";

pub struct Revert {
    pub reach: Reach,
    com_id: u16,
    psid: Psid,
}

impl Revert {
    /// `None` unless the request has a PSID. It changes nothing, and does not send the PSID.
    pub(super) fn plan(eraser: &mut dyn Eraser, request: &Request) -> Result<Option<Self>> {
        let Some(psid) = request.psid.clone() else { return Ok(None) };
        let location = eraser.session().found().location.clone();
        let refusal = |why: &str, remedy: &str| {
            Error::refused(format!("a PSID cannot revert {location}: {why}"), remedy)
                .because(Obstacle::Unsupported)
        };
        let no_opal = |why: &str| {
            refusal(why, "check that the PSID is from this disk's label, or erase it without one")
        };
        let port = eraser.opal().ok_or_else(|| no_opal("it takes no Opal commands here"))?;
        let locking = opal::discover(port).map_err(|error| no_opal(&error.to_string()))?;
        let com_id = locking.com_id.ok_or_else(|| match locking.is_enterprise {
            true => refusal("it has TCG Enterprise, not Opal", "revert it with `sedutil-cli`"),
            false => no_opal("it is no Opal drive"),
        })?;
        Ok(Some(Self { reach: eraser.reach_of_revert(request)?, com_id, psid }))
    }

    /// For the plan.
    pub fn step(&self) -> String {
        let others: String = self.other_disks().iter().map(|it| format!(" and {it}")).collect();
        format!(
            "Try the PSID once, and revert the drive: that removes its Opal locks and passwords, \
             and may destroy all data on this disk{others}"
        )
    }

    pub fn other_disks(&self) -> Vec<String> {
        self.reach.disks.iter().map(|(_, name)| name.clone()).collect()
    }

    pub(super) fn send(&self, eraser: &mut dyn Eraser) -> EraseEnd {
        let Some(port) = eraser.opal() else {
            return EraseEnd::Unsent(io::Error::other("the drive no longer takes Opal commands"));
        };
        match opal::revert(port, self.com_id, &self.psid) {
            Ok(()) => EraseEnd::Done,
            Err(RevertError::NotRun(error)) => EraseEnd::Rejected(error),
            Err(RevertError::Unanswered(error)) => EraseEnd::Broken(error),
        }
    }
}

/// The refusal of a revert that would reach the disks in `unnamed`.
pub(super) fn reaches_further(unnamed: &str) -> Error {
    Error::refused(
        format!("a PSID revert would also erase {unnamed}"),
        "name all of the drive's disks in one command, with the same PSID and method",
    )
    .because(Obstacle::Siblings)
}
