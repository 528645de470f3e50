//! The requests that a server has yet to answer, and how long their callers wait.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::stream::violation;
use crate::base::IoFault;
use crate::wire::nbd::reply::{Descriptor, Failure};
use crate::wire::nbd::request::{Chore, Command};

/// Long enough for a server to flush a large cache or to retry a bad sector.
const REPLY_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a caller still waits for the server after a stop.
const STOP_GRACE: Duration = Duration::from_secs(2);
/// How long each of the calls waits that the run then makes on its way out.
const LATE_GRACE: Duration = Duration::from_secs(1);
/// A stop also covers calls that begin this soon after it. The run may have been about to make one.
const STOP_LASTS: Duration = Duration::from_secs(10);

/// A request that the server turned down.
#[derive(Debug)]
pub struct Rejection {
    pub failure: Failure,
    /// Where it went wrong, if the server said.
    pub offset: Option<u64>,
}

/// What a caller learns about one of its requests.
pub enum Notice {
    Data { offset: u64, bytes: Vec<u8> },
    Zeros(Range<u64>),
    Done(Result<Vec<Descriptor>, Rejection>),
}

#[derive(Clone)]
pub struct Request {
    pub command: Command,
    pub range: Range<u64>,
    pub caller: Sender<Notice>,
}

#[derive(Default)]
pub struct Pending(Mutex<State>);

#[derive(Default)]
struct State {
    /// By cookie.
    requests: HashMap<u64, Request>,
    /// Those of them whose caller gave up.
    abandoned: Vec<u64>,
    next_cookie: u64,
    /// Why the export can no longer be used.
    lost: Option<String>,
    stopped: Option<Instant>,
    flush_failure: Option<String>,
}

impl State {
    fn check(&self) -> io::Result<()> {
        self.lost.as_ref().map_or(Ok(()), |why| {
            Err(IoFault::Lost.error(format!("the NBD connection was lost: {why}")))
        })
    }
}

impl Pending {
    /// Gives the request's cookie.
    pub fn add(&self, request: Request) -> io::Result<u64> {
        let mut state = self.0.lock();
        state.check()?;
        state.next_cookie += 1;
        let cookie = state.next_cookie;
        state.requests.insert(cookie, request);
        Ok(cookie)
    }

    pub fn find(&self, cookie: u64) -> io::Result<Request> {
        let request = self.0.lock().requests.get(&cookie).cloned();
        request.ok_or_else(|| violation("a reply answers no request"))
    }

    pub fn finish(&self, cookie: u64, outcome: Result<Vec<Descriptor>, Rejection>) {
        let mut state = self.0.lock();
        state.abandoned.retain(|other| *other != cookie);
        let Some(request) = state.requests.remove(&cookie) else { return };
        // Noted here, because the caller may have given up.
        if let (Command::Chore(Chore::Flush), Err(rejection)) = (request.command, &outcome) {
            state.flush_failure.get_or_insert(rejection.failure.code.name().into());
        }
        drop(state);
        let _ = request.caller.send(Notice::Done(outcome));
    }

    /// The replies to whichever of `cookies` are unanswered will be thrown away.
    pub fn abandon(&self, cookies: &[u64]) {
        let state = &mut *self.0.lock();
        state.abandoned.extend(cookies.iter().filter(|cookie| state.requests.contains_key(cookie)));
    }

    pub fn has_abandoned(&self) -> bool {
        !self.0.lock().abandoned.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().requests.is_empty()
    }

    /// The first reason stands.
    pub fn lose(&self, why: String) {
        self.0.lock().lost.get_or_insert(why);
    }

    /// Fails once the export is lost.
    pub fn check(&self) -> io::Result<()> {
        self.0.lock().check()
    }

    /// Fails once any flush has failed.
    pub fn check_flushes(&self) -> io::Result<()> {
        self.0.lock().flush_failure.as_ref().map_or(Ok(()), |code| {
            Err(io::Error::other(format!(
                "an earlier flush failed: the NBD server answered {code}"
            )))
        })
    }

    pub fn stop_waiting(&self) {
        self.0.lock().stopped = Some(Instant::now());
    }

    /// Fails if a call that `began` then, and has `heard` nothing since, should wait no longer.
    pub fn check_patience(&self, began: Instant, heard: Instant) -> io::Result<()> {
        let mut state = self.0.lock();
        if heard.elapsed() > REPLY_TIMEOUT {
            state.lost.get_or_insert("the server stopped answering".into());
        }
        state.check()?;
        let Some(stopped) = state.stopped else { return Ok(()) };
        let stop =
            || Err(IoFault::Stopped.error("it was stopped while waiting for the NBD server"));
        // The grace is given once, however many more calls the run makes on its way out.
        if !state.abandoned.is_empty() {
            return stop();
        }
        let deadline = (stopped + STOP_GRACE).max(began + LATE_GRACE);
        if began < stopped + STOP_LASTS && Instant::now() > deadline { stop() } else { Ok(()) }
    }
}
