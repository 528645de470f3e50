//! A medium that keeps its own history, and the nodes through which a host sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::{IoFault, clock};
use crate::finding::{Limit, StorageLimit};
use crate::store::{
    Blocks, Contents, DiskFile, Extent, Footprint, Kind, Leftovers, Origin, Overwrite,
    OverwriteLog, Progress, Purpose, Region, Store, WriteCount, Zeroing,
};

pub const SECTOR: u64 = 512;
/// What a drive spends on a transfer before it gives up.
pub const FAILURE_TIME: Duration = Duration::from_secs(30);

pub type Sector = [u8; SECTOR as usize];

#[derive(Default)]
pub struct Medium {
    /// The sectors that hold anything but zeros.
    pub data: BTreeMap<u64, Sector>,
    /// Of a thin medium: the sectors that occupy storage.
    pub allocated: Option<BTreeSet<u64>>,
    /// Written under some node's name, and not yet on the medium.
    pub cached: BTreeMap<u64, Sector>,
    pub unreadable: Range<u64>,
    pub unwritable: Range<u64>,
    /// Errors name their sector.
    pub locates: bool,
    /// A fake disk has only this many sectors, and repeats them.
    pub real_sectors: Option<u64>,
    pub history: History,
}

/// What was really done since this was last cleared.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    pub overwritten: u64,
    pub other_writes: u64,
    pub sectors_read: u64,
    pub failed_reads: u64,
    pub failed_writes: u64,
}

impl Medium {
    fn place(&self, lba: u64) -> u64 {
        self.real_sectors.map_or(lba, |real| lba % real)
    }

    pub fn store(&mut self, lba: u64, sector: Sector) {
        let lba = self.place(lba);
        self.allocated.iter_mut().for_each(|allocated| _ = allocated.insert(lba));
        if sector == [0; SECTOR as usize] {
            self.data.remove(&lba);
        } else {
            self.data.insert(lba, sector);
        }
    }

    /// Writes out what is cached for `sectors`, as the kernel does sooner or later.
    pub fn write_back(&mut self, sectors: Range<u64>) {
        let due: Vec<_> = self.cached.extract_if(sectors, |_, _| true).collect();
        due.into_iter().for_each(|(lba, sector)| self.store(lba, sector));
    }
}

/// A whole medium or a partition of it.
pub struct Node {
    pub medium: Arc<Mutex<Medium>>,
    pub sectors: Range<u64>,
    pub origin: Origin,
    log: OverwriteLog,
}

impl Node {
    /// Every disk has the same serial. `twin` sets it apart.
    pub fn disk(medium: Medium, sectors: u64, twin: &str, has_wwn: bool) -> Arc<Self> {
        let kind = if medium.allocated.is_some() { Kind::Image } else { Kind::Block };
        let mut origin = Origin::elsewhere(kind, twin.into(), "model", "0000".into());
        let identity = &mut origin.footprint.0[0].identity;
        (identity.place, identity.wwn) = (twin.into(), has_wwn.then(|| twin.into()));
        let medium = Arc::new(Mutex::new(medium));
        Arc::new(Self { medium, sectors: 0..sectors, origin, log: OverwriteLog::default() })
    }

    pub fn partition(&self, sectors: Range<u64>) -> Arc<Self> {
        let (whole, serial) = (&self.origin.footprint.0[0], format!("PART-{}", sectors.start));
        let mut own = whole.clone();
        (own.identity.serial, own.range) =
            (serial.clone(), 0..(sectors.end - sectors.start) * SECTOR);
        let lower = Region { range: sectors.start * SECTOR..sectors.end * SECTOR, ..whole.clone() };
        let origin =
            Origin { serial, footprint: Footprint(vec![own, lower]), ..self.origin.clone() };
        Arc::new(Self {
            medium: self.medium.clone(),
            sectors,
            origin,
            log: OverwriteLog::default(),
        })
    }

    fn lbas(&self, offset: u64, length: usize) -> Range<u64> {
        let first = self.sectors.start + offset / SECTOR;
        assert!(first + length as u64 / SECTOR <= self.sectors.end, "a transfer left its node");
        first..first + length as u64 / SECTOR
    }

