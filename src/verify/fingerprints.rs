//! Fingerprints of sectors as they were before an erase that may leave random-looking contents.
//! Afterwards, only a comparison tells those contents from old encrypted or compressed data.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::sectors::read_around_errors;
use super::{Plan, pipeline};
use crate::store::{Blocks, Progress};

const FINGERPRINT: usize = 8;
/// Stands for a sector that could not be read.
const UNKNOWN: [u8; FINGERPRINT] = [0; FINGERPRINT];

pub struct Fingerprints {
    pub plan: Plan,
    pub sectors_read: u64,
    key: u64,
    /// Has no name and its key is only in memory, so nothing about the old data outlives the run.
    spool: File,
}

/// What became of one sector.
pub(super) enum Change {
    Changed,
    Same,
    Unknown,
}

impl Fingerprints {
    /// The room that the fingerprints of `sectors` sectors take.
    pub fn spool_bytes(sectors: u64) -> u64 {
        sectors * FINGERPRINT as u64
    }

    /// Fingerprints of `plan` that are yet to be taken, with the nameless file to keep them in.
    pub fn new(plan: Plan, spool: File) -> io::Result<Self> {
        let key = u64::from_le_bytes(crate::base::random_bytes()?);
        Ok(Self { plan, sectors_read: 0, key, spool })
    }

    /// Reads every sector of the plan.
    pub fn take(&mut self, medium: &dyn Blocks, progress: Progress<'_>) -> io::Result<()> {
        let (before, mut reached) = (&*self, 0);
        let size = u64::from(before.plan.geometry.sector_size);
        let total = before.plan.sectors_to_read() * size;
        let mut outcome = Ok(());
        let record = |buffer: &mut [u8], (position, sectors): (u64, Range<u64>)| {
            before
                .record(medium, buffer, position, &sectors)
                .map(|()| position + sectors.end - sectors.start)
        };
        pipeline::run(&before.plan, numbered(&before.plan), record, |done| {
            let go_on = |done| {
                progress(done * size, total).then_some(()).ok_or(io::ErrorKind::Interrupted.into())
            };
            outcome = done.inspect(|&done| reached = done).and_then(go_on);
            outcome.is_ok()
        });
        self.sectors_read = reached;
        outcome
    }

    fn record(
        &self,
        medium: &dyn Blocks,
        buffer: &mut [u8],
        position: u64,
        sectors: &Range<u64>,
    ) -> io::Result<()> {
        let geometry = self.plan.geometry;
        let bytes = geometry.byte_range(sectors);
        let data = &mut buffer[..(bytes.end - bytes.start) as usize];
        let poison = |part: &mut [u8], _| self.poison(part);
        let unreadable = read_around_errors(medium, geometry, sectors.clone(), data, poison)?;
        let print =
            |sector| if self.is_poison(sector) { UNKNOWN } else { self.fingerprint(sector) };
        let mut prints: Vec<_> = data.chunks(geometry.sector_size as usize).map(print).collect();
        for lba in unreadable.into_iter().flatten() {
            prints[(lba - sectors.start) as usize] = UNKNOWN;
        }
        self.spool.write_all_at(prints.as_flattened(), Self::spool_bytes(position))
    }

    /// Compares each sector of the piece that comes after `position` sectors of the plan.
    pub(super) fn compare(&self, position: u64, data: &[u8]) -> io::Result<Vec<Change>> {
        let sectors = data.chunks(self.plan.geometry.sector_size as usize);
        let mut prints = vec![UNKNOWN; sectors.len()];
        self.spool.read_exact_at(prints.as_flattened_mut(), Self::spool_bytes(position))?;
        let change = |(sector, print): (&[u8], _)| match print {
            UNKNOWN => Change::Unknown,
            _ if self.is_poison(sector) => Change::Unknown,
            print if print == self.fingerprint(sector) => Change::Same,
            _ => Change::Changed,
        };
        Ok(sectors.zip(prints).map(change).collect())
    }

    /// Fills a buffer with what no disk holds and no test takes for random: the key, repeated.
    pub(super) fn poison(&self, part: &mut [u8]) {
        let key = self.key.to_le_bytes();
        part.chunks_mut(key.len()).for_each(|word| word.copy_from_slice(&key[..word.len()]));
    }

    /// A transfer fills a sector from its start, so its end shows whether it all arrived.
    fn is_poison(&self, sector: &[u8]) -> bool {
        sector.as_chunks().0.last() == Some(&self.key.to_le_bytes())
    }

    /// Equal sectors always match, so a collision can only fail a good erase.
    fn fingerprint(&self, sector: &[u8]) -> [u8; FINGERPRINT] {
        xxh3_64_with_seed(sector, self.key).max(1).to_le_bytes()
    }
}

/// The plan's pieces, each with the number of the plan's sectors that come before it.
pub(super) fn numbered(plan: &Plan) -> impl Iterator<Item = (u64, Range<u64>)> + Send {
    plan.pieces().scan(0, |position, sectors| {
        let start = std::mem::replace(position, *position + sectors.end - sectors.start);
        Some((start, sectors))
    })
}

/// Whether a sector could be cipher text. 512 random bytes take about 221 distinct values, with
/// a standard deviation under 5; text, tables and fills take far fewer.
pub(super) fn looks_random(sector: &[u8]) -> bool {
    sector.as_chunks::<512>().0.iter().all(|block| {
        let mut seen = [false; 256];
        block.iter().for_each(|&byte| seen[usize::from(byte)] = true);
        seen.iter().filter(|&&seen| seen).count() >= 160
    })
}
