//! The transmission phase. A request takes the first of three ways that is open:
//!
//! 1. If it cannot have to wait for storage, it is served on the spot, in the connection's buffers.
//! 2. Otherwise it borrows a buffer, goes to a thread, and is answered out of order. Small ones
//!    for the page cache go in batches.
//! 3. If there is nothing to borrow, it is served piece by piece while later requests wait.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::batch::{self, Batch, Transfer};
use super::budget::{Account, Loan};
use super::connection::{Connection, Parcel, Stream};
use super::limits::{MAX_IN_FLIGHT, PIECE_BYTES};
use super::work::{self, first_piece, length};
use crate::serve::export::Session;
use crate::serve::gate::Permit;
use crate::wire::nbd::option::Terms;
use crate::wire::nbd::reply::{Failure, Reply};
use crate::wire::nbd::request::{Command, HEADER_BYTES, Request};

pub struct Transmission<'a> {
    connection: Connection<'a>,
    session: Arc<Session>,
    terms: Terms,
    account: Account,
    /// It is started before any wait for the client's bytes or for a loan.
    batch: Batch,
}

impl<'a> Transmission<'a> {
    pub fn new(
        stream: &'a mut Stream,
        session: Arc<Session>,
        terms: Terms,
        account: Account,
        polling: Duration,
    ) -> Self {
        Self {
            connection: Connection::new(stream, session.clone(), polling),
            session,
            terms,
            account,
            batch: Batch::default(),
        }
    }

    /// Serves requests until the client leaves.
    pub async fn run(mut self) -> io::Result<()> {
        let ended = self.serve_all().await;
        self.session.note_hang_up();
        self.start_batch().await?;
        match ended {
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
            _ => self.connection.drain().await,
        }
    }

    async fn serve_all(&mut self) -> io::Result<()> {
        loop {
            if self.batch.is_full() || self.connection.arrived() < HEADER_BYTES {
                self.start_batch().await?;
            }
            let header = self.connection.peek(HEADER_BYTES).await?.first_chunk();
            let request = header.and_then(|header| Request::parse(header, &self.terms));
            let request = request.ok_or_else(|| io::Error::other("a request has no magic"))?;
            self.connection.consume(HEADER_BYTES);
            if (self.connection.arrived() as u64) < request.payload {
                self.start_batch().await?;
            }
            let reply = Reply { cookie: request.cookie, structured: self.terms.structured };
            match request.asks {
                Ok((Command::Disconnect, _)) => return Ok(()),
                Ok((Command::Read { chunked }, range)) => self.read(reply, range, chunked).await?,
                Ok((Command::Write { fua }, range)) => self.write(reply, range, fua).await?,
                Ok((Command::Chore(chore), range)) => {
                    let work = move |permit: &Permit| work::chore(permit, reply, chore, range);
                    self.start(reply, None, work).await?;
                }
                Err(failure) => {
                    self.session.export().note_refusal(&failure.why);
                    self.refuse(reply, &failure, 0..request.payload).await?;
                }
            }
        }
    }

    /// Skips what is left of the payload, so that the stream stays in step.
    async fn refuse(&mut self, reply: Reply, why: &Failure, unread: Range<u64>) -> io::Result<()> {
        self.receive(unread, |_| ()).await?;
        self.connection.send(&reply.failed(why)).await
    }

    async fn receive(
        &mut self,
        mut rest: Range<u64>,
        mut sink: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        while let Some(piece) = first_piece(&rest) {
            sink(self.connection.peek(length(&piece)).await?);
            self.connection.consume(length(&piece));
            rest.start = piece.end;
        }
        Ok(())
    }

    async fn read(&mut self, reply: Reply, mut rest: Range<u64>, chunked: bool) -> io::Result<()> {
        if chunked || length(&rest) <= PIECE_BYTES {
            while let Some(piece) = first_piece(&rest)
                && self.read_now(reply, &piece, piece.end == rest.end).await?
            {
                rest.start = piece.end;
            }
        }
        if rest.is_empty() {
            return Ok(());
        }
        if let Some(loan) = self.loan_for_batch(&rest) {
            self.batch.add(reply, Transfer::Read(rest), loan);
            return Ok(());
        }
        match self.borrow(length(&rest)).await? {
            None => self.read_piecewise(reply, rest, chunked).await,
            loan => {
                self.start(reply, loan, move |permit| work::read(permit, reply, rest, true)).await
            }
        }
    }

    async fn read_now(&mut self, reply: Reply, piece: &Range<u64>, last: bool) -> io::Result<bool> {
        let total = reply.data_header_bytes() + length(piece);
        let (header, data) =
            self.connection.reserve(total).await?.split_at_mut(total - length(piece));
        let done =
            self.session.try_enter().and_then(|permit| permit.read_now(data, piece.start)).is_ok();
        if done {
            reply.data_header(header, piece, last);
            self.connection.commit(total);
        }
        Ok(done)
    }

    /// Nothing else is in flight, so no other reply can land inside an unchunked one.
    async fn read_piecewise(
        &mut self,
        reply: Reply,
        all: Range<u64>,
        chunked: bool,
    ) -> io::Result<()> {
        let mut rest = all.clone();
        while let Some(piece) = first_piece(&rest) {
            rest.start = piece.end;
            let (first, last) = (piece.start == all.start, rest.is_empty());
            let mut message = match self
                .wait_for(move |permit| work::read(permit, reply, piece, last))
                .await?
            {
                Ok(message) => message,
                Err(failure) if chunked || first => {
                    return self.refuse(reply, &failure, 0..0).await;
                }
                // The header promised this data, and only hanging up takes that back.
                Err(_) => return Err(io::Error::other("a read failed after its reply had begun")),
            };
            let (header, data) = message.split_at_mut(reply.data_header_bytes());
            if first && !chunked {
                reply.data_header(header, &all, true);
            }
            if first || chunked {
                self.connection.send(&message).await?
            } else {
                self.connection.send(data).await?
            }
        }
        Ok(())
    }

