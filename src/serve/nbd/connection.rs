//! A connection's socket and buffers, and the threads at work on its requests.
//!
//! Replies gather until the connection has to wait for something, and every wait keeps them
//! moving. A burst of requests thus costs one read and few writes.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::JoinSet;

use super::budget::Loan;
use super::limits::{MAX_IN_FLIGHT, PIECE_BYTES};
use super::polling::Polling;
use crate::serve::export::Session;
use crate::wire::nbd::reply::MAX_DATA_HEADER_BYTES;
use crate::wire::nbd::request;

/// The most that is read ahead of need, and so the most that is ever moved within the inbox.
const READ_AHEAD_BYTES: usize = 128 << 10;
/// Replies are sent once there are this many bytes or messages, so that the client can work on
/// them while the server goes on.
const BATCH_BYTES: usize = 64 << 10;
const BATCH_MESSAGES: usize = 16;
/// A client that pipelines is read no more often than this. Taking each request as it arrives
/// would fight the client for the socket's locks, and answer in many small writes.
const GATHERING: Duration = Duration::from_micros(20);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}
pub type Stream = Box<dyn Socket>;

/// A buffer that lasts as long as the connection, of which `start..end` is in use.
struct Window {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Window {
    fn new(size: usize) -> Self {
        Self { bytes: vec![0; size], start: 0, end: 0 }
    }

    fn held(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    fn room(&self) -> usize {
        self.bytes.len() - self.end
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
        }
    }
}

/// Replies in a buffer of their own.
pub struct Parcel {
    bytes: Vec<u8>,
    sent: usize,
    _loans: Vec<Loan>,
}

impl Parcel {
    pub fn new(bytes: Vec<u8>, loans: Vec<Loan>) -> Self {
        Self { bytes, sent: 0, _loans: loans }
    }

    fn unsent(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }
}

pub struct Connection<'a> {
    stream: &'a mut Stream,
    session: Arc<Session>,
    inbox: Window,
    /// Goes out before `parcels`, so it may only grow while there are none.
    outbox: Window,
    batched: usize,
    parcels: VecDeque<Parcel>,
    /// TLS may still hold bytes that it accepted.
    unflushed: bool,
    working: JoinSet<Parcel>,
    polling: Polling,
    /// When bytes last arrived, and how many requests were answered on the spot since.
    received: Instant,
    answered: usize,
}

impl<'a> Connection<'a> {
    pub fn new(stream: &'a mut Stream, session: Arc<Session>, polling: Duration) -> Self {
        Self {
            stream,
            session,
            inbox: Window::new(PIECE_BYTES + request::HEADER_BYTES),
            outbox: Window::new(PIECE_BYTES + MAX_DATA_HEADER_BYTES),
            batched: 0,
            parcels: VecDeque::new(),
            unflushed: false,
            working: JoinSet::new(),
            polling: Polling::new(polling),
            received: Instant::now(),
            answered: 0,
        }
    }

    /// The client's next `count` bytes, at most a piece. They stay until they are consumed.
    pub async fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        let mut waiting_since = None;
        poll_fn(|cx| {
            while self.inbox.held().len() < count {
                while self.poll_replies(cx)?.is_ready() {}
                if self.answered >= 2 && self.received.elapsed() < GATHERING.min(self.polling.limit)
                {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                if self.poll_receive(cx, count)?.is_pending() {
                    self.linger(cx, *waiting_since.get_or_insert_with(Instant::now));
                    return Poll::Pending;
                }
            }
            Poll::Ready(io::Result::Ok(()))
        })
        .await?;
        if let Some(since) = waiting_since {
            self.polling.ended(since.elapsed());
        }
        Ok(&self.inbox.held()[..count])
    }

    /// Looks again instead of sleeping if the client is likely to answer sooner than a sleeping
    /// thread could wake. Any other work goes first.
    fn linger(&self, cx: &Context, since: Instant) {
        if self.working.is_empty() && self.polling.goes_on(since.elapsed()) {
            std::thread::yield_now();
            cx.waker().wake_by_ref();
        }
    }

    /// How many bytes [`Self::peek`] can give without waiting.
    pub fn arrived(&self) -> usize {
        self.inbox.held().len()
    }

    pub fn consume(&mut self, count: usize) {
        self.inbox.consume(count);
    }

    /// Space for a message of at most a piece and its header. Only `commit` makes it count.
    pub async fn reserve(&mut self, count: usize) -> io::Result<&mut [u8]> {
        self.until(|connection| {
            let batch_open =
                connection.outbox.end < BATCH_BYTES && connection.batched < BATCH_MESSAGES;
            batch_open && connection.parcels.is_empty() && connection.outbox.room() >= count
        })
        .await?;
        Ok(&mut self.outbox.bytes[self.outbox.end..][..count])
    }

