//! Compares the bytes of a piece with what an erased disk holds.

use std::io;
use std::ops::Range;

use super::fill::{TILE, Tile};
use super::findings::{Finding, WITNESS_MARK};
use super::fingerprints::Change;
use super::look::{LONGEST_NAMED_FILL, Look};
use super::piece::Piece;
use super::randomness::{judge_sectors, looks_random};
use super::{Expectation, Fill, Fingerprints, Geometry, ReadBack};
use crate::store::rescue::extend;

/// What an erased sector holds.
pub enum Expected {
    Fill(Fill),
    /// Zeros, or random-looking bytes that were not there before.
    Random(Fingerprints),
    /// Random-looking bytes, of which nothing else is known.
    AnyRandom,
}

impl Expected {
    /// What a read-back alone looks for.
    pub fn as_asked(asked: &ReadBack) -> Self {
        match asked.expect.clone() {
            Some(Expectation::Random) => Self::AnyRandom,
            Some(Expectation::Fill(fill)) => Self::Fill(fill),
            None => Self::Fill(Fill::zeros()),
        }
    }
}

enum Test<'a> {
    Fill(Tile),
    Changed(&'a Fingerprints),
    Random,
}

pub(super) struct Judge<'a> {
    test: Test<'a>,
    geometry: Geometry,
}

impl<'a> Judge<'a> {
    pub fn new(expected: &'a Expected, geometry: Geometry) -> Self {
        let test = match expected {
            Expected::Fill(fill) => Test::Fill(fill.tile()),
            Expected::Random(before) => Test::Changed(before),
            Expected::AnyRandom => Test::Random,
        };
        Self { test, geometry }
    }

    fn size(&self) -> usize {
        self.geometry.sector_size as usize
    }

    /// Makes every sector of `part` wrong, so that one that a read leaves untouched is residue.
    pub fn poison(&self, part: &mut [u8], offset: u64) {
        let tile = match &self.test {
            Test::Fill(tile) => tile,
            Test::Changed(before) => return before.poison(part),
            Test::Random => return part.fill(0),
        };
        // A transfer fills a sector from its start, so its last byte is the last to arrive.
        let mut end = offset;
        for sector in part.chunks_mut(self.size()) {
            end += sector.len() as u64;
            sector[sector.len() - 1] = !tile.at(end - 1, 1)[0];
        }
    }

    /// Adds the residue in `data` to `piece`, which says what of it was not read.
    pub fn examine(&self, data: &[u8], piece: &mut Piece) -> io::Result<()> {
        let offset = self.geometry.byte_range(&piece.sectors).start;
        match &self.test {
            Test::Fill(tile) => self.compare_with_fill(tile, data, offset, piece),
            Test::Changed(before) => {
                let changes = piece.position.map(|at| before.compare(at, data)).transpose()?;
                self.compare_with_before(changes, data, piece)
            }
            Test::Random => self.test_randomness(data, piece),
        }
        if !piece.residue.is_empty() {
            piece.sole_fill =
                Fill::detect(data, offset).filter(|fill| fill.period() <= LONGEST_NAMED_FILL);
            self.classify(data, piece);
        }
        Ok(())
    }

    fn compare_with_fill(&self, tile: &Tile, data: &[u8], offset: u64, piece: &mut Piece) {
        let (size, step) = (self.size(), TILE - TILE % self.size());
        for (chunk, start) in data.chunks(step).zip((offset..).step_by(step)) {
            let wanted = tile.at(start, chunk.len());
            if chunk == wanted {
                continue;
            }
            for ((sector, wanted), lba) in
                chunk.chunks(size).zip(wanted.chunks(size)).zip(start / size as u64..)
            {
                if sector != wanted && !piece.is_missed(lba) {
                    piece.add_residue(lba, differing_bytes(sector, wanted));
                }
            }
        }
    }

    /// Data outside the plan has no fingerprints, so only its looks can count against it.
    fn compare_with_before(&self, changes: Option<Vec<Change>>, data: &[u8], piece: &mut Piece) {
        for (index, (sector, lba)) in
            data.chunks(self.size()).zip(piece.sectors.clone()).enumerate()
        {
            // Zeros hold nothing, even where a sector that was never mapped held them before.
            if piece.is_missed(lba) || sector.iter().all(|&byte| byte == 0) {
                continue;
            }
            let plausible = looks_random(sector) && !sector.starts_with(WITNESS_MARK);
            match changes.as_ref().map_or(&Change::Changed, |changes| &changes[index]) {
                Change::Changed if plausible => {}
                Change::Unknown if plausible => extend(&mut piece.uncompared, lba..lba + 1),
                Change::Unread if plausible => extend(&mut piece.unjudged, lba..lba + 1),
                _ => piece.add_residue(lba, sector.len() as u64),
            }
        }
    }

    fn test_randomness(&self, data: &[u8], piece: &mut Piece) {
        let Range { start, end } = piece.sectors;
        let random =
            judge_sectors(data, self.size(), |index| piece.is_missed(start + index as u64));
        for ((sector, is_random), lba) in data.chunks(self.size()).zip(random).zip(start..end) {
            if !piece.is_missed(lba) && (!is_random || sector.starts_with(WITNESS_MARK)) {
                piece.add_residue(lba, sector.len() as u64);
            }
        }
    }

    fn classify(&self, data: &[u8], piece: &mut Piece) {
        let offset = self.geometry.byte_range(&piece.sectors).start;
        let look_at = |lba| {
            let bytes = self.geometry.byte_range(&(lba..lba + 1));
            let sector = &data[(bytes.start - offset) as usize..(bytes.end - offset) as usize];
            (lba, Look::of(sector, bytes.start))
        };
        let looks = Vec::from_iter(piece.residue.iter().cloned().flatten().map(look_at));
        for run in looks.chunk_by(|(lba, look), next| (lba + 1, *look) == *next) {
            let ((lba, look), sectors) = (run[0], run.len() as u64);
            *piece.looks.entry(look).or_default() += sectors;
            if piece.findings.len() < Finding::MAX_LISTED {
                piece.findings.push(Finding {
                    lba,
                    sectors,
                    kind: look.kind(),
                    detail: look.detail(),
                });
            }
        }
    }
}

/// Sums in single bytes, which the compiler turns into vector instructions.
fn differing_bytes(sector: &[u8], wanted: &[u8]) -> u64 {
    let in_part =
        |(a, b): (&[u8], &[u8])| a.iter().zip(b).map(|(a, b)| u8::from(a != b)).sum::<u8>();
    sector.chunks(128).zip(wanted.chunks(128)).map(in_part).map(u64::from).sum()
}
