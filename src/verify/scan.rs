//! The read-back: reads each piece of a plan, judges it and hashes it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::allocated::{AllocatedData, Part};
use super::blank_hashes::{BlankHashes, hash_of_blank};
use super::digest::{Hash, Hashes, hash_piece};
use super::holes::Holes;
use super::judge::Judge;
use super::piece::Piece;
use super::plan::PIECE;
use super::shared_hashes::SharedHashes;
use super::{Expected, Plan, Source, Tally};
use crate::base::IoFault;
use crate::base::units::GIB;
use crate::store::Pipeline;
use crate::store::blocks::is_zeros;
use crate::store::rescue::{Budget, FirstTry, InBadArea, Rescue};
use crate::sys::AlignedBuffer;

/// A sample up to this size is read even where the file has holes. The erase trusts the hole
/// map, and reading checks that trust; beyond this it would cost minutes on a sparse image.
const READ_HOLES_UP_TO: u64 = 8 * GIB;

/// It fits in the second-level cache of any processor, beside the bytes that it is copied from.
const CACHED_PART: usize = 128 << 10;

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
pub fn scan<'a>(
    source: impl Into<Source<'a>>,
    plan: &Plan,
    expected: &Expected,
    tally: &mut Tally,
    mut watch: impl FnMut(&Tally) -> bool + Send,
) -> Ending {
    let source = source.into();
    let Some(planned) = plan.count_sectors(|_| (source.go_on)()) else { return Ending::Stopped };
    let reader = Reader::new(source, plan, expected, planned, tally.takes_data());
    let allocated = AllocatedData::find(source.is_image.then_some(source.blocks), plan);
    tally.expect(planned, allocated.as_ref());
    let (geometry, reached) = (plan.geometry, tally.reached(plan));
    let pieces = pieces(plan, allocated.as_ref()).skip_while(|piece| piece.sectors.start < reached);
    let mut rescue = Rescue::new(
        geometry.sector_size,
        geometry.bytes,
        Budget::READING,
        &reader.in_bad_area,
        source.go_on,
    );
    let (keeps_buffers, mut outcome) = (tally.takes_data(), Ok(()));
    let consume = |buffer: &mut [u8], progress: Progress| {
        outcome = reader.finish(buffer, progress, &mut rescue).and_then(|piece| {
            tally.add(plan, &piece, reader.part(buffer, &piece.sectors));
            IoFault::unless_stopped(watch(tally))
        });
        outcome.is_ok()
    };
    source.with_pipeline(geometry, plan.usual_piece_bytes(), |pipeline| {
        Pipeline { keeps_buffers, ..pipeline }.run(
            pieces,
            |buffer, piece| reader.read(buffer, piece),
            |buffer, progress| reader.judge_if_read(buffer, progress),
            consume,
        )
    });
    // A stop that comes with the last piece has nothing left to stop.
    let outcome = match outcome {
        _ if tally.sectors_done() == planned && !tally.has_skipped() => Ok(()),
        outcome => outcome.and_then(|()| reader.narrow(&mut rescue, tally, watch)),
    };
    match outcome {
        Ok(()) if tally.sectors_done() == planned => Ending::Complete,
        Err(error) if IoFault::of(&error) != IoFault::Stopped => Ending::Lost(error),
        _ => Ending::Stopped,
    }
}

/// The plan's pieces and those of the allocated data beyond it, in one ascending order.
fn pieces<'a>(
    plan: &'a Plan,
    allocated: Option<&'a AllocatedData>,
) -> impl Iterator<Item = Piece> + Send + 'a {
    let added =
        allocated.into_iter().flat_map(AllocatedData::chosen).filter_map(|part| match part {
            Part::Added(sectors) => Some(Piece::new(sectors, None)),
            Part::Planned(_) => None,
        });
    let planned =
        plan.numbered_pieces().map(|(position, sectors)| Piece::new(sectors, Some(position)));
    let (mut added, mut planned) = (added.peekable(), planned.peekable());
    // The plan always ends with the disk's last sector.
    std::iter::from_fn(move || {
        let next = planned.peek()?.sectors.start;
        added.next_if(|piece| piece.sectors.start < next).or_else(|| planned.next())
    })
}

