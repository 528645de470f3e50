//! One caller's requests: spread over the connections, several at a time, and waited for.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use super::connection::{Connection, Message, Shared};
use super::pending::{Notice, Rejection, Request};
use crate::base::IoFault;
use crate::base::text::printable;
use crate::store::blocks::is_zeros;
use crate::wire::nbd::reply::{Code, Descriptor};
use crate::wire::nbd::request::{Chore, Command};

/// Requests that one call has in flight.
const WINDOW: usize = 16;
/// How often a waiting caller looks whether it should give up.
pub const TICK: Duration = Duration::from_millis(50);

/// Which connection takes a request.
#[derive(Clone, Copy)]
pub enum Route {
    Any,
    Only(usize),
}

pub enum Operation<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
    Chore(Chore),
}

/// What a server that could be reached made of a call: its extents, if any were asked for.
pub type Answer = Result<Vec<Descriptor>, Rejection>;

impl From<Rejection> for io::Error {
    fn from(Rejection { failure, offset }: Rejection) -> Self {
        let fault = match failure.code {
            Code::NotPermitted => IoFault::Shut,
            // Servers send EINVAL for every error that the protocol lacks, ENODATA among them.
            Code::Io | Code::Invalid => IoFault::Media { at: offset },
            Code::NoMemory => IoFault::Transport,
            Code::NoSpace => IoFault::NoRoom,
            Code::Overflow | Code::NotSupported => IoFault::Unsupported,
            Code::ShuttingDown => IoFault::Lost,
        };
        let answered = format!("the NBD server answered {}", failure.code.name());
        match &*failure.why {
            "" => fault.error(answered),
            why => fault.error(format!("{answered} ({})", printable(why))),
        }
    }
}

/// The connections to one export. Losing one loses all, since its writes may yet land.
#[derive(Default)]
pub struct Connections {
    pub shared: Arc<Shared>,
    /// Never empty once calls are made.
    pub all: Vec<Connection>,
    /// The server can answer a read in one chunk. Otherwise qemu-nbd fills in holes from its map
    /// without reading them, and hangs up on a bad sector.
    pub whole_reads: bool,
    turn: AtomicUsize,
}

impl Connections {
    /// Makes a request for each of `parts`, which cut up a buffer that starts at `offset`. Unless
    /// it fails, none is in flight afterwards.
    pub fn exchange(
        &self,
        operation: &mut Operation,
        offset: u64,
        parts: impl Iterator<Item = Range<u64>>,
        route: Route,
    ) -> io::Result<Answer> {
        let mut cookies = Vec::new();
        let answer = self.outwait_abandoned().and_then(|()| {
            let answer = self.run(operation, offset, parts, route, &mut cookies);
            answer.inspect_err(|_| self.shared.pending.abandon(&cookies))
        });
        // A server that is shutting down waits for its clients to leave.
        self.shared
            .pending
            .check()
            .inspect_err(|_| self.all.iter().for_each(Connection::say_goodbye))?;
        answer
    }

    /// A write that was given up on could otherwise land on top of a later one.
    fn outwait_abandoned(&self) -> io::Result<()> {
        let began = Instant::now();
        while self.shared.pending.has_abandoned() {
            std::thread::sleep(TICK);
            self.shared.pending.check_patience(began, began)?;
        }
        Ok(())
    }

    fn run(
        &self,
        operation: &mut Operation,
        start: u64,
        mut parts: impl Iterator<Item = Range<u64>>,
        route: Route,
        cookies: &mut Vec<u64>,
    ) -> io::Result<Answer> {
        let (caller, notices) = mpsc::channel();
        let began = Instant::now();
        let (mut answer, mut in_flight, mut heard) = (Ok(Vec::new()), 0, began);
        loop {
            while in_flight < WINDOW
                && answer.is_ok()
                && let Some(part) = parts.next()
            {
                cookies.push(self.send(operation, start, part, route, &caller)?);
                in_flight += 1;
            }
            if in_flight == 0 {
                return Ok(answer);
            }
            // Also while answers come: a server may drip them.
            if began.elapsed() >= TICK {
                self.shared.pending.check_patience(began, heard)?;
            }
            let Ok(notice) = notices.recv_timeout(TICK) else { continue };
            heard = Instant::now();
            match (notice, &mut *operation) {
                (Notice::Data { offset, bytes }, Operation::Read(buffer)) => {
                    buffer[(offset - start) as usize..][..bytes.len()].copy_from_slice(&bytes);
                    self.shared.buffers.give_back(bytes);
                }
                (Notice::Zeros(range), Operation::Read(buffer)) => {
                    buffer[within(&range, start)].fill(0);
                }
                (Notice::Done(outcome), _) => {
                    in_flight -= 1;
                    answer = combined(answer, outcome);
                }
                // The connection hands over data only for a read.
                _ => {}
            }
        }
    }

    /// Gives the request's cookie.
    fn send(
        &self,
        operation: &Operation,
        start: u64,
        range: Range<u64>,
        route: Route,
        caller: &Sender<Notice>,
    ) -> io::Result<u64> {
        let (command, payload) = match operation {
            Operation::Read(_) => (Command::Read { chunked: !self.whole_reads }, &[][..]),
            Operation::Write(data) => (Command::Write { fua: false }, &data[within(&range, start)]),
            Operation::Chore(chore) => (Command::Chore(*chore), &[][..]),
        };
        let request = Request { command, range: range.clone(), caller: caller.clone() };
        let cookie = self.shared.pending.add(request)?;
        let mut message = Message { bytes: Vec::new(), zeros: 0 };
        command.encode(&mut message.bytes, cookie, &range);
        if is_zeros(payload) {
            message.zeros = payload.len();
        } else {
            message.bytes.extend_from_slice(payload);
        }
        let index = match route {
            Route::Any => self.turn.fetch_add(1, Relaxed) % self.all.len(),
            Route::Only(index) => index,
        };
        self.all[index].send(message);
        Ok(cookie)
    }
}

fn within(range: &Range<u64>, start: u64) -> Range<usize> {
    (range.start - start) as usize..(range.end - start) as usize
}

/// Of two rejections the one at the lower offset stands, and one without an offset is the lowest.
fn combined(earlier: Answer, later: Answer) -> Answer {
    match (earlier, later) {
        (Err(first), Err(second)) => Err(std::cmp::min_by_key(first, second, |it| it.offset)),
        (earlier, later) => earlier.and(later),
    }
}
