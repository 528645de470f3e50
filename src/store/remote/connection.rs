//! One connection to an NBD server. One thread sends and another receives, so no caller ever
//! blocks on the socket, and each can give up without putting the stream out of step.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::Builder;
use std::time::Duration;

use parking_lot::Mutex;

use super::pending::{Notice, Pending, Rejection, Request};
use super::stream::{Incoming, Outgoing, Socket, Stream, violation};
use crate::wire::nbd::reply::{Code, Descriptor, Payload, ReplyHeader, chunk};
use crate::wire::nbd::request::{Chore, Command};

/// Data reaches its caller in pieces that the processor's cache still holds.
const PIECE_BYTES: u64 = 256 << 10;
/// Room for the 2^20 extents that the protocol lets a server send at once.
const MAX_PAYLOAD_BYTES: u32 = 4 + (8 << 20);
const MAX_SPARE_BUFFERS: usize = 32;
/// A chunk for each 64 bytes of the longest request. More would only take our memory.
const MAX_CHUNKS: usize = 1 << 14;
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(250);

static ZEROS: [u8; PIECE_BYTES as usize] = [0; PIECE_BYTES as usize];

/// Buffers to use again, since fresh memory costs a page fault for each 4 KiB.
#[derive(Default)]
pub struct Buffers(Mutex<Vec<Vec<u8>>>);

impl Buffers {
    /// Its contents are arbitrary.
    fn take(&self, length: usize) -> Vec<u8> {
        let spare = (length == PIECE_BYTES as usize).then(|| self.0.lock().pop()).flatten();
        spare.unwrap_or_else(|| vec![0; length])
    }

    pub fn give_back(&self, buffer: Vec<u8>) {
        let mut spare = self.0.lock();
        if buffer.len() == PIECE_BYTES as usize && spare.len() < MAX_SPARE_BUFFERS {
            spare.push(buffer);
        }
    }
}

/// What all the connections to one export share.
#[derive(Default)]
pub struct Shared {
    pub pending: Pending,
    pub buffers: Buffers,
}

/// A request as it goes on the wire.
pub struct Message {
    pub bytes: Vec<u8>,
    /// How many zeros follow the bytes. An erase sends little else, and this spares it a copy.
    pub zeros: usize,
}

enum Outbound {
    Message(Message),
    Goodbye,
}

/// Dropping it says goodbye.
pub struct Connection {
    shared: Arc<Shared>,
    socket: Socket,
    outbox: Sender<Outbound>,
    /// Disconnects when the sending thread ends.
    sending: Mutex<Receiver<()>>,
}

impl Connection {
    /// `allocation` is what the server calls `base:allocation`.
    pub fn start(
        stream: Stream,
        allocation: Option<u32>,
        shared: &Arc<Shared>,
    ) -> io::Result<Self> {
        let Stream { incoming, outgoing } = stream;
        let (socket, (outbox, queue)) = (outgoing.socket.clone(), mpsc::channel());
        socket.set_timeout(None)?;
        let (for_sender, (is_sending, sending)) = (shared.clone(), mpsc::channel());
        Builder::new().name("nbd-send".into()).spawn(move || {
            send_all(outgoing, &queue, &for_sender);
            drop(is_sending);
        })?;
        let connection = Self { shared: shared.clone(), socket, outbox, sending: sending.into() };
        let replies =
            Replies { incoming, allocation, shared: shared.clone(), begun: HashMap::new() };
        Builder::new().name("nbd-receive".into()).spawn(move || replies.receive_all())?;
        Ok(connection)
    }

    /// Queues a request. If it cannot be sent, the export is lost.
    pub fn send(&self, message: Message) {
        let _ = self.outbox.send(Outbound::Message(message));
    }

    /// Leaves once what is queued has gone out.
    pub fn say_goodbye(&self) {
        let _ = self.outbox.send(Outbound::Goodbye);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.say_goodbye();
        // A server that owes replies may not be reading either.
        if self.shared.pending.is_empty() {
            let _ = self.sending.get_mut().recv_timeout(GOODBYE_TIMEOUT);
        }
        self.socket.hang_up();
    }
}

fn send_all(mut outgoing: Outgoing, queue: &Receiver<Outbound>, shared: &Shared) {
    while let Ok(Outbound::Message(message)) = queue.recv() {
        let zeros = (0..message.zeros).step_by(ZEROS.len());
        let zeros = zeros.map(|sent| &ZEROS[..ZEROS.len().min(message.zeros - sent)]);
        let mut parts = std::iter::once(&message.bytes[..]).chain(zeros);
        if let Err(error) = parts.try_for_each(|part| outgoing.send(part)) {
            shared.pending.lose(why_lost(&error));
            return outgoing.socket.hang_up();
        }
    }
    let mut goodbye = Vec::new();
    Command::Disconnect.encode(&mut goodbye, 0, &(0..0));
    let _ = outgoing.send(&goodbye);
    outgoing.close();
}

fn why_lost(error: &io::Error) -> String {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match error.kind() {
        BrokenPipe | ConnectionReset | UnexpectedEof => "the server closed it".into(),
        _ => error.to_string(),
    }
}