/// How far a worker got with a piece.
enum Progress {
    Tried(Piece, FirstTry),
    Judged(io::Result<Piece>),
}

struct Reader<'a> {
    source: Source<'a>,
    plan: &'a Plan,
    judge: Judge<'a>,
    in_bad_area: InBadArea,
    /// `None` if holes are read like everything else.
    holes: Option<Holes>,
    shared: Option<Arc<SharedHashes>>,
    kept: Option<BlankHashes>,
    /// A piece is first read in parts, to see whether it is blank.
    reads_in_parts: bool,
}

impl<'a> Reader<'a> {
    fn new(
        source: Source<'a>,
        plan: &'a Plan,
        expected: &'a Expected,
        planned: u64,
        needs_data: bool,
    ) -> Self {
        let fill = if let Expected::Fill(fill) = expected { Some(fill) } else { None };
        let is_large = planned * u64::from(plan.geometry.sector_size) > READ_HOLES_UP_TO;
        let trusts_holes =
            plan.sample.is_some() && is_large && fill.is_some_and(|fill| fill.is_zeros());
        let has_subtrees = plan.sample.is_none() && plan.geometry.bytes > PIECE;
        let has_blank_subtrees = has_subtrees
            && fill.is_some_and(|fill| fill.is_zeros())
            && CACHED_PART.is_multiple_of(plan.geometry.sector_size as usize);
        let folder = source.cache_folder.filter(|_| has_blank_subtrees);
        Self {
            kept: folder.and_then(|folder| BlankHashes::in_folder(folder, plan.geometry.bytes)),
            reads_in_parts: has_blank_subtrees && source.is_in_memory && !needs_data,
            source,
            plan,
            judge: Judge::new(expected, plan.geometry),
            in_bad_area: InBadArea::default(),
            holes: trusts_holes.then(Holes::default),
            shared: fill.filter(|_| has_subtrees).map(SharedHashes::of),
        }
    }

