//! Disks that one command erases together. Each has a job of its own, and the jobs meet twice:
//! before the first change, so that all are confirmed, and before the command, which is sent once.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Observer;
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::sanitize::{EraseEnd, Offer, Sent, Watcher};
use crate::store::MediumId;

/// How long a job waits for its siblings' jobs to be started and to pass their own preflight.
const PATIENCE: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(250);

/// By command and members.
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
    /// Each erasing command so far.
    sent: Vec<Sent>,
}

pub(super) enum Turn {
    /// This job sends the command, and then calls [`Siblings::tell`].
    Own,
    /// A sibling's job has sent it.
    Taken(Sent),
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
        Self::join_for(&offer.method.to_string(), own, &offer.reaches, observer)
    }

    /// The same for any `command` that `reaches` these disks.
    pub fn join_for(
        command: &str,
        own: Option<MediumId>,
        reaches: &[MediumId],
        observer: &dyn Observer,
    ) -> Result<Option<Self>> {
        if reaches.iter().all(|other| Some(*other) == own) {
            return Ok(None);
        }
        let own = own.ok_or_else(not_all_confirmed)?;
        let members: BTreeSet<_> = reaches.iter().copied().chain([own]).collect();
        let (count, key) = (members.len(), (command.to_owned(), members));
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
    /// Until then a job can be stopped; from then on it calls `announce`, and then `watcher`.
    pub fn await_turn(
        &self,
        observer: &dyn Observer,
        announce: &dyn Fn() -> io::Result<()>,
        watcher: &dyn Watcher,
    ) -> io::Result<Turn> {
        let mut state = self.meeting.state.lock();
        let round = state.sent.len();
        if state.ready + 1 == self.members {
            announce()?;
            state.ready += 1;
            self.meeting.changed.notify_all();
            return Ok(Turn::Own);
        }
        state.ready += 1;
        while state.ready < self.members && state.sent.len() == round {
            if state.someone_left || observer.cancelled() {
                // So that a sibling that is ready later does not send the command after all.
                state.ready -= 1;
                let cause = "the run of a disk that the same command erases ended early";
                return Err(IoFault::Stopped.error(cause));
            }
            self.meeting.changed.wait_for(&mut state, TICK);
        }
        // It is too late for a stop.
        let (_, started) = (announce(), Instant::now());
        loop {
            if let Some(sent) = state.sent.get(round) {
                return Ok(Turn::Taken(copy(sent)));
            }
            if state.someone_left {
                return Err(IoFault::Lost.error("the run that sent the command has crashed"));
            }
            if self.meeting.changed.wait_for(&mut state, TICK).timed_out() {
                watcher.waiting(started.elapsed());
            }
        }
    }

    pub fn tell(&self, sent: &Sent) {
        let mut state = self.meeting.state.lock();
        state.sent.push(copy(sent));
        state.ready = 0;
        self.meeting.changed.notify_all();
    }
}

impl Drop for Siblings {
    fn drop(&mut self) {
        self.meeting.state.lock().someone_left = true;
        self.meeting.changed.notify_all();
    }
}

fn copy(sent: &Sent) -> Sent {
    let copy = |error: &io::Error| IoFault::of(error).error(error.to_string());
    let end = match &sent.end {
        EraseEnd::Done => EraseEnd::Done,
        EraseEnd::Unsent(error) => EraseEnd::Unsent(copy(error)),
        EraseEnd::Rejected(error) => EraseEnd::Rejected(copy(error)),
        EraseEnd::Broken(error) => EraseEnd::Broken(copy(error)),
    };
    Sent { end, commands: sent.commands.clone() }
}

fn not_all_confirmed() -> Error {
    Error::refused(
        "this erase also destroys other disks, and not all of them were confirmed for it",
        "name and confirm them all in one command, with one method; or use --method overwrite",
    )
    .because(Obstacle::Siblings)
}
