//! Fingerprints of sectors as they were before an erase that may leave random-looking contents.
//! Afterwards, only a comparison tells those contents from old encrypted or compressed data.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Plan, Source};
use crate::base::IoFault;
use crate::store::Progress;
use crate::store::rescue::{Budget, FirstTry, InBadArea, Missed, Rescue};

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
    /// It could not be read before the erase.
    Unknown,
    /// Not all of it arrived just now.
    Unread,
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

    /// Reads every sector of the plan. Bad areas are not narrowed down: the erase comes first.
    pub fn take(&mut self, source: Source, progress: Progress<'_>) -> io::Result<()> {
        let (geometry, in_bad_area) = (self.plan.geometry, InBadArea::default());
        let size = u64::from(geometry.sector_size);
        let (total, mut read, mut outcome) = (self.plan.sectors_to_read() * size, 0, Ok(()));
        let mut rescue = Rescue::new(
            geometry.sector_size,
            geometry.bytes,
            Budget::NO_NARROWING,
            &in_bad_area,
            source.go_on,
        );
        let transfer = |buffer: &mut [u8], sectors: &Range<u64>| {
            let bytes = geometry.byte_range(sectors);
            let part = &mut buffer[..(bytes.end - bytes.start) as usize];
            self.poison(part);
            source.blocks.read_back(part, bytes.start)
        };
        let mut finish = |buffer: &mut [u8], position, sectors: Range<u64>, first_try: FirstTry| {
            let mut got = sectors.end - sectors.start;
            if !matches!(first_try, Some((Ok(()), _))) {
                let at = |part: &Range<u64>| ((part.start - sectors.start) * size) as usize;
                let missed = rescue.pass(sectors.clone(), first_try, &mut |part| {
                    transfer(&mut buffer[at(&part)..], &part)
                })?;
                got -= missed
                    .bad
                    .iter()
                    .chain(&missed.skipped)
                    .map(|it| it.end - it.start)
                    .sum::<u64>();
                self.record(buffer, position, &sectors, &missed)?;
            }
            read += got;
            IoFault::unless_stopped(progress(
                (position + sectors.end - sectors.start) * size,
                total,
            ))
        };
        source.with_pipeline(geometry, self.plan.usual_piece_bytes(), |pipeline| {
            pipeline.run(
                self.plan.numbered_pieces(),
                |buffer, (position, sectors)| {
                    (position, in_bad_area.first_try(|| transfer(buffer, &sectors)), sectors)
                },
                |buffer, (position, first_try, sectors)| {
                    if matches!(first_try, Some((Ok(()), _))) {
                        self.record(buffer, position, &sectors, &Missed::default())?;
                    }
                    io::Result::Ok((position, sectors, first_try))
                },
                |buffer, tried| {
                    outcome = tried.and_then(|(position, sectors, first_try)| {
                        finish(buffer, position, sectors, first_try)
                    });
                    outcome.is_ok()
                },
            )
        });
        self.sectors_read = read;
        outcome
    }

    fn record(
        &self,
        buffer: &[u8],
        position: u64,
        sectors: &Range<u64>,
        missed: &Missed,
    ) -> io::Result<()> {
        let bytes = self.plan.geometry.byte_range(sectors);
        let data = buffer[..(bytes.end - bytes.start) as usize]
            .chunks(self.plan.geometry.sector_size as usize);
        let print =
            |sector| if self.is_poison(sector) { UNKNOWN } else { self.fingerprint(sector) };
        let mut prints: Vec<_> = data.map(print).collect();
        for lba in missed.bad.iter().chain(&missed.skipped).cloned().flatten() {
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
            _ if self.is_poison(sector) => Change::Unread,
            UNKNOWN => Change::Unknown,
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