    /// Fails as a drive does if `lbas` meets `bad`.
    fn check(&self, lbas: &Range<u64>, bad: &Range<u64>, locates: bool) -> io::Result<()> {
        let first = lbas.start.max(bad.start);
        if first >= lbas.end.min(bad.end) {
            return Ok(());
        }
        clock::pretend_to_wait(FAILURE_TIME);
        let at = locates.then(|| (first - self.sectors.start) * SECTOR);
        Err(IoFault::Media { at }.error("a sector is bad"))
    }

    fn write(
        &self,
        data: &[u8],
        offset: u64,
        count: fn(&mut History) -> &mut u64,
    ) -> io::Result<()> {
        let (mut medium, lbas) = (self.medium.lock(), self.lbas(offset, data.len()));
        let checked = self.check(&lbas, &medium.unwritable, medium.locates);
        checked.inspect_err(|_| medium.history.failed_writes += 1)?;
        *count(&mut medium.history) += lbas.end - lbas.start;
        lbas.zip(data.as_chunks().0).for_each(|(lba, sector)| medium.store(lba, *sector));
        Ok(())
    }
}

impl Blocks for Node {
    fn size(&self) -> u64 {
        (self.sectors.end - self.sectors.start) * SECTOR
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        // Only the emulated drive's own bookkeeping reads like this.
        buffer.fill(0);
        self.lbas(offset, buffer.len());
        Ok(())
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let (mut medium, lbas) = (self.medium.lock(), self.lbas(offset, buffer.len()));
        let checked = self.check(&lbas, &medium.unreadable, medium.locates);
        checked.inspect_err(|_| medium.history.failed_reads += 1)?;
        medium.history.sectors_read += lbas.end - lbas.start;
        buffer.fill(0);
        let sectors = buffer.as_chunks_mut().0;
        if medium.real_sectors.is_none() {
            medium
                .data
                .range(lbas.clone())
                .for_each(|(lba, held)| sectors[(lba - lbas.start) as usize] = *held);
        } else {
            for (lba, sector) in lbas.zip(sectors) {
                medium.data.get(&medium.place(lba)).inspect(|held| *sector = **held);
            }
        }
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write(data, offset, |history| &mut history.other_writes)
    }

    fn write_zeroes(&self, _: Range<u64>, _: Zeroing) -> io::Result<()> {
        panic!("zeroing a range need not destroy what it held")
    }

    /// Other nodes' caches are none of its business.
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        let medium = self.medium.lock();
        let Some(allocated) = &medium.allocated else {
            return Ok(vec![Extent { range, hole: false }]);
        };
        let (mut extents, mut at) = (Vec::new(), range.start);
        for lba in allocated.range(range.start / SECTOR..range.end / SECTOR).take(limit) {
            extents.push(Extent { range: at..lba * SECTOR, hole: true });
            at = (lba + 1) * SECTOR;
            extents.push(Extent { range: lba * SECTOR..at, hole: false });
        }
        extents.push(Extent { range: at..range.end, hole: true });
        Ok(extents.into_iter().filter(|extent| !extent.range.is_empty()).take(limit).collect())
    }
}

impl Store for Node {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        let extents = self.extents(range, usize::MAX)?.into_iter();
        let runs: Vec<_> = extents.filter(|it| !it.hole).map(|it| it.range).collect();
        let total = runs.iter().map(|run| run.end - run.start).sum();
        let write =
            &|data: &[u8], offset| self.write(data, offset, |history| &mut history.overwritten);
        Overwrite { contents, total, in_flight: 4, progress, write, log: &self.log }
            .run(Box::new(runs.into_iter().map(Ok)))
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.log
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.medium.lock().write_back(self.sectors.clone());
        Ok(())
    }

    fn reclaim(&self, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn limits(&self, _: Purpose) -> Vec<Limit> {
        Vec::new()
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        Ok(())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {}

    fn is_in_memory(&self) -> bool {
        false
    }

    fn uses_page_cache(&self) -> bool {
        false
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        Ok(WriteCount::Unobservable(StorageLimit::WritesUnseen("nothing counts them").into()))
    }

    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
