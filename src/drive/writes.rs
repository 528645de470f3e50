//! The kernel's count of what was written to a drive, over all its block devices.
//!
//! It holds writes, discards and zeroing. Pass-through commands, ours too, go past it.

use std::io;
use std::sync::{Arc, Weak};

use super::nvme::Topology;
use super::sysfs;
use crate::base::IoFault;
use crate::finding::StorageLimit;
use crate::store::{MediumId, Store, Sysfs, WriteCount};

#[derive(Default)]
pub struct WriteCounter {
    /// The block device that the latest count began with. It must not be kept open from here.
    first_path: Option<Weak<dyn Store>>,
    latest: u64,
    /// The last counts of block devices that the drive had before it was attached anew.
    carried: u64,
}

impl WriteCounter {
    pub fn read(&mut self, paths: &[Arc<dyn Store>]) -> io::Result<WriteCount> {
        let first_path = paths.first().ok_or_else(|| IoFault::Lost.error("the drive is gone"))?;
        let mut total = 0;
        for path in paths {
            match count(&**path)? {
                WriteCount::Counted { sectors, .. } => total += sectors,
                uncounted => return Ok(uncounted),
            }
        }
        Ok(WriteCount::Counted { sectors: self.continued(first_path, total), file_times: None })
    }

    /// A new block device counts from zero, which must neither look like a write nor hide one.
    fn continued(&mut self, first_path: &Arc<dyn Store>, sectors: u64) -> u64 {
        let now = Arc::downgrade(first_path);
        if self.first_path.replace(now.clone()).is_some_and(|before| !before.ptr_eq(&now)) {
            self.carried += self.latest;
        }
        self.latest = sectors;
        self.carried + sectors
    }
}

/// Linux 6.1 counts nothing for a multipath NVMe device, but does so for each route under it.
fn count(path: &dyn Store) -> io::Result<WriteCount> {
    let routes = match path.origin().medium {
        Some(MediumId::Device(number)) => Topology::routes_under(&Sysfs::of(number))?,
        _ => Vec::new(),
    };
    if routes.is_empty() {
        return path.writes_by_others();
    }
    path.drop_page_caches()?;
    let mut sectors = 0;
    for route in routes {
        if sysfs::text(&route, "queue/iostats")?.as_deref() != Some("1") {
            let why = "the kernel keeps no statistics for a path to the drive";
            return Ok(WriteCount::Unobservable(StorageLimit::WritesUnseen(why).into()));
        }
        sectors += route.sectors_changed().ok_or_else(|| sysfs::incomplete("a path's count"))?;
    }
    Ok(WriteCount::Counted { sectors, file_times: None })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Memory;

    #[test]
    fn the_count_goes_on_when_the_drive_is_attached_anew() {
        let [first, second, third] = [(); 3].map(|()| Memory::new(Vec::new()) as Arc<dyn Store>);
        let mut counter = WriteCounter::default();
        assert_eq!(counter.continued(&first, 8), 8);
        assert_eq!(counter.continued(&first, 8), 8);
        assert_eq!(counter.continued(&second, 0), 8);
        assert_eq!(counter.continued(&third, 8), 16);
    }

    #[test]
    fn a_drive_that_is_away_has_no_count() {
        assert_eq!(IoFault::of(&WriteCounter::default().read(&[]).unwrap_err()), IoFault::Lost);
    }
}
