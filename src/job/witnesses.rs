//! Keyed, unique sectors planted before an erase. They expose an erase that did nothing, even on
//! a blank disk, and they show what an erase writes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use super::Job;
use crate::base::IoFault;
use crate::finding::Doubt;
use crate::store::{Blocks, Pipeline};
use crate::verify::{Fill, Geometry, WITNESS_MARK, try_read_sector};

/// One witness goes into each of this many equal parts. Each costs a spinning disk three seeks.
const STRATA: u64 = 256;
/// The most probes that look for a wrap-around. As many sectors are read to find them.
const PROBES: u64 = 256;
/// Each failure can take half a minute, and the read-back judges those places anyway.
const MAX_FAILURES: u64 = 16;
/// The unit in which file systems allocate, at least.
const HOST_BLOCK: u64 = 4096;

pub struct Witnesses {
    key: [u8; 32],
    geometry: Geometry,
    /// What lies before it has been overwritten already, and is not written again.
    first_lba: u64,
    flush_failed: bool,
    /// Those that read back as written, ascending.
    pub lbas: Vec<u64>,
    pub sectors_written: u64,
    pub sectors_read: u64,
    /// Why the disk's answers cannot be trusted.
    pub doubts: Vec<Doubt>,
    /// Byte ranges that were holes until a witness landed in them.
    pub filled_holes: Vec<Range<u64>>,
}

/// What the erase left where the witnesses were.
#[derive(Default)]
pub struct WitnessResults {
    pub examined: u64,
    pub survivors: Vec<u64>,
    /// The fill that replaced most of them.
    pub fill: Option<Fill>,
    /// How many now hold something that is no fill.
    patternless: u64,
}

impl WitnessResults {
    /// Whether the witnesses all gave way, most of them to something that is no fill.
    pub fn left_no_fill(&self) -> bool {
        self.fill.is_none() && self.patternless > 0 && self.survivors.is_empty()
    }
}

impl Witnesses {
    pub fn new(geometry: Geometry, first_lba: u64) -> io::Result<Self> {
        let key = crate::base::random_bytes()?;
        Ok(Self {
            key,
            geometry,
            first_lba,
            flush_failed: false,
            lbas: Vec::new(),
            sectors_written: 0,
            sectors_read: 0,
            doubts: Vec::new(),
            filled_holes: Vec::new(),
        })
    }

    /// Plants over the whole scope, at its ends and on both sides of each boundary. A sector that
    /// gives an error is passed over.
    pub fn plant(&mut self, job: &Job, boundaries: &[u64]) -> io::Result<()> {
        // A file has the size that it says. The run that this one goes on from has looked.
        if job.disk.origin().image.is_none() && self.first_lba == 0 {
            self.look_for_wrap_around(job)?;
        }
        let places = Vec::from_iter(self.places(boundaries));
        let written = self.write(job, &places)?;
        let (sectors, outcome) = self.read(job, &written);
        self.sectors_read += sectors.len() as u64;
        let taken = sectors.iter().filter(|(lba, sector)| *sector == self.contents(*lba));
        self.lbas = taken.map(|(lba, _)| *lba).collect();
        outcome?;
        // A disk that drops writes and reads as zeros looks erased whatever it holds.
        let (attempted, dropped) = (places.len(), sectors.len() - self.lbas.len());
        // After a failed flush, which is a doubt already, only a cache is known to have accepted them.
        if dropped > 0 && !self.flush_failed {
            self.doubts.push(Doubt::WitnessesDropped { dropped, written: attempted });
        } else if attempted > 0 && self.lbas.is_empty() {
            self.doubts.push(Doubt::WitnessesUnwritable);
        }
        Ok(())
    }

    /// A fake disk claims more sectors than it has, and repeats the real ones. Some multiple of
    /// its real size lies in the upper half of its addresses. So probes go into one stretch at the
    /// start, and one sector is read in each such stretch of the upper half: one will be a probe.
    /// That finds any real size that is a multiple of the step between probes.
    fn look_for_wrap_around(&mut self, job: &Job) -> io::Result<()> {
        let sectors = self.whole_sectors();
        let step = sectors.div_ceil(2 * PROBES * PROBES).next_power_of_two();
        let stretch = (sectors / step / 2).isqrt().max(1) * step;
        let probes = Vec::from_iter((0..stretch.min(sectors)).step_by(step as usize));
        self.write(job, &probes)?;
        let last = sectors.saturating_sub(1) / step * step;
        let upper = ((sectors / 2).next_multiple_of(stretch)..last).step_by(stretch as usize);
        let upper = Vec::from_iter(upper.chain([last]).filter(|&lba| lba >= stretch));
        let (found, outcome) = self.read(job, &upper);
        self.sectors_read += found.len() as u64;
        let mut marked = found.iter().filter(|(_, sector)| sector.starts_with(WITNESS_MARK));
        let alias = marked.find_map(|(lba, sector)| {
            Some((lba, probes.iter().find(|&&probe| self.contents(probe) == *sector)?))
        });
        self.doubts.extend(alias.map(|(&lba, &probe)| Doubt::FakeCapacity { lba, probe }));
        outcome
    }

