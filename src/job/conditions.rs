//! What the user demands of a disk before it may be erased. Every way in passes through here.

use super::StateDir;
use crate::base::Result;
use crate::drive::Disk;
use crate::store::Origin;

#[derive(Clone, Debug, Default)]
pub struct Conditions {}

impl Conditions {
    /// Refuses a disk that does not meet them. It changes nothing.
    pub(super) fn check(&self, _: &StateDir, _: &Origin, _: &Disk) -> Result<()> {
        Ok(())
    }
}
