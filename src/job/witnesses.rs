//! Keyed, unique sectors planted before an erase. They expose an erase that did nothing, even on
//! a blank disk, and they show what an erase writes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use super::Job;
use crate::base::IoFault;
use crate::store::Blocks;
use crate::verify::{Fill, Geometry, read_sector};

/// One witness goes into each of this many equal parts. Each costs a spinning disk three seeks.
const STRATA: u64 = 256;
/// The unit in which file systems allocate, at least.
const HOST_BLOCK: u64 = 4096;

pub struct Witnesses {
    key: [u8; 32],
    geometry: Geometry,
    /// Those that read back as written, ascending.
    pub lbas: Vec<u64>,
    pub sectors_written: u64,
    pub sectors_read: u64,
    /// How many were tried, whether or not they took.
    attempted: u64,
    /// How many the disk accepted and then answered with something else.
    dropped: u64,
    flush_failure: Option<io::Error>,
    /// Byte ranges that were holes until a witness landed in them.
    pub filled_holes: Vec<Range<u64>>,
}

/// What the erase left where the witnesses were.
#[derive(Default)]
pub struct Aftermath {
    pub survivors: Vec<u64>,
    /// The fill that replaced most of them.
    pub fill: Option<Fill>,
    /// How many now hold something that is no fill.
    patternless: u64,
    /// How many could not be read.
    pub unread: u64,
}

impl Aftermath {
    /// Whether the witnesses all gave way, most of them to something that is no fill.
    pub fn left_no_fill(&self) -> bool {
        self.fill.is_none() && self.patternless > 0 && self.survivors.is_empty()
    }
}

impl Witnesses {
    pub fn new(geometry: Geometry) -> io::Result<Self> {
        Ok(Self {
            key: crate::base::random_bytes()?,
            geometry,
            lbas: Vec::new(),
            sectors_written: 0,
            sectors_read: 0,
            attempted: 0,
            dropped: 0,
            flush_failure: None,
            filled_holes: Vec::new(),
        })
    }

    /// Plants over the whole scope, at its ends and on both sides of each boundary. A sector that
    /// gives an error is passed over, since the read-back judges it anyway.
    pub fn plant(&mut self, job: &Job, boundaries: &[u64]) -> io::Result<()> {
        let (disk, sector_size) = (job.sanitizer.sectors(), self.geometry.sector_size);
        let places = self.places(self.geometry.bytes / u64::from(sector_size), boundaries);
        self.attempted = places.len() as u64;
        let mut written = Vec::new();
        for lba in places {
            IoFault::unless_stopped(!job.observer.cancelled())?;
            let offset = lba * u64::from(sector_size);
            self.filled_holes.extend(hole_at(disk, offset, self.geometry.bytes));
            match disk.write_at(&self.contents(lba), offset) {
                Ok(()) => written.push(lba),
                Err(error) if IoFault::of(&error) == IoFault::Lost => return Err(error),
                Err(_) => continue,
            }
            self.sectors_written += 1;
        }
        self.flush_failure = job.sanitizer.drop_caches().err();
        for lba in written {
            IoFault::unless_stopped(!job.observer.cancelled())?;
            match read_sector(disk, sector_size, lba) {
                Some(sector) if sector == self.contents(lba) => self.lbas.push(lba),
                Some(_) => self.dropped += 1,
                None => continue,
            }
            self.sectors_read += 1;
        }
        Ok(())
    }

    /// Why the disk's answers cannot be trusted, as sentences. A disk that drops writes and reads
    /// as zeros looks erased whatever it holds.
    pub fn doubts(&self) -> Vec<String> {
        let Self { dropped, attempted, .. } = *self;
        let mut doubts = Vec::new();
        if dropped > 0 {
            doubts.push(format!(
                "{dropped} of {attempted} witnesses were accepted but did not read back, so the \
                 disk's answers cannot be trusted."
            ));
        } else if attempted > 0 && self.lbas.is_empty() {
            doubts.push("No witness could be written and read back before the erase.".into());
        }
        if let Some(error) = &self.flush_failure {
            doubts.push(format!("The witnesses may not have reached the medium: {error}."));
        }
        doubts
    }

    /// Reads each witness's place.
    pub fn examine(&self, job: &Job) -> Aftermath {
        let (disk, sector_size) = (job.sanitizer.sectors(), self.geometry.sector_size);
        let (mut survivors, mut unread) = (Vec::new(), 0);
        let mut fills = BTreeMap::<Option<Fill>, u64>::new();
        for &lba in &self.lbas {
            match read_sector(disk, sector_size, lba) {
                Some(sector) if sector == self.contents(lba) => survivors.push(lba),
                Some(sector) => {
                    let fill = Fill::detect(&sector, lba * u64::from(sector_size));
                    *fills.entry(fill).or_default() += 1
                }
                None => unread += 1,
            }
        }
        let patternless = fills.remove(&None).unwrap_or(0);
        let commonest = fills.into_iter().max_by_key(|(_, count)| *count);
        let fill = commonest.filter(|(_, count)| *count > patternless).and_then(|(fill, _)| fill);
        Aftermath { survivors, fill, patternless, unread }
    }

    fn places(&self, sectors: u64, boundaries: &[u64]) -> BTreeSet<u64> {
        let mut stream = blake3::Hasher::new_keyed(&self.key).update(b"places").finalize_xof();
        // On a small disk most sectors stay as they were, so that the read-back sees the user's data go.
        let strata = STRATA.min(sectors / 8);
        let spread = (0..strata).map(|stratum| {
            let (start, end) = (stratum * sectors / strata, (stratum + 1) * sectors / strata);
            let mut random = [0; 8];
            stream.fill(&mut random);
            start + u64::from_le_bytes(random) % (end - start)
        });
        let edges =
            boundaries.iter().chain([&0, &sectors]).flat_map(|&lba| [lba.saturating_sub(1), lba]);
        spread.chain(edges).filter(|&lba| lba < sectors).collect()
    }

    fn contents(&self, lba: u64) -> Vec<u8> {
        let mut sector = vec![0; self.geometry.sector_size as usize];
        blake3::Hasher::new_keyed(&self.key)
            .update(&lba.to_le_bytes())
            .finalize_xof()
            .fill(&mut sector);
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
