//! The writes since the last flush, kept in case the drive loses power with them in its cache.

use crate::store::blocks::is_zeros;

/// What is kept before a flush is due.
const MOST_COST: usize = 64 << 20;
/// Zeros take no memory, only the time to write them again.
const ZEROS_COST_LESS_BY: usize = 4;

pub enum Written {
    Data(Vec<u8>),
    Zeros(usize),
}

#[derive(Default)]
pub struct Unflushed {
    /// By first LBA, oldest first.
    pub writes: Vec<(u64, Written)>,
    cost: usize,
}

impl Unflushed {
    pub fn add(&mut self, lba: u64, data: &[u8]) {
        let (written, cost) = match is_zeros(data) {
            true => (Written::Zeros(data.len()), data.len() / ZEROS_COST_LESS_BY),
            false => (Written::Data(data.to_vec()), data.len()),
        };
        self.cost += cost;
        self.writes.push((lba, written));
    }

    pub fn is_full(&self) -> bool {
        self.cost >= MOST_COST
    }
}