    async fn write(&mut self, reply: Reply, mut rest: Range<u64>, fua: bool) -> io::Result<()> {
        while let Some(piece) = first_piece(&rest) {
            let data = self.connection.peek(length(&piece)).await?;
            if self
                .session
                .try_enter()
                .and_then(|permit| permit.write_now(data, piece.start))
                .is_err()
            {
                return self.write_slowly(reply, rest, fua).await;
            }
            self.connection.consume(length(&piece));
            rest.start = piece.end;
        }
        self.finish_write(reply, fua).await
    }

    async fn write_slowly(
        &mut self,
        reply: Reply,
        mut rest: Range<u64>,
        fua: bool,
    ) -> io::Result<()> {
        if !fua && let Some(loan) = self.loan_for_batch(&rest) {
            let data = self.payload(&rest).await?;
            self.batch.add(reply, Transfer::Write { data, offset: rest.start }, loan);
            return Ok(());
        }
        if let loan @ Some(_) = self.borrow(length(&rest)).await? {
            let data = self.payload(&rest).await?;
            let write = move |permit: &Permit| {
                permit.write_at(&data, rest.start)?;
                work::finish(permit, reply, fua)
            };
            return self.start(reply, loan, write).await;
        }
        while let Some(piece) = first_piece(&rest) {
            rest.start = piece.end;
            let data = self.payload(&piece).await?;
            let write = move |permit: &Permit| Ok(permit.write_at(&data, piece.start)?);
            if let Err(failure) = self.wait_for(write).await? {
                return self.refuse(reply, &failure, rest).await;
            }
        }
        self.finish_write(reply, fua).await
    }

    async fn payload(&mut self, range: &Range<u64>) -> io::Result<Vec<u8>> {
        let mut data = Vec::with_capacity(length(range));
        self.receive(range.clone(), |piece| data.extend_from_slice(piece)).await?;
        Ok(data)
    }

    async fn finish_write(&mut self, reply: Reply, fua: bool) -> io::Result<()> {
        match fua {
            true => self.start(reply, None, move |permit| work::finish(permit, reply, true)).await,
            false => self.connection.send(&reply.done()).await,
        }
    }

    /// `None` if a request for `range` cannot join the batch.
    fn loan_for_batch(&self, range: &Range<u64>) -> Option<Loan> {
        let suits = length(range) <= batch::MAX_BYTES
            && self.session.try_enter().is_ok_and(|permit| permit.uses_page_cache());
        suits.then(|| self.account.borrow(length(range)))?
    }

    async fn start_batch(&mut self) -> io::Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        self.connection.until(|connection| connection.in_flight() < MAX_IN_FLIGHT).await?;
        let thread = self.spare_thread().await?;
        let (batch, session) = (std::mem::take(&mut self.batch), self.session.clone());
        self.connection.start(move || {
            let _held = thread;
            batch.serve(&session)
        });
        Ok(())
    }

    /// Waits for this connection's own loans to come back, but never for another's. `None` thus
    /// means that nothing is in flight.
    async fn borrow(&mut self, bytes: usize) -> io::Result<Option<Loan>> {
        self.start_batch().await?;
        let mut loan = None;
        let settled = |connection: &Connection| {
            loan = self.account.borrow(bytes);
            loan.is_some() || connection.in_flight() == 0
        };
        self.connection.until(settled).await?;
        Ok(loan)
    }

    /// Hands a request to a thread, which builds the reply.
    async fn start(
        &mut self,
        reply: Reply,
        loan: Option<Loan>,
        work: impl FnOnce(&Permit) -> Result<Vec<u8>, Failure> + Send + 'static,
    ) -> io::Result<()> {
        self.start_batch().await?;
        self.connection.until(|connection| connection.in_flight() < MAX_IN_FLIGHT).await?;
        let loans = Vec::from_iter(loan);
        let work = self.admit(work).await?;
        self.connection
            .start(move || Parcel::new(work().unwrap_or_else(|why| reply.failed(&why)), loans));
        Ok(())
    }

    async fn wait_for<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Permit) -> Result<T, Failure> + Send + 'static,
    ) -> io::Result<Result<T, Failure>> {
        let work = self.admit(work).await?;
        Ok(self.connection.during(tokio::task::spawn_blocking(work)).await??)
    }

    /// Waits until the disk has a thread to spare. It is ours until the result is dropped.
    async fn spare_thread(&mut self) -> io::Result<impl Send + use<>> {
        self.connection.during(self.session.export().threads.clone().acquire_owned()).await
    }

    /// Wraps `work` to pass the gate on a spare thread.
    async fn admit<T, W: FnOnce(&Permit) -> Result<T, Failure>>(
        &mut self,
        work: W,
    ) -> io::Result<impl FnOnce() -> Result<T, Failure> + use<T, W>> {
        let thread = self.spare_thread().await?;
        let session = self.session.clone();
        Ok(move || {
            let _held = thread;
            work(&session.enter()?)
        })
    }
}
