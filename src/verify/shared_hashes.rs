//! Disks of one fill have the same BLAKE3 subtree at the same offset, so a batch computes each
//! once. A disk may use one only for a piece that it has read, and found to hold that fill.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

use super::Fill;
use super::digest::Hash;
use super::plan::PIECE;

/// A disk can lag this many pieces behind the first, 128 GiB, and still share its work.
const SLOTS: usize = 1 << 17;

static BY_FILL: Mutex<BTreeMap<Fill, Weak<SharedHashes>>> = Mutex::new(BTreeMap::new());

/// An offset, and the hash of the piece there.
type Slot = Mutex<Option<(u64, Hash)>>;

/// Takes memory only once a second disk has come.
#[derive(Default)]
pub(super) struct SharedHashes(OnceLock<Vec<Slot>>);

impl SharedHashes {
    pub fn of(fill: &Fill) -> Arc<Self> {
        let mut by_fill = BY_FILL.lock();
        by_fill.retain(|_, hashes| hashes.strong_count() > 0);
        if let Some(hashes) = by_fill.get(fill).and_then(Weak::upgrade) {
            hashes.0.get_or_init(|| std::iter::repeat_with(Slot::default).take(SLOTS).collect());
            return hashes;
        }
        let hashes = Arc::default();
        by_fill.insert(fill.clone(), Arc::downgrade(&hashes));
        hashes
    }

    /// The hash of the whole piece at `offset`. A disk that wants it meanwhile waits for it.
    pub fn get(&self, offset: u64, compute: impl FnOnce() -> Hash) -> Hash {
        let Some(slots) = self.0.get() else { return compute() };
        let mut slot = slots[(offset / PIECE) as usize % SLOTS].lock();
        match *slot {
            Some((at, hash)) if at == offset => hash,
            _ => slot.insert((offset, compute())).1,
        }
    }
}
