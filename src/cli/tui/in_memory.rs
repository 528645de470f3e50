//! Whether reports would go only to file systems that end with the power.

use std::path::Path;

use crate::job::ReportStore;

/// The kernel's numbers for tmpfs and ramfs.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

pub fn holds_all(reports: &ReportStore) -> bool {
    reports.uploads.is_none()
        && holds(reports.state.path())
        && reports.destination.location().is_none_or(holds)
}

/// A folder that is yet to be made counts as the nearest one above it.
fn holds(folder: &Path) -> bool {
    let Ok(folder) = std::path::absolute(folder) else { return false };
    let nearest = folder.ancestors().find_map(|path| rustix::fs::statfs(path).ok());
    nearest.is_some_and(|found| IN_MEMORY.contains(&(found.f_type as u32)))
}
