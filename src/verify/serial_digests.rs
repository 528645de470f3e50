//! MD5, SHA-1 and SHA-256. Unlike BLAKE3, each must see the disk in order. So they are computed
//! side by side, and together take as long as the slowest.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZero;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};

use md5::Md5;
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::digest::common::hazmat::SerializableState;
use sha2::{Digest as _, Sha256};

use super::plan::PIECE;
use super::{Digest, DigestList, Fill, Sums};

/// The pieces that may wait for a thread, so that it does not run dry.
const BACKLOG: usize = 4;
/// Processors have instructions for the other two.
const SLOWEST_FIRST: [Digest; 3] = [Digest::Md5, Digest::Sha256, Digest::Sha1];

/// Digests in mid-stream, in hexadecimal.
type Stored = BTreeMap<Digest, Option<String>>;

#[derive(Clone, Debug)]
enum State {
    Md5(Md5),
    Sha1(Sha1),
    Sha256(Sha256),
}

impl State {
    fn new(digest: Digest) -> Self {
        match digest {
            Digest::Md5 => Self::Md5(Md5::new()),
            Digest::Sha1 => Self::Sha1(Sha1::new()),
            Digest::Sha256 => Self::Sha256(Sha256::new()),
        }
    }

    fn update(&mut self, data: &[u8]) {
        match self {
            Self::Md5(state) => state.update(data),
            Self::Sha1(state) => state.update(data),
            Self::Sha256(state) => state.update(data),
        }
    }

    fn finish(self) -> String {
        match self {
            Self::Md5(state) => hex::encode(state.finalize()),
            Self::Sha1(state) => hex::encode(state.finalize()),
            Self::Sha256(state) => hex::encode(state.finalize()),
        }
    }

    fn store(self) -> String {
        match self {
            Self::Md5(state) => hex::encode(state.serialize()),
            Self::Sha1(state) => hex::encode(state.serialize()),
            Self::Sha256(state) => hex::encode(state.serialize()),
        }
    }

    fn load(digest: Digest, text: &str) -> Option<Self> {
        fn load<S: SerializableState>(text: &str) -> Option<S> {
            S::deserialize(&hex::decode(text).ok()?[..].try_into().ok()?).ok()
        }
        match digest {
            Digest::Md5 => load(text).map(Self::Md5),
            Digest::Sha1 => load(text).map(Self::Sha1),
            Digest::Sha256 => load(text).map(Self::Sha256),
        }
    }
}

enum Order {
    Hash(Arc<Vec<u8>>),
    Tell(mpsc::Sender<State>),
}

/// Where one digest is computed.
#[derive(Debug)]
enum Lane {
    Here(State),
    /// The thread ends when this is dropped.
    Thread(SyncSender<Order>),
}

impl Lane {
    /// Stays here if there is no thread to be had.
    fn move_to_thread(&mut self) {
        let Self::Here(state) = self else { return };
        let (mut state, (sender, orders)) = (state.clone(), mpsc::sync_channel(BACKLOG));
        let work = move || {
            for order in orders {
                match order {
                    Order::Hash(data) => state.update(&data),
                    Order::Tell(asker) => drop(asker.send(state.clone())),
                }
            }
        };
        if std::thread::Builder::new().spawn(work).is_ok() {
            *self = Self::Thread(sender);
        }
    }

    /// Waits until all data so far is hashed. A thread that has died gives no digest.
    fn state(&self) -> Option<State> {
        match self {
            Self::Here(state) => Some(state.clone()),
            Self::Thread(thread) => {
                let (asker, answer) = mpsc::channel();
                thread.send(Order::Tell(asker)).ok()?;
                answer.recv().ok()
            }
        }
    }
}

/// It is stored in checkpoints.
#[derive(Debug, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct SerialDigests {
    lanes: BTreeMap<Digest, Lane>,
    has_begun: bool,
    /// The copies that the threads were given, oldest first, to be used again.
    copies: VecDeque<Arc<Vec<u8>>>,
}

impl SerialDigests {
    pub fn new(list: &DigestList) -> Self {
        Self::of(list.0.iter().map(|&digest| (digest, State::new(digest))))
    }

    fn of(states: impl IntoIterator<Item = (Digest, State)>) -> Self {
        let lanes = states.into_iter().map(|(digest, state)| (digest, Lane::Here(state)));
        Self { lanes: lanes.collect(), has_begun: false, copies: VecDeque::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub fn update(&mut self, data: &[u8]) {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.start_threads();
        }
        let mut copy = None;
        for lane in self.lanes.values_mut() {
            match lane {
                Lane::Here(state) => state.update(data),
                Lane::Thread(thread) => {
                    let copy = copy.get_or_insert_with(|| copy_into(&mut self.copies, data));
                    let _ = thread.send(Order::Hash(copy.clone()));
                }
            }
        }
    }

    /// One core is left to the reading. More threads would take time from the slowest digest.
    fn start_threads(&mut self) {
        let spare_cores = std::thread::available_parallelism().map_or(1, NonZero::get) - 1;
        let asked = SLOWEST_FIRST.into_iter().filter(|digest| self.lanes.contains_key(digest));
        for digest in Vec::from_iter(asked.take(spare_cores)) {
            self.lanes.entry(digest).and_modify(Lane::move_to_thread);
        }
    }

    fn states(&self) -> impl Iterator<Item = (Digest, State)> {
        self.lanes.iter().filter_map(|(&digest, lane)| Some((digest, lane.state()?)))
    }

    pub fn sums(&self) -> Sums {
        self.states().map(|(digest, state)| (digest, state.finish())).collect()
    }
}

/// Copies `data` into the oldest of `copies` if the threads are done with it, or into a new one.
fn copy_into(copies: &mut VecDeque<Arc<Vec<u8>>>, data: &[u8]) -> Arc<Vec<u8>> {
    let mut copy = copies.pop_front_if(|it| Arc::strong_count(it) == 1).unwrap_or_default();
    data.clone_into(Arc::make_mut(&mut copy));
    copies.push_back(copy.clone());
    copy
}

impl Clone for SerialDigests {
    fn clone(&self) -> Self {
        Self::of(self.states())
    }
}

impl From<SerialDigests> for Stored {
    fn from(digests: SerialDigests) -> Self {
        digests.states().map(|(digest, state)| (digest, Some(state.store()))).collect()
    }
}

impl TryFrom<Stored> for SerialDigests {
    type Error = String;

    fn try_from(stored: Stored) -> Result<Self, String> {
        let load = |(digest, text): (Digest, Option<String>)| {
            let state = State::load(digest, &text?).map(|state| (digest, state));
            Some(state.ok_or_else(|| format!("its {digest} state is damaged")))
        };
        stored.into_iter().filter_map(load).collect::<Result<Vec<_>, _>>().map(Self::of)
    }
}

/// What a disk of `bytes` that holds only `fill` must give.
pub fn sums_of_fill(list: &DigestList, bytes: u64, fill: &Fill) -> Sums {
    let (mut digests, tile) = (SerialDigests::new(list), fill.tile());
    let mut buffer = vec![0; bytes.min(PIECE) as usize];
    for offset in (0..bytes).step_by(PIECE as usize).take_while(|_| !list.0.is_empty()) {
        let data = &mut buffer[..PIECE.min(bytes - offset) as usize];
        tile.write(data, offset);
        digests.update(data);
    }
    digests.sums()
}
