//! The digest of a full read and the transcript of any read, both built from the digests of
//! pieces. `docs/development/transcript.md` specifies them.

use std::collections::HashMap;
use std::ops::Range;

use blake3::hazmat::{
    HasherExt, Mode, max_subtree_len, merge_subtrees_non_root, merge_subtrees_root,
};
use serde::{Deserialize, Serialize};

use super::plan::PIECE;
use super::serial_digests::SerialDigests;
use super::{DigestList, Fill, Plan, Sums};
use crate::store::Pipeline;

const TRANSCRIPT_CONTEXT: &[u8] = b"nullproof transcript 1";

pub type Hash = [u8; 32];

/// The hashes of one piece, each with the offset of its bytes.
pub type Hashes = Vec<(u64, Hash)>;

/// Hashes the piece at byte `offset`: alone for a sample, as subtrees of the disk for a full read.
/// That is one subtree, unless the sector size is no power of two.
pub fn hash_piece(plan: &Plan, mut offset: u64, mut data: &[u8]) -> Hashes {
    if plan.sample.is_some() || data.len() as u64 == plan.geometry.bytes {
        return vec![(offset, blake3::hash(data).into())];
    }
    let (mut hashes, is_last) = (Hashes::new(), offset + data.len() as u64 == plan.geometry.bytes);
    while !data.is_empty() {
        let whole = if is_last { data.len() } else { 1 << data.len().ilog2() };
        let subtree;
        (subtree, data) =
            data.split_at(max_subtree_len(offset).map_or(whole, |most| whole.min(most as usize)));
        hashes.push((
            offset,
            blake3::Hasher::new().set_input_offset(offset).update(subtree).finalize_non_root(),
        ));
        offset += subtree.len() as u64;
    }
    hashes
}

/// The state of the digests between two pieces. It is stored in checkpoints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Digests {
    chain: Hash,
    /// Of a full read: the subtrees not yet merged, largest first.
    subtrees: Vec<Hash>,
    #[serde(flatten)]
    serial: SerialDigests,
}

impl Digests {
    pub fn new(plan: &Plan, further: &DigestList) -> Self {
        let (subsections, slots) =
            plan.sample.as_ref().map_or((0, 0), |s| (s.subsections, s.slots_per_subsection));
        let mut header = blake3::Hasher::new_keyed(&plan.seed.0);
        header.update(TRANSCRIPT_CONTEXT);
        for number in [plan.geometry.sector_size.into(), plan.geometry.bytes, subsections, slots] {
            header.update(&number.to_le_bytes());
        }
        let none = DigestList::default();
        let serial = SerialDigests::new(if plan.sample.is_none() { further } else { &none });
        Self { chain: header.finalize().into(), subtrees: Vec::new(), serial }
    }

    /// Whether [`Self::push`] needs each piece's data.
    pub fn takes_data(&self) -> bool {
        !self.serial.is_empty()
    }

    /// Takes the next piece of the plan.
    pub fn push(&mut self, plan: &Plan, sectors: &Range<u64>, hashes: &Hashes, data: &[u8]) {
        self.serial.update(data);
        for (offset, hash) in hashes {
            if plan.sample.is_some() {
                self.chain = self.link(plan, sectors, hash);
                continue;
            }
            // Merging waits for the next subtree, because the last merge is the root and differs.
            while let [.., left, right] = self.subtrees[..]
                && self.subtrees.len() > offset.count_ones() as usize
            {
                self.subtrees.truncate(self.subtrees.len() - 2);
                self.subtrees.push(merge_subtrees_non_root(&left, &right, Mode::Hash));
            }
            self.subtrees.push(*hash);
        }
    }

    pub fn sums(&self) -> Sums {
        self.serial.sums()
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
    let mut digests = Digests::new(plan, &DigestList::default());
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
                Hashes::clone(known.lock().entry(key).or_insert_with(compute))
            } else {
                compute()
            },
        )
    };
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(32));
    let pipeline = Pipeline::new(
        workers.min((plan.geometry.bytes / PIECE) as usize),
        plan.geometry.bytes.min(PIECE) as usize,
    );
    pipeline.run(
        plan.pieces(),
        |_, sectors| sectors,
        hash,
        |_, (sectors, hashes)| {
            digests.push(plan, &sectors, &hashes, &[]);
            true
        },
    );
    digests.finish(plan)
}
