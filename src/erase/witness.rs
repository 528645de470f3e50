//! Keyed, unique sectors planted before an erase. They expose an erase that did nothing, even on
//! a blank disk, and they show what an erase writes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use crate::drive::Drive;
use crate::store::is_lost;
use crate::verify::{Fill, Geometry, read_sector};

/// One witness goes into each of this many equal parts. Each costs a spinning disk three seeks.
const STRATA: u64 = 256;
/// The unit in which file systems allocate, at least.
const HOST_BLOCK: u64 = 4096;

pub struct Witnesses {
    key: [u8; 32],
    sector_size: u32,
    /// Those that read back as written, ascending.
    pub lbas: Vec<u64>,
    /// How many were written, whether or not they took.
    pub attempted: u64,
    /// How many the disk accepted and then answered with something else.
    pub dropped: u64,
    /// Byte ranges that were holes until a witness landed in them.
    pub filled_holes: Vec<Range<u64>>,
}

/// What the erase left where the witnesses were.
pub struct Aftermath {
    pub survivors: Vec<u64>,
    /// The fill that replaced most of them.
    pub fill: Option<Fill>,
    /// How many now hold something that is no fill.
    pub patternless: u64,
    /// How many could not be read.
    pub unread: u64,
}

impl Witnesses {
    /// Plants over the whole scope, at its ends and on both sides of each boundary. A sector that
    /// gives an error is passed over, since the read-back judges it anyway.
    pub fn plant(drive: &dyn Drive, geometry: Geometry, boundaries: &[u64]) -> io::Result<Self> {
        let (key, sector_size) = (crate::base::random_bytes()?, geometry.sector_size);
        let mut witnesses = Self {
            key,
            sector_size,
            lbas: Vec::new(),
            attempted: 0,
            dropped: 0,
            filled_holes: Vec::new(),
        };
        let places = witnesses.places(geometry.bytes / u64::from(sector_size), boundaries);
        witnesses.attempted = places.len() as u64;
        let mut written = Vec::new();
        for lba in places {
            let offset = lba * u64::from(sector_size);
            witnesses.filled_holes.extend(hole_at(drive, offset, geometry.bytes));
            match drive.write_at(&witnesses.contents(lba), offset) {
                Ok(()) => written.push(lba),
                Err(error) if is_lost(&error) => return Err(error),
                Err(_) => {}
            }
        }
        drive.drop_caches()?;
        for lba in written {
            match read_sector(drive, sector_size, lba) {
                Some(sector) if sector == witnesses.contents(lba) => witnesses.lbas.push(lba),
                Some(_) => witnesses.dropped += 1,
                None => {}
            }
        }
        Ok(witnesses)
    }

    /// Reads each witness's place.
    pub fn examine(&self, drive: &dyn Drive) -> Aftermath {
        let (mut survivors, mut unread) = (Vec::new(), 0);
        let mut fills = BTreeMap::<Option<Fill>, u64>::new();
        for &lba in &self.lbas {
            match read_sector(drive, self.sector_size, lba) {
                Some(sector) if sector == self.contents(lba) => survivors.push(lba),
                Some(sector) => {
                    *fills
                        .entry(Fill::detect(&sector, lba * u64::from(self.sector_size)))
                        .or_default() += 1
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
        let mut sector = vec![0; self.sector_size as usize];
        blake3::Hasher::new_keyed(&self.key)
            .update(&lba.to_le_bytes())
            .finalize_xof()
            .fill(&mut sector);
        sector
    }
}

/// The host block around byte `offset`, if all of it is a hole.
fn hole_at(drive: &dyn Drive, offset: u64, size: u64) -> Option<Range<u64>> {
    let start = offset - offset % HOST_BLOCK;
    let block = start..size.min(start + HOST_BLOCK);
    let first = drive.extents(block.clone(), 1).ok()?.into_iter().next()?;
    (first.hole && first.range == block).then_some(block)
}