    /// Writes a witness to each of `lbas`, past every cache. Gives those that were accepted.
    fn write(&mut self, job: &Job, lbas: &[u64]) -> io::Result<Vec<u64>> {
        let (disk, size) = (job.disk.medium.sectors(), u64::from(self.geometry.sector_size));
        let holes = lbas.iter().filter_map(|lba| hole_at(disk, lba * size, self.geometry.bytes));
        self.filled_holes.extend(holes);
        let (written, outcome) =
            self.each(job, lbas, |lba| disk.write_at(&self.contents(lba), lba * size));
        self.sectors_written += written.len() as u64;
        outcome?;
        let flushed = job.disk.store().drop_caches();
        self.flush_failed |= flushed.is_err();
        let doubt = flushed.err().map(|error| Doubt::WitnessesUnflushed(error.to_string()));
        self.doubts.extend(doubt.filter(|_| self.doubts.is_empty()));
        Ok(written.into_iter().map(|(lba, ())| lba).collect())
    }

    fn read(&self, job: &Job, lbas: &[u64]) -> (Vec<(u64, Vec<u8>)>, io::Result<()>) {
        self.each(job, lbas, |lba| {
            try_read_sector(job.disk.medium.sectors(), self.geometry.sector_size, lba)
        })
    }

    /// Gives what `transfer` got for each sector where it worked, and why the run cannot go on.
    fn each<T: Send>(
        &self,
        job: &Job,
        lbas: &[u64],
        transfer: impl Fn(u64) -> io::Result<T> + Sync,
    ) -> (Vec<(u64, T)>, io::Result<()>) {
        let (done, mut failures, mut outcome) = (parking_lot::Mutex::new(Vec::new()), 0, Ok(()));
        let go_on = || !job.observer.cancelled();
        job.source(&go_on).with_pipeline(self.geometry, 0, |pipeline| {
            Pipeline { buffer_bytes: 0, ..pipeline }.run(
                lbas.iter().copied(),
                |_, lba| {
                    IoFault::unless_stopped(go_on())?;
                    transfer(lba).map(|result| done.lock().push((lba, result)))
                },
                |_, result| result,
                |_, result| {
                    let Err(error) = result else { return true };
                    failures += 1;
                    if matches!(IoFault::of(&error), IoFault::Lost | IoFault::Stopped) {
                        outcome = Err(error);
                    }
                    outcome.is_ok() && failures < MAX_FAILURES
                },
            )
        });
        let mut done = done.into_inner();
        done.sort_by_key(|(lba, _)| *lba);
        (done, outcome)
    }

    /// Reads each witness's place.
    pub fn examine(&self, job: &Job) -> WitnessResults {
        // Whatever cuts this short ends the read-back too, which says why.
        let (sectors, _) = self.read(job, &self.lbas);
        let (examined, mut survivors) = (sectors.len() as u64, Vec::new());
        let mut fills = BTreeMap::<Option<Fill>, u64>::new();
        for (lba, sector) in sectors {
            if sector == self.contents(lba) {
                survivors.push(lba);
            } else {
                let fill = Fill::detect(&sector, lba * u64::from(self.geometry.sector_size));
                *fills.entry(fill).or_default() += 1;
            }
        }
        let patternless = fills.remove(&None).unwrap_or(0);
        let commonest = fills.into_iter().max_by_key(|(_, count)| *count);
        let fill = commonest.filter(|(_, count)| *count > patternless).and_then(|(fill, _)| fill);
        WitnessResults { examined, survivors, fill, patternless }
    }

    /// The last witness before `end`, and what it holds.
    pub fn last_below(&self, end: u64) -> Option<(u64, Vec<u8>)> {
        self.lbas.iter().rfind(|&&lba| lba < end).map(|&lba| (lba, self.contents(lba)))
    }

    fn whole_sectors(&self) -> u64 {
        self.geometry.bytes / u64::from(self.geometry.sector_size)
    }

    fn places(&self, boundaries: &[u64]) -> BTreeSet<u64> {
        let (first, last) = (self.first_lba, self.whole_sectors());
        let sectors = last.saturating_sub(first);
        let mut stream = blake3::Hasher::new_keyed(&self.key).update(b"places").finalize_xof();
        // On a small disk most sectors stay as they were, so that the read-back sees the user's data go.
        let strata = STRATA.min(sectors / 8);
        let spread = (0..strata).map(|stratum| {
            let (start, end) = (stratum * sectors / strata, (stratum + 1) * sectors / strata);
            let mut random = [0; 8];
            stream.fill(&mut random);
            first + start + u64::from_le_bytes(random) % (end - start)
        });
        let edges =
            boundaries.iter().chain([&first, &last]).flat_map(|&lba| [lba.saturating_sub(1), lba]);
        spread.chain(edges).filter(|lba| (first..last).contains(lba)).collect()
    }

    fn contents(&self, lba: u64) -> Vec<u8> {
        let mut sector = vec![0; self.geometry.sector_size as usize];
        let (mark, rest) = sector.split_at_mut(WITNESS_MARK.len());
        mark.copy_from_slice(WITNESS_MARK);
        blake3::Hasher::new_keyed(&self.key).update(&lba.to_le_bytes()).finalize_xof().fill(rest);
        sector
    }
}

/// The host block around byte `offset`, if all of it is a hole.
fn hole_at(disk: &dyn Blocks, offset: u64, size: u64) -> Option<Range<u64>> {
    let start = offset - offset % HOST_BLOCK;
    let block = start..size.min(start + HOST_BLOCK);
    let first = disk.extents(block.clone(), 1).ok()?.into_iter().next()?;
    (first.hole && first.range == block).then_some(block)
}
