//! What the user demands of a disk before it may be erased. Every way in passes through here.

mod earlier;
mod erased;
mod left_open;
mod once;
mod serial;

use std::path::PathBuf;

pub use erased::fill_of_last_erase;
pub use left_open::left_open;

use super::StateDir;
use crate::base::Result;
use crate::sanitize::{Category, Erasure};
use crate::store::Origin;

#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// The state folder has begun no erase of the disk.
    pub once: bool,
    /// Folders of further reports whose erases count for `once`.
    pub earlier_reports: Vec<PathBuf>,
    /// The disk's serial names it, and not only its place.
    pub own_serial: bool,
    /// The least that the erase must earn. The plan checks it, since that knows the limits.
    pub category: Option<Category>,
}

impl Conditions {
    /// Refuses a disk that does not meet them. It changes nothing.
    pub(super) fn check(&self, state: &StateDir, origin: &Origin, erasure: &Erasure) -> Result<()> {
        let disk = erasure.found();
        if self.own_serial {
            serial::check_is_its_own(origin, disk)?;
        }
        if self.once {
            once::check_is_first(state, &self.earlier_reports, origin, erasure.offer(), disk)?;
        }
        Ok(())
    }
}
