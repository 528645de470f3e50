//! When a running overwrite must stop, so that it and the others of its batch fill no pool.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::demand::Demand;
use crate::base::units::MIB;

/// More than the writes in flight of one overwrite can take.
const RESERVE_BYTES: u64 = 32 * MIB;

/// For each pool: how many overwrites draw on it now, and the most that they take together.
static DRAWING: Mutex<BTreeMap<Option<u64>, (u64, u64)>> = Mutex::new(BTreeMap::new());

/// Counts among those that draw on its pool, until it is dropped.
pub struct Floor<'a> {
    pub demand: &'a Demand,
    pool: Option<u64>,
    free_at_start: u64,
}

impl<'a> Floor<'a> {
    pub fn new(demand: &'a Demand) -> Self {
        let (pool, free) = (demand.pool.number(), demand.pool.free_bytes());
        let mut drawing = DRAWING.lock();
        let (count, most) = drawing.entry(pool).or_default();
        (*count, *most) = (*count + 1, *most + demand.most);
        Self { demand, pool, free_at_start: free.unwrap_or(u64::MAX) }
    }

    pub fn is_reached(&self) -> bool {
        let (count, most) = DRAWING.lock().get(&self.pool).copied().unwrap_or_default();
        let floor = match self.free_at_start.checked_sub(most) {
            // All of them fit, unless a neighbour takes the room meanwhile.
            Some(spare @ 1..) => RESERVE_BYTES.min(spare / 2),
            _ if count == 1 && self.demand.least < self.free_at_start => {
                RESERVE_BYTES.min(self.free_at_start)
            }
            _ => RESERVE_BYTES * count,
        };
        self.demand.pool.free_bytes().is_some_and(|free| free < floor)
    }
}

impl Drop for Floor<'_> {
    fn drop(&mut self) {
        let mut drawing = DRAWING.lock();
        let (count, most) = drawing.entry(self.pool).or_default();
        (*count, *most) = (*count - 1, *most - self.demand.most);
    }
}
