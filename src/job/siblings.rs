//! Disks that one command erases together. Each has a job of its own, and the jobs meet twice:
//! before the first change, so that all are confirmed, and before the command, which is sent once.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Observer;
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::drive::CommandRecord;
use crate::sanitize::{Attempt, EraseEnd, Offer, Watcher};
use crate::store::MediumId;

/// How long a job waits for its siblings' jobs to be started and to pass their own preflight.
const PATIENCE: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(250);

/// By method and members.
type Key = (String, BTreeSet<MediumId>);
static OPEN_MEETINGS: Mutex<BTreeMap<Key, Weak<Meeting>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Meeting {
    state: Mutex<Attendance>,
    changed: Condvar,
}

#[derive(Default)]
struct Attendance {
    joined: BTreeSet<MediumId>,
    /// Jobs that are waiting for the next command.
    ready: usize,
    someone_left: bool,
    /// Each erasing command so far: what was sent, and how it ended.
    sent: Vec<(Vec<CommandRecord>, EraseEnd)>,
}

/// One job's place among its siblings. Dropping it calls off any command not yet sent.
pub(super) struct Siblings {
    meeting: Arc<Meeting>,
    members: usize,
}

impl Siblings {
    /// Waits until every disk that `offer` reaches has a confirmed job with the same method.
    /// `None` if it reaches no other disk.
    pub fn join(
        own: Option<MediumId>,
        offer: &Offer,
        observer: &dyn Observer,
    ) -> Result<Option<Self>> {
        if offer.reaches.iter().all(|other| Some(*other) == own) {
            return Ok(None);
        }
        let own = own.ok_or_else(not_all_confirmed)?;
        let members: BTreeSet<_> = offer.reaches.iter().copied().chain([own]).collect();
        let (count, key) = (members.len(), (offer.method.to_string(), members));
        let meeting = {
            let mut open = OPEN_MEETINGS.lock();
            let waiting = open.remove(&key).and_then(|meeting| meeting.upgrade());
            let meeting = waiting.filter(|it| !it.state.lock().someone_left).unwrap_or_default();
            let mut state = meeting.state.lock();
            state.joined.insert(own);
            if state.joined.len() < count {
                open.insert(key, Arc::downgrade(&meeting));
            }
            drop(state);
            meeting
        };
        let siblings = Self { meeting, members: count };
        siblings.await_all(observer).map(|()| Some(siblings))
    }

    fn await_all(&self, observer: &dyn Observer) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let mut state = self.meeting.state.lock();
        self.meeting.changed.notify_all();
        while state.joined.len() < self.members {
            if state.someone_left || observer.cancelled() || Instant::now() > deadline {
                state.someone_left = true;
                break;
            }
            self.meeting.changed.wait_for(&mut state, TICK);
        }
        if state.someone_left { Err(not_all_confirmed()) } else { Ok(()) }
    }

    /// Waits until every sibling has planted its witnesses. The last to be ready sends the command.
    pub fn erase(&self, attempt: &mut dyn Attempt, watcher: &dyn Watcher) -> EraseEnd {
        let mut state = self.meeting.state.lock();
        let (round, started) = (state.sent.len(), Instant::now());
        state.ready += 1;
        if state.ready == self.members {
            drop(state);
            return self.send(attempt, watcher);
        }
        loop {
            if let Some((commands, end)) = state.sent.get(round) {
                attempt.erased_by_sibling(commands, end);
                return copy(end);
            }
            if state.someone_left {
                // So that a sibling that is ready later does not send the command after all.
                state.ready -= 1;
                let cause = "the run of a disk that the same command erases ended early";
                return EraseEnd::Rejected(IoFault::Stopped.error(cause));
            }
            self.meeting.changed.wait_for(&mut state, TICK);
            watcher.waiting(started.elapsed());
        }
    }

    fn send(&self, attempt: &mut dyn Attempt, watcher: &dyn Watcher) -> EraseEnd {
        let earlier = attempt.commands().len();
        let end = attempt.erase(watcher);
        let mut state = self.meeting.state.lock();
        state.sent.push((attempt.commands().split_off(earlier), copy(&end)));
        state.ready = 0;
        self.meeting.changed.notify_all();
        end
    }
}

impl Drop for Siblings {
    fn drop(&mut self) {
        self.meeting.state.lock().someone_left = true;
        self.meeting.changed.notify_all();
    }
}

fn copy(end: &EraseEnd) -> EraseEnd {
    let copy = |error: &io::Error| IoFault::of(error).error(error.to_string());
    match end {
        EraseEnd::Done => EraseEnd::Done,
        EraseEnd::Rejected(error) => EraseEnd::Rejected(copy(error)),
        EraseEnd::Broken(error) => EraseEnd::Broken(copy(error)),
    }
}

fn not_all_confirmed() -> Error {
    Error::refused(
        "this erase also destroys other disks, and not all of them were confirmed for it",
        "name and confirm them all in one command, with one method; or use --method overwrite",
    )
    .because(Obstacle::Siblings)
}
