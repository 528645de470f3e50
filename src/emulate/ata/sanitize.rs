//! The Sanitize feature set, which erases in the background and outlasts a power cut.

use std::io;
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use super::eraser::{PassEnd, part_way};
use super::firmware::{Firmware, State};
use super::persistent_state::end_digest;
use super::sanitize_phase::{MAX_PASSES, Operation, Phase};
use crate::store::Access;
use crate::wire::ata::{Registers, Sanitize, SanitizeStatus};

/// Why a SANITIZE command aborted, as its LBA register says.
enum Reason {
    Unstated,
    Failed,
    Frozen = 3,
    Antifreeze,
}

fn abort(reason: Reason) -> Registers {
    Registers { lba: reason as u64, ..Registers::ABORTED }
}

impl State {
    pub fn sanitize(&mut self, action: Sanitize, progress: u16) -> Registers {
        let (phase, flags) = (self.persistent.sanitize, &mut self.powered);
        match action {
            Sanitize::Status { clear_failure } if phase == Phase::Failed => {
                if !clear_failure {
                    return abort(Reason::Failed);
                }
                self.persistent.sanitize = Phase::Idle;
            }
            Sanitize::Status { .. } => {}
            _ if self.session.locked || matches!(phase, Phase::Running(_)) => {
                return abort(Reason::Unstated);
            }
            Sanitize::Freeze | Sanitize::Antifreeze if phase == Phase::Failed => {
                return abort(Reason::Failed);
            }
            Sanitize::Freeze if flags.sanitize_antifreeze => return abort(Reason::Antifreeze),
            Sanitize::Freeze => flags.sanitize_frozen = true,
            _ if flags.sanitize_frozen => return abort(Reason::Frozen),
            Sanitize::Antifreeze => flags.sanitize_antifreeze = true,
            Sanitize::Crypto | Sanitize::Block => {
                self.persistent.sanitize =
                    Phase::Running(Operation { pattern: 0, passes: 1, invert: false });
            }
            Sanitize::Overwrite { pattern, passes: passes @ 1..=MAX_PASSES, invert } => {
                self.persistent.sanitize = Phase::Running(Operation { pattern, passes, invert });
            }
            Sanitize::Overwrite { .. } => return abort(Reason::Unstated),
        }
        SanitizeStatus {
            succeeded: self.persistent.sanitize == Phase::Succeeded,
            running: matches!(self.persistent.sanitize, Phase::Running(_)).then_some(progress),
            frozen: self.powered.sanitize_frozen,
            antifreeze: self.powered.sanitize_antifreeze,
        }
        .encode()
    }
}

impl Firmware {
    /// Answers the command. The work of one that erases starts with [`Self::resume_sanitize`].
    pub fn sanitize(&self, action: Sanitize) -> io::Result<Registers> {
        if action.erases() {
            self.check_writable()?;
        }
        let end_digest = action.erases().then(|| end_digest(&*self.store)).flatten();
        self.change(|state| {
            let unreported = self.background_error.lock().take();
            if let (Sanitize::Status { .. }, Some(error)) = (action, unreported) {
                return Err(error);
            }
            // FFFFh would say that nothing runs.
            let share = |(done, total)| part_way(&(0..0xFFFE), done, total) as u16;
            let answer = state.sanitize(action, self.progress.lock().map_or(0, share));
            if action.erases() && answer.succeeded() {
                state.persistent.end_digest = end_digest;
            }
            Ok(answer)
        })
    }

    /// Starts the recorded operation from its beginning. A read-only drive leaves it pending.
    pub fn resume_sanitize(self: &Arc<Self>) -> io::Result<Option<JoinHandle<()>>> {
        let phase = self.state.lock().persistent.sanitize;
        let (Phase::Running(operation), Access::Write | Access::Erase) = (phase, self.access)
        else {
            return Ok(None);
        };
        let firmware = Arc::clone(self);
        Builder::new().name("sanitize".into()).spawn(move || firmware.work(operation)).map(Some)
    }

    fn work(&self, operation: Operation) {
        let ending = self.write_passes(operation);
        if ending.is_ok() || self.has_power() {
            self.conclude(ending);
        }
        *self.progress.lock() = None;
    }

    fn write_passes(
        &self,
        Operation { pattern, passes, invert }: Operation,
    ) -> io::Result<PassEnd> {
        let state = self.state.lock().clone();
        let (bytes, passes) = (state.persistent.medium_bytes, u64::from(passes));
        for index in 0..passes {
            let pattern = if invert && index % 2 == 1 { !pattern } else { pattern };
            let pass = state.pass(state.persistent.factory_sectors(), pattern);
            let share = index.saturating_mul(bytes)..(index + 1).saturating_mul(bytes);
            let scale = |done, total| (part_way(&share, done, total), passes.saturating_mul(bytes));
            if self.write_pass(&pass, scale)? == PassEnd::Reset {
                return Ok(PassEnd::Reset);
            }
        }
        Ok(PassEnd::Complete)
    }

    /// If the outcome cannot be saved, the file still says "running" and the next open retries.
    fn conclude(&self, ending: io::Result<PassEnd>) {
        self.change_unsaved(|state| {
            state.persistent.end_digest = None;
            let complete = matches!(ending, Ok(PassEnd::Complete));
            state.persistent.sanitize = if complete { Phase::Succeeded } else { Phase::Failed };
            if let Some(error) = ending.err().or(self.save(&state.persistent).err()) {
                state.persistent.sanitize = Phase::Failed;
                *self.background_error.lock() = Some(error);
            }
        });
    }
}