    /// The start of `buffer`, as long as `sectors` are.
    fn part<'b>(&self, buffer: &'b mut [u8], sectors: &Range<u64>) -> &'b mut [u8] {
        let bytes = self.plan.geometry.byte_range(sectors);
        &mut buffer[..(bytes.end - bytes.start) as usize]
    }

    fn transfer(&self, buffer: &mut [u8], sectors: &Range<u64>) -> io::Result<()> {
        let (offset, part) =
            (self.plan.geometry.byte_range(sectors).start, self.part(buffer, sectors));
        self.judge.poison(part, offset);
        self.source.blocks.read_back(part, offset)
    }

    fn read(&self, buffer: &mut [u8], piece: Piece) -> Progress {
        let data = self.part(buffer, &piece.sectors);
        if let Some(hashes) = piece.position.and_then(|_| self.hashes_of_hole(&piece.sectors, data))
        {
            return Progress::Judged(Ok(Piece { hashes, hole_bytes: data.len() as u64, ..piece }));
        }
        let offset = self.plan.geometry.byte_range(&piece.sectors).start;
        if self.reads_in_parts && data.len() as u64 == PIECE && self.is_blank(data, offset) {
            let hashes = vec![(offset, self.hash_of_clean(offset, || hash_of_blank(offset)))];
            return Progress::Judged(Ok(Piece { hashes, ..piece }));
        }
        let first_try = self.in_bad_area.first_try(|| self.transfer(buffer, &piece.sectors));
        Progress::Tried(piece, first_try)
    }

    /// Reads every byte of the piece at `offset`, unless a part is not blank or gives an error. The
    /// piece is then read and judged in the usual way.
    fn is_blank(&self, buffer: &mut [u8], offset: u64) -> bool {
        let part = &mut buffer[..CACHED_PART];
        (offset..offset + PIECE).step_by(CACHED_PART).all(|at| {
            self.judge.poison(part, at);
            self.source.blocks.read_back(part, at).is_ok() && is_zeros(part)
        })
    }

    /// For a whole piece that has been read, and holds the fill.
    fn hash_of_clean(&self, offset: u64, compute: impl FnOnce() -> Hash) -> Hash {
        let shared = || match &self.shared {
            Some(shared) => shared.get(offset, compute),
            None => compute(),
        };
        match &self.kept {
            Some(kept) => kept.get(offset, shared),
            None => shared(),
        }
    }

    fn hashes_of_hole(&self, sectors: &Range<u64>, buffer: &mut [u8]) -> Option<Hashes> {
        let bytes = self.plan.geometry.byte_range(sectors);
        self.holes.as_ref()?.hashes(self.source.blocks, self.plan, &bytes, buffer)
    }

    fn judge_if_read(&self, buffer: &mut [u8], progress: Progress) -> Progress {
        match progress {
            Progress::Tried(piece, Some((Ok(()), _))) => {
                Progress::Judged(self.examine(buffer, piece))
            }
            other => other,
        }
    }

    /// Reads, around its bad sectors, a piece that no worker got through.
    fn finish(
        &self,
        buffer: &mut [u8],
        progress: Progress,
        rescue: &mut Rescue,
    ) -> io::Result<Piece> {
        let (mut piece, first_try) = match progress {
            Progress::Judged(piece) => return piece,
            Progress::Tried(piece, first_try) => (piece, first_try),
        };
        let (first, size) = (piece.sectors.start, self.plan.geometry.sector_size as usize);
        let mut read = |part: Range<u64>| {
            self.transfer(&mut buffer[(part.start - first) as usize * size..], &part)
        };
        piece.missed = rescue.pass(piece.sectors.clone(), first_try, &mut read)?;
        if piece.missed.skipped.first() == Some(&piece.sectors) {
            return Ok(piece);
        }
        self.examine(buffer, piece)
    }

    fn examine(&self, buffer: &mut [u8], mut piece: Piece) -> io::Result<Piece> {
        let offset = self.plan.geometry.byte_range(&piece.sectors).start;
        let data = self.part(buffer, &piece.sectors);
        self.judge.examine(data, &mut piece)?;
        let hash = || hash_piece(self.plan, offset, data);
        piece.hashes = match &self.shared {
            _ if piece.position.is_none() => Hashes::new(),
            Some(_) if piece.is_clean() && data.len() as u64 == PIECE => {
                vec![(offset, self.hash_of_clean(offset, || hash()[0].1))]
            }
            _ => hash(),
        };
        Ok(piece)
    }

    /// Reads what it can of the sectors that were skipped. The digests are lost by then.
    fn narrow(
        &self,
        rescue: &mut Rescue,
        tally: &mut Tally,
        mut watch: impl FnMut(&Tally) -> bool,
    ) -> io::Result<()> {
        let skipped = tally.skipped().to_vec();
        if skipped.is_empty() {
            return Ok(());
        }
        let (positions, mut buffer) =
            (self.plan.positions(&skipped), AlignedBuffer::new(PIECE as usize));
        let mut read = |sectors: Range<u64>| {
            self.transfer(&mut buffer, &sectors)?;
            let index = skipped.partition_point(|run| run.end <= sectors.start);
            let position = positions[index] + sectors.start - skipped[index].start;
            let mut piece = Piece::new(sectors, Some(position));
            self.judge.examine(self.part(&mut buffer, &piece.sectors), &mut piece)?;
            tally.add_narrowed(self.plan, &piece);
            IoFault::unless_stopped(watch(tally))
        };
        rescue.narrow(&skipped, self.plan.geometry.piece_sectors(), &mut read)
    }
}

#[cfg(test)]
mod tests;