/// What has arrived of one reply.
#[derive(Default)]
struct Begun {
    covered: Vec<Range<u64>>,
    covered_bytes: u64,
    extents: Vec<Descriptor>,
    rejection: Option<Rejection>,
}

impl Begun {
    fn cover(&mut self, request: &Request, range: &Range<u64>) -> io::Result<()> {
        let asked = &request.range;
        let inside = asked.start <= range.start && range.end <= asked.end && !range.is_empty();
        if !inside || !matches!(request.command, Command::Read { .. }) {
            return Err(violation("it sent data that was not asked for"));
        }
        if self.covered.len() == MAX_CHUNKS {
            return Err(violation("it cut a reply into too many chunks"));
        }
        self.covered.push(range.clone());
        self.covered_bytes += range.end - range.start;
        if self.covered_bytes > asked.end - asked.start {
            return Err(violation("it sent the same data twice"));
        }
        Ok(())
    }

    /// A success that leaves part of the buffer as it was would be evidence of nothing.
    fn check_whole(&mut self, request: &Request) -> io::Result<()> {
        self.covered.sort_unstable_by_key(|range| range.start);
        let follow = |at: u64, next: &Range<u64>| (next.start == at).then_some(next.end);
        let whole = match request.command {
            Command::Read { .. } => {
                self.covered.iter().try_fold(request.range.start, follow) == Some(request.range.end)
            }
            Command::Chore(Chore::BlockStatus { .. }) => !self.extents.is_empty(),
            _ => true,
        };
        if whole { Ok(()) } else { Err(violation("a reply leaves out part of what was asked for")) }
    }
}

struct Replies {
    incoming: Incoming,
    allocation: Option<u32>,
    shared: Arc<Shared>,
    /// By cookie.
    begun: HashMap<u64, Begun>,
}

impl Replies {
    fn receive_all(mut self) {
        loop {
            if let Err(error) = self.receive() {
                return self.shared.pending.lose(why_lost(&error));
            }
        }
    }

    /// Takes one "Simple reply message" or "Structured reply chunk message" (NBD's doc/proto.md).
    fn receive(&mut self) -> io::Result<()> {
        let header = ReplyHeader::parse(&self.incoming.array()?);
        let header = header.ok_or_else(|| violation("a reply has no magic number"))?;
        let (ReplyHeader::Simple { cookie, .. } | ReplyHeader::Chunk { cookie, .. }) = header;
        let request = self.shared.pending.find(cookie)?;
        let mut reply = self.begun.remove(&cookie).unwrap_or_default();
        match header {
            ReplyHeader::Simple { error: Some(code), .. } => {
                reply.rejection = Some(Rejection { failure: code.because(""), offset: None });
            }
            ReplyHeader::Simple { .. } if matches!(request.command, Command::Read { .. }) => {
                self.receive_data(&request, request.range.clone(), &mut reply)?;
            }
            ReplyHeader::Simple { .. } => {}
            ReplyHeader::Chunk { kind, last, .. } => {
                self.receive_chunk(&request, kind, &mut reply)?;
                if !last {
                    self.begun.insert(cookie, reply);
                    return Ok(());
                }
            }
        }
        match &reply.rejection {
            None => reply.check_whole(&request)?,
            Some(rejection) if rejection.failure.code == Code::ShuttingDown => {
                self.shared.pending.lose("the server is shutting down".into());
            }
            Some(_) => {}
        }
        self.shared.pending.finish(cookie, reply.rejection.map_or(Ok(reply.extents), Err));
        Ok(())
    }

    fn receive_chunk(&mut self, request: &Request, kind: u16, reply: &mut Begun) -> io::Result<()> {
        let malformed = || violation("a chunk of a reply is malformed");
        let length = u32::from_be_bytes(self.incoming.array()?);
        if kind == chunk::OFFSET_DATA {
            let length = length.checked_sub(8).ok_or_else(malformed)?;
            let start = u64::from_be_bytes(self.incoming.array()?);
            let end = start.checked_add(length.into()).ok_or_else(malformed)?;
            return self.receive_data(request, start..end, reply);
        }
        let payload = Payload::parse(kind, &self.incoming.payload(length, MAX_PAYLOAD_BYTES)?);
        match payload.ok_or_else(malformed)? {
            Payload::None => {}
            Payload::Hole(range) => {
                reply.cover(request, &range)?;
                let _ = request.caller.send(Notice::Zeros(range));
            }
            Payload::Status { context, extents } if Some(context) == self.allocation => {
                reply.extents = extents;
            }
            Payload::Status { .. } => return Err(malformed()),
            Payload::Error { failure, offset } => {
                let offset = offset.filter(|offset| request.range.contains(offset));
                reply.rejection.get_or_insert(Rejection { failure, offset });
            }
        }
        Ok(())
    }

    fn receive_data(
        &mut self,
        request: &Request,
        range: Range<u64>,
        reply: &mut Begun,
    ) -> io::Result<()> {
        reply.cover(request, &range)?;
        for offset in range.clone().step_by(PIECE_BYTES as usize) {
            let mut bytes = self.shared.buffers.take(PIECE_BYTES.min(range.end - offset) as usize);
            self.incoming.read_exact(&mut bytes)?;
            let _ = request.caller.send(Notice::Data { offset, bytes });
        }
        Ok(())
    }
}
