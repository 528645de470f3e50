//! A SAS drive for tests, because no outside software implements SANITIZE.
//!
//! It follows SPC-5 and SBC-4, and shares no code with nullproof. The guest tests put it behind
//! vhost-user-scsi, where sg3_utils and smartctl drive it too. The simulator uses it in memory.

mod pages;
mod spec;
mod unit;

pub use spec::{Flaw, Spec, State, Unwritten};
pub use unit::{Refusal, Unit};

/// The logical units of one drive. An erase or a revert that one of them starts runs on all.
pub struct Device(pub Vec<Unit>);

impl Device {
    /// Runs a command, and gives the data that it returns.
    pub fn execute(&mut self, lun: usize, cdb: &[u8], data: &[u8]) -> Result<Vec<u8>, Refusal> {
        if cdb[0] == 0xA0 {
            return Ok(pages::logical_units(self.0.len() as u8));
        }
        let unit = &mut self.0[lun];
        let was_erasing = matches!(unit.state, State::Erasing { .. });
        let was_locked = unit.state == State::Locked;
        let answer = unit.execute(cdb, data);
        let is_reverted = was_locked && unit.state == State::Ready;
        if let (false, started @ State::Erasing { .. }) = (was_erasing, unit.state) {
            self.0.iter_mut().for_each(|unit| unit.state = started);
        }
        if is_reverted {
            self.0.iter_mut().for_each(|unit| unit.state = State::Ready);
        }
        answer
    }
}
