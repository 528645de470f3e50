//! Small requests for the page cache that arrived together. One thread serves them all, since
//! waking a thread for each costs more than the request itself.

use std::ops::Range;

use super::budget::Loan;
use super::connection::Parcel;
use super::work;
use crate::serve::export::Session;
use crate::serve::gate::Permit;
use crate::wire::nbd::reply::{Failure, Reply};

/// A longer request is worth a thread of its own.
pub const MAX_BYTES: usize = 64 << 10;
/// Few, because each reply waits for the others.
const MAX_REQUESTS: usize = 16;

pub enum Transfer {
    Read(Range<u64>),
    Write { data: Vec<u8>, offset: u64 },
}

#[derive(Default)]
pub struct Batch {
    requests: Vec<(Reply, Transfer)>,
    loans: Vec<Loan>,
}

impl Batch {
    pub fn add(&mut self, reply: Reply, transfer: Transfer, loan: Loan) {
        self.requests.push((reply, transfer));
        self.loans.push(loan);
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.requests.len() >= MAX_REQUESTS
    }

    /// Starts all the reads at the disk, then takes the requests in turn. Each passes the gate
    /// by itself, and fails by itself.
    pub fn serve(self, session: &Session) -> Parcel {
        for (_, transfer) in self.requests.iter().filter(|_| self.requests.len() > 1) {
            if let (Transfer::Read(range), Ok(permit)) = (transfer, session.try_enter()) {
                permit.prefetch(range.clone());
            }
        }
        let answer = |(reply, transfer): (Reply, Transfer)| {
            let permit = session.enter().map_err(Failure::from);
            let built = permit.and_then(|permit| transfer.run(&permit, reply));
            built.unwrap_or_else(|why| reply.failed(&why))
        };
        let replies: Vec<_> = self.requests.into_iter().map(answer).collect();
        Parcel::new(replies.concat(), self.loans)
    }
}

impl Transfer {
    fn run(self, permit: &Permit, reply: Reply) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Read(range) => work::read(permit, reply, range, true),
            Self::Write { data, offset } => {
                permit.write_at(&data, offset)?;
                work::finish(permit, reply, false)
            }
        }
    }
}