    pub fn commit(&mut self, count: usize) {
        self.outbox.end += count;
        self.batched += 1;
        self.answered += 1;
    }

    /// Queues a message of at most a piece and its header.
    pub async fn send(&mut self, message: &[u8]) -> io::Result<()> {
        self.reserve(message.len()).await?.copy_from_slice(message);
        self.commit(message.len());
        Ok(())
    }

    /// Runs `work` on a thread, and sends its result whenever that is ready.
    pub fn start(&mut self, work: impl FnOnce() -> Parcel + Send + 'static) {
        self.working.spawn_blocking(work);
    }

    /// Requests that were started and whose replies are not yet sent.
    pub fn in_flight(&self) -> usize {
        self.working.len() + self.parcels.len()
    }

    /// Waits until every reply is with the kernel.
    pub async fn drain(&mut self) -> io::Result<()> {
        self.until(|connection| {
            connection.in_flight() == 0 && connection.outbox.end == 0 && !connection.unflushed
        })
        .await
    }

    /// Moves replies along until that makes `done` true.
    pub async fn until(&mut self, mut done: impl FnMut(&Self) -> bool) -> io::Result<()> {
        poll_fn(|cx| {
            while !done(self) {
                ready!(self.poll_replies(cx))?;
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// Moves replies along while `other` is pending.
    pub async fn during<T>(&mut self, other: impl Future<Output = T>) -> io::Result<T> {
        let mut other = pin!(other);
        poll_fn(|cx| {
            if let Poll::Ready(value) = other.as_mut().poll(cx) {
                return Poll::Ready(Ok(value));
            }
            loop {
                ready!(self.poll_replies(cx))?;
            }
        })
        .await
    }

    fn poll_receive(&mut self, cx: &mut Context, wanted: usize) -> Poll<io::Result<()>> {
        let inbox = &mut self.inbox;
        if inbox.start > 0 {
            inbox.bytes.copy_within(inbox.start..inbox.end, 0);
            (inbox.start, inbox.end) = (0, inbox.end - inbox.start);
        }
        let limit = READ_AHEAD_BYTES.max(wanted + request::HEADER_BYTES);
        let mut space = ReadBuf::new(&mut inbox.bytes[inbox.end..limit]);
        ready!(Pin::new(&mut *self.stream).poll_read(cx, &mut space))?;
        let count = space.filled().len();
        inbox.end += count;
        (self.received, self.answered) = (Instant::now(), 0);
        Poll::Ready(if count == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    /// Takes one step towards the client; pending if there is none to take.
    fn poll_replies(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while let Poll::Ready(Some(parcel)) = self.working.poll_join_next(cx) {
            self.parcels.push_back(parcel?);
        }
        let step = if self.outbox.end > 0 || !self.parcels.is_empty() {
            self.poll_send(cx)
        } else if self.unflushed {
            Pin::new(&mut *self.stream).poll_flush(cx).map_ok(|()| self.unflushed = false)
        } else {
            return Poll::Pending;
        };
        // Replies that a client has left waiting may hold data that an erase is now destroying.
        if step.is_pending() && self.session.is_revoked() {
            return Poll::Ready(Err(ErrorKind::ConnectionAborted.into()));
        }
        step
    }

    fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let stream = Pin::new(&mut *self.stream);
        let count = ready!(if self.parcels.is_empty() {
            stream.poll_write(cx, self.outbox.held())
        } else {
            let mut slices = Vec::with_capacity(1 + MAX_IN_FLIGHT);
            slices.push(IoSlice::new(self.outbox.held()));
            slices.extend(self.parcels.iter().map(|parcel| IoSlice::new(parcel.unsent())));
            stream.poll_write_vectored(cx, &slices)
        })?;
        self.note_sent(count);
        Poll::Ready(if count == 0 { Err(ErrorKind::WriteZero.into()) } else { Ok(()) })
    }

    fn note_sent(&mut self, mut count: usize) {
        (self.unflushed, self.batched) = (true, 0);
        let from_outbox = count.min(self.outbox.held().len());
        self.outbox.consume(from_outbox);
        count -= from_outbox;
        while let Some(parcel) = self.parcels.front_mut() {
            if count < parcel.unsent().len() {
                parcel.sent += count;
                return;
            }
            count -= parcel.unsent().len();
            self.parcels.pop_front();
        }
    }
}
