//! The honest drive as its host sees it: sectors, a command port and a power switch.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use super::firmware::Firmware;
use super::persistent_state::PersistentState;
use super::sanitize_phase::Phase;
use crate::base::{Error, Result};
use crate::drive::CommandRecord;
use crate::drive::ata::{Drive, Traits};
use crate::store::blocks::span;
use crate::store::{Blocks, Contents, Extent, Progress, Store, Zeroing};
use crate::wire::ata::{Command, PasswordBlock, Registers};
use crate::wire::locking::Locking;

pub struct Emulated {
    firmware: Arc<Firmware>,
    /// The thread of the latest SANITIZE. Holding the lock is a command's turn.
    turn: Mutex<Option<JoinHandle<()>>>,
}

impl Emulated {
    pub fn power_on(firmware: Firmware) -> Result<Self> {
        let firmware = Arc::new(firmware);
        firmware.change_unsaved(|state| {
            if state.persistent.frozen {
                state.freeze_lock();
            }
        });
        let worker = firmware.resume_sanitize().map_err(cannot_resume)?;
        Ok(Self { firmware, turn: Mutex::new(worker) })
    }

    /// What an erasing command would get, with `block` as its data. It changes nothing.
    pub fn would_answer(&self, command: Command, block: Option<&PasswordBlock>) -> Registers {
        let mut state = self.firmware.state.lock().clone();
        match (command, block) {
            _ if !state.accepts(&command) => Registers::ABORTED,
            (Command::Sanitize(action), _) => state.sanitize(action, 0),
            (Command::EraseUnit, Some(block)) if state.erase_reach(block).is_some() => {
                state.erase_prepare()
            }
            _ => Registers::ABORTED,
        }
    }

    /// Takes the state that `command` leaves, after the host has done its work or failed to.
    pub fn note_erase(&self, command: Command, is_done: bool) {
        self.firmware.change_unsaved(|state| match (command, is_done) {
            (Command::Sanitize(_), true) => state.persistent.sanitize = Phase::Succeeded,
            (Command::Sanitize(_), false) => state.persistent.sanitize = Phase::Failed,
            (_, true) => state.turn_security_off(),
            (_, false) => {}
        });
    }

    /// Forgets the password and limits that clients gave it, after an erase by other means.
    pub fn forget_clients(&self) {
        let fresh = PersistentState::of_any_size(&*self.firmware.store);
        self.firmware.change_unsaved(|state| state.persistent = fresh);
        self.firmware.restore_power();
    }

    /// The store, if the drive's state lets `range` be touched.
    fn medium(&self, range: &Range<u64>) -> io::Result<&dyn Store> {
        self.firmware.media_access.admit(range).map(|()| &*self.firmware.store)
    }
}

fn cannot_resume(error: io::Error) -> Error {
    Error::failed(format!("cannot resume the drive's SANITIZE: {error}"), "open the drive again")
}

fn wait_for(worker: &mut Option<JoinHandle<()>>) {
    if worker.take().is_some_and(|worker| worker.join().is_err()) {
        tracing::error!("the SANITIZE thread panicked");
    }
}

impl Drop for Emulated {
    fn drop(&mut self) {
        self.firmware.cut_power();
        wait_for(self.turn.get_mut());
    }
}

impl Blocks for Emulated {
    fn size(&self) -> u64 {
        self.firmware.media_access.visible_bytes()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.medium(&span(offset, buffer))?.read_at(buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.medium(&span(offset, buffer))?.read_back(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.medium(&span(offset, data))?.write_at(data, offset)
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.medium(&span(offset, buffer))?.read_now(buffer, offset)
    }

    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.medium(&span(offset, data))?.write_now(data, offset)
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.medium(&range)?.write_zeroes(range, how)
    }

    fn flush(&self) -> io::Result<()> {
        self.medium(&(0..0))?.flush()
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        self.medium(&range)?.extents(range, limit)
    }
}

impl Drive for Emulated {
    fn traits(&self) -> &Traits {
        &self.firmware.traits
    }

    fn execute(&self, command: &Command, data: &mut [u8], _: Duration) -> io::Result<Registers> {
        // These change nothing, so they need not queue behind an erase.
        if matches!(command, Command::Identify | Command::CheckPowerMode) {
            return self.firmware.execute(command, data);
        }
        let mut worker = self.turn.lock();
        let answer = self.firmware.execute(command, data)?;
        if matches!(command, Command::Sanitize(action) if action.erases()) && answer.succeeded() {
            wait_for(&mut worker);
            *worker = self.firmware.resume_sanitize()?;
        }
        Ok(answer)
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        self.medium(&range)?.overwrite(range, contents, progress)
    }

    fn location(&self) -> String {
        self.traits().origin.location.clone()
    }

    fn take_repairs(&self) -> Vec<CommandRecord> {
        Vec::new()
    }

    fn returns_wide_registers(&self) -> bool {
        true
    }

    fn locking(&self) -> Option<Locking> {
        None
    }

    fn erase_progress(&self) -> Option<(u64, u64)> {
        *self.firmware.progress.lock()
    }

    fn stop_erase(&self) {
        self.firmware.erase_stopped.store(self.traits().profile.is_none(), Ordering::SeqCst);
    }

    fn store(&self) -> &dyn Store {
        &*self.firmware.store
    }

    fn power_cycle(&self) -> Result<()> {
        self.firmware.cut_power();
        let mut worker = self.turn.lock();
        // Again, in case another power cycle had its turn first and restored the power.
        self.firmware.cut_power();
        wait_for(&mut worker);
        self.firmware.restore_power();
        *worker = self.firmware.resume_sanitize().map_err(cannot_resume)?;
        Ok(())
    }
}
