//! The options that a disk is served with.

use crate::job::ReportStore;
use crate::verify::ReadBack;

/// How a server treats a disk.
#[derive(Clone)]
pub struct Policy {
    pub read_only: bool,
    /// Trim and write-zeroes may hand blocks back to the host with their data still in them.
    pub punch_holes: bool,
    /// Withhold a disk whose erase did not pass.
    pub quarantine: bool,
    /// Clients may lock and erase a drive behind a USB or RAID bridge.
    pub allow_bridge: bool,
    /// The read-back after an intercepted erase.
    pub read_back: ReadBack,
    pub reports: ReportStore,
}

#[cfg(any(test, fuzzing))]
impl Policy {
    pub fn plain(reports: ReportStore) -> Self {
        let (read_only, punch_holes, allow_bridge, read_back) = Default::default();
        Self { read_only, punch_holes, quarantine: true, allow_bridge, read_back, reports }
    }
}
