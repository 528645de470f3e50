//! Keeps a write that is stuck, or whose client has gone, from landing on top of a later one.

use std::io::{self, ErrorKind};
use std::ops::Range;

use parking_lot::{Condvar, Mutex};

/// Past this many, the later writes are known only by the range that holds them all.
const MOST_LATER: usize = 4096;

#[derive(Default)]
pub struct WriteOrder {
    state: Mutex<State>,
    landed: Condvar,
}

#[derive(Default)]
struct State {
    /// Each with a number that grows.
    under_way: Vec<(u64, Range<u64>)>,
    next_number: u64,
    /// The clients that have hung up with requests still waiting, in that order.
    departed: Vec<Departed>,
}

struct Departed {
    client: u64,
    /// What others have written since.
    later: Vec<Range<u64>>,
}

/// A write's turn, until this is dropped.
pub struct Turn<'a>(&'a WriteOrder, u64);

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

impl WriteOrder {
    /// Waits for each write under way that overlaps `range`, or gives `WouldBlock` unless it
    /// `may_wait`. Fails for a write that has been overtaken since its client hung up.
    pub fn take_turn(
        &self,
        client: u64,
        range: Range<u64>,
        may_wait: bool,
    ) -> io::Result<Turn<'_>> {
        let mut state = self.state.lock();
        while state.under_way.iter().any(|(_, other)| overlap(other, &range)) {
            if !may_wait {
                return Err(ErrorKind::WouldBlock.into());
            }
            self.landed.wait(&mut state);
        }
        let own = state.departed.iter().position(|it| it.client == client);
        if own.is_some_and(|own| state.departed[own].later.iter().any(|it| overlap(it, &range))) {
            let why = "its client has hung up, and another has written there since";
            return Err(io::Error::new(ErrorKind::ConnectionAborted, why));
        }
        let earlier = state.departed.iter_mut().take(own.unwrap_or(usize::MAX));
        earlier.for_each(|departed| departed.note(range.clone()));
        let number = state.next_number;
        state.next_number += 1;
        state.under_way.push((number, range));
        Ok(Turn(self, number))
    }

    /// Waits for the writes that are under way now, and for no later one.
    pub fn wait_for_earlier(&self) {
        let mut state = self.state.lock();
        let now = state.next_number;
        self.landed.wait_while(&mut state, |it| it.under_way.iter().any(|(n, _)| *n < now));
    }

    pub fn note_hang_up(&self, client: u64) {
        let departed = &mut self.state.lock().departed;
        if !departed.iter().any(|it| it.client == client) {
            departed.push(Departed { client, later: Vec::new() });
        }
    }

    /// The client has no request left.
    pub fn forget(&self, client: u64) {
        self.state.lock().departed.retain(|it| it.client != client);
    }
}

impl Departed {
    fn note(&mut self, range: Range<u64>) {
        self.later.push(range);
        if self.later.len() > MOST_LATER {
            let all = self.later.drain(..).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
            self.later.extend(all);
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.state.lock().under_way.retain(|(number, _)| *number != self.1);
        self.0.landed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_overlap_waits_or_is_overtaken() {
        let order = WriteOrder::default();
        let outcome = |client, range| order.take_turn(client, range, false).map(drop);
        let stuck = order.take_turn(1, 0..8, false).unwrap();
        assert_eq!(outcome(2, 7..9).unwrap_err().kind(), ErrorKind::WouldBlock);
        drop(stuck);

        order.note_hang_up(1);
        order.note_hang_up(2);
        outcome(1, 0..4).unwrap();
        outcome(2, 0..4).unwrap();
        assert_eq!(outcome(1, 3..5).unwrap_err().kind(), ErrorKind::ConnectionAborted);
        outcome(1, 4..8).unwrap();
    }
}
