//! The digest of a full read and the transcript of any read, both built from the digests of
//! pieces. `docs/transcript.md` specifies them.

use std::collections::HashMap;
use std::ops::Range;

use blake3::hazmat::{HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};
use serde::{Deserialize, Serialize};

use super::plan::PIECE;
use super::{Fill, Plan, pipeline};

const TRANSCRIPT_CONTEXT: &[u8] = b"nullproof transcript 1";

pub type Hash = [u8; 32];

/// Hashes the piece at byte `offset`: alone for a sample, as a subtree of the disk for a full read.
pub fn hash_piece(plan: &Plan, offset: u64, data: &[u8]) -> Hash {
    if plan.sample.is_some() || plan.geometry.bytes <= PIECE {
        blake3::hash(data).into()
    } else {
        blake3::Hasher::new().set_input_offset(offset).update(data).finalize_non_root()
    }
}

/// The state of both digests between two pieces. It is stored in checkpoints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Digests {
    chain: Hash,
    /// Of a full read: the subtrees not yet merged, largest first.
    subtrees: Vec<Hash>,
}

impl Digests {
    pub fn new(plan: &Plan) -> Self {
        let (subsections, slots) =
            plan.sample.as_ref().map_or((0, 0), |s| (s.subsections, s.slots_per_subsection));
        let mut header = blake3::Hasher::new_keyed(&plan.seed.0);
        header.update(TRANSCRIPT_CONTEXT);
        for number in [plan.geometry.sector_size.into(), plan.geometry.bytes, subsections, slots] {
            header.update(&number.to_le_bytes());
        }
        Self { chain: header.finalize().into(), subtrees: Vec::new() }
    }

    /// Takes the next piece of the plan.
    pub fn push(&mut self, plan: &Plan, sectors: &Range<u64>, hash: Hash) {
        if plan.sample.is_some() {
            self.chain = self.link(plan, sectors, &hash);
            return;
        }
        // Merging waits for the next piece, because the last merge is the root and differs.
        let earlier_pieces = plan.geometry.byte_range(sectors).start / PIECE;
        while let [.., left, right] = self.subtrees[..]
            && self.subtrees.len() > earlier_pieces.count_ones() as usize
        {
            self.subtrees.truncate(self.subtrees.len() - 2);
            self.subtrees.push(merge_subtrees_non_root(&left, &right, Mode::Hash));
        }
        self.subtrees.push(hash);
    }

    /// After the last piece: the disk's BLAKE3 if the read was full, and the transcript.
    pub fn finish(&self, plan: &Plan) -> (Option<String>, String) {
        let whole: Hash = match self.subtrees[..] {
            [] => return (None, hex::encode(self.chain)),
            [only] => only,
            [first, ref middle @ .., last] => {
                let right = middle
                    .iter()
                    .rfold(last, |right, left| merge_subtrees_non_root(left, &right, Mode::Hash));
                merge_subtrees_root(&first, &right, Mode::Hash).into()
            }
        };
        (
            Some(hex::encode(whole)),
            hex::encode(self.link(plan, &(0..plan.geometry.sectors()), &whole)),
        )
    }

    fn link(&self, plan: &Plan, sectors: &Range<u64>, hash: &Hash) -> Hash {
        let mut link = blake3::Hasher::new_keyed(&plan.seed.0);
        link.update(&self.chain).update(&sectors.start.to_le_bytes());
        link.update(&(sectors.end - sectors.start).to_le_bytes()).update(hash);
        link.finalize().into()
    }
}

/// The BLAKE3 (of a full plan) and the transcript that a disk holding only `fill` must give.
/// A sample takes moments, since its pieces repeat; a full plan hashes the disk's size.
pub fn digests_of_fill(plan: &Plan, fill: &Fill) -> (Option<String>, String) {
    let tile = fill.tile();
    let mut digests = Digests::new(plan);
    let known = parking_lot::Mutex::new(HashMap::new());
    let hash = |buffer: &mut [u8], sectors: Range<u64>| {
        let bytes = plan.geometry.byte_range(&sectors);
        let data = &mut buffer[..(bytes.end - bytes.start) as usize];
        let key = (tile.phase(bytes.start), data.len());
        let mut compute = || {
            tile.write(data, bytes.start);
            hash_piece(plan, bytes.start, data)
        };
        (
            sectors,
            if plan.sample.is_some() {
                *known.lock().entry(key).or_insert_with(compute)
            } else {
                compute()
            },
        )
    };
    pipeline::run(plan, plan.pieces(), hash, |(sectors, hash)| {
        digests.push(plan, &sectors, hash);
        true
    });
    digests.finish(plan)
}
