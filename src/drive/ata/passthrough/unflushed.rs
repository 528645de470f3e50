//! The writes since the last flush, kept in case the drive loses power with them in its cache.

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
    pub fn add(&mut self, lba: u64, written: Written) {
        self.cost += match &written {
            Written::Data(data) => data.len(),
            Written::Zeros(bytes) => bytes / ZEROS_COST_LESS_BY,
        };
        self.writes.push((lba, written));
    }

    pub fn is_full(&self) -> bool {
        self.cost >= MOST_COST
    }
}
