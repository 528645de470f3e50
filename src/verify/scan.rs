//! The read-back: reads each piece of a plan, judges it and hashes it.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use super::digest::{Hash, hash_piece};
use super::fill::{TILE, Tile};
use super::fingerprints::{Change, looks_random, numbered};
use super::sectors::{extend, read_around_errors};
use super::tally::Piece;
use super::{Fill, Fingerprints, Plan, Tally, pipeline};
use crate::base::units::GIB;
use crate::store::Blocks;

/// A sample up to this size is read even where the file has holes. The erase trusts the hole
/// map, and reading checks that trust; beyond this it would cost minutes on a sparse image.
const READ_HOLES_UP_TO: u64 = 8 * GIB;

/// What an erased sector holds.
pub enum Expected {
    Fill(Fill),
    /// Zeros or random-looking bytes, and in either case not what was there before.
    Random(Fingerprints),
}

/// Why a read-back ended.
#[derive(Debug)]
pub enum Ending {
    Complete,
    Stopped,
    /// The target as a whole could no longer be read.
    Lost(io::Error),
}

/// Reads the pieces of `plan` that `tally` does not hold yet. `watch` sees the tally after each
/// piece, and stops the read-back by returning `false`.
pub fn scan(
    medium: &dyn Blocks,
    plan: &Plan,
    expected: &Expected,
    tally: &mut Tally,
    mut watch: impl FnMut(&Tally) -> bool + Send,
) -> Ending {
    let planned = plan.sectors_to_read();
    let large_sample =
        plan.sample.is_some() && planned * u64::from(plan.geometry.sector_size) > READ_HOLES_UP_TO;
    let (judge, trusts_holes) = match expected {
        Expected::Fill(fill) => (Judge::Fill(fill.tile()), large_sample && fill.is_zeros()),
        Expected::Random(before) => (Judge::Random(before), false),
    };
    let reader = Reader { medium, plan, judge, hashes_of_holes: trusts_holes.then(Mutex::default) };
    let done = tally.sectors_done();
    let mut lost = None;
    let pieces = numbered(plan).skip_while(|(position, _)| *position < done);
    let examine =
        |buffer: &mut [u8], (position, sectors)| reader.examine(buffer, position, sectors);
    pipeline::run(plan, pieces, examine, |piece| match piece {
        Ok(piece) => {
            tally.add(plan, piece);
            watch(tally)
        }
        Err(error) => {
            lost = Some(error);
            false
        }
    });
    match lost {
        Some(error) => Ending::Lost(error),
        None if tally.sectors_done() == planned => Ending::Complete,
        None => Ending::Stopped,
    }
}

enum Judge<'a> {
    Fill(Tile),
    Random(&'a Fingerprints),
}

struct Reader<'a> {
    medium: &'a dyn Blocks,
    plan: &'a Plan,
    judge: Judge<'a>,
    /// By length. `None` if holes are read like everything else.
    hashes_of_holes: Option<Mutex<HashMap<usize, Hash>>>,
}

impl Reader<'_> {
    fn examine(&self, buffer: &mut [u8], position: u64, sectors: Range<u64>) -> io::Result<Piece> {
        let bytes = self.plan.geometry.byte_range(&sectors);
        let data = &mut buffer[..(bytes.end - bytes.start) as usize];
        let mut piece = Piece { sectors: sectors.clone(), ..Piece::default() };
        if let Some(hash) = self.hash_of_hole(&bytes, data) {
            return Ok(Piece { hash, hole_bytes: bytes.end - bytes.start, ..piece });
        }
        let poison = |part: &mut [u8], offset| self.poison(part, offset);
        piece.unreadable =
            read_around_errors(self.medium, self.plan.geometry, sectors, data, poison)?;
        match &self.judge {
            Judge::Fill(tile) => self.compare_with_fill(tile, data, bytes.start, &mut piece),
            Judge::Random(before) => {
                self.compare_with_before(before.compare(position, data)?, data, &mut piece)
            }
        }
        piece.hash = hash_piece(self.plan, bytes.start, data);
        Ok(piece)
    }

    fn hash_of_hole(&self, bytes: &Range<u64>, buffer: &mut [u8]) -> Option<Hash> {
        let hashes = self.hashes_of_holes.as_ref()?;
        let extents = self.medium.extents(bytes.clone(), 1).ok()?;
        extents.first().filter(|extent| extent.hole && extent.range == *bytes)?;
        Some(*hashes.lock().entry(buffer.len()).or_insert_with(|| {
            buffer.fill(0);
            hash_piece(self.plan, bytes.start, buffer)
        }))
    }

    /// Makes every sector of `part` wrong, so that one that a read leaves untouched is residue.
    fn poison(&self, part: &mut [u8], offset: u64) {
        let tile = match &self.judge {
            Judge::Fill(tile) => tile,
            Judge::Random(before) => return before.poison(part),
        };
        // A transfer fills a sector from its start, so its last byte is the last to arrive.
        let mut end = offset;
        for sector in part.chunks_mut(self.plan.geometry.sector_size as usize) {
            end += sector.len() as u64;
            sector[sector.len() - 1] = !tile.at(end - 1, 1)[0];
        }
    }

    fn compare_with_fill(&self, tile: &Tile, data: &[u8], offset: u64, piece: &mut Piece) {
        let size = self.plan.geometry.sector_size as usize;
        for (chunk, start) in data.chunks(TILE).zip((offset..).step_by(TILE)) {
            let wanted = tile.at(start, chunk.len());
            if chunk == wanted {
                continue;
            }
            for ((sector, wanted), lba) in
                chunk.chunks(size).zip(wanted.chunks(size)).zip(start / size as u64..)
            {
                if sector != wanted && !piece.is_unreadable(lba) {
                    let differing: u32 =
                        sector.iter().zip(wanted).map(|(a, b)| u32::from(a != b)).sum();
                    piece.add_residue(lba, differing.into());
                }
            }
        }
    }

    fn compare_with_before(&self, changes: Vec<Change>, data: &[u8], piece: &mut Piece) {
        let sectors = data.chunks(self.plan.geometry.sector_size as usize);
        let mut unjudged = Vec::new();
        for ((sector, change), lba) in sectors.zip(changes).zip(piece.sectors.clone()) {
            let plausible = looks_random(sector) || sector.iter().all(|&byte| byte == 0);
            match change {
                _ if piece.is_unreadable(lba) => extend(&mut unjudged, lba..lba + 1),
                Change::Changed if plausible => {}
                Change::Unknown if plausible => extend(&mut unjudged, lba..lba + 1),
                _ => piece.add_residue(lba, sector.len() as u64),
            }
        }
        piece.unreadable = unjudged;
    }
}

#[cfg(test)]
mod tests;
