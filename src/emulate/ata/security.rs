//! The Security feature set (4.18), and FORMAT UNIT, which shares its F3h.

use std::io;

use super::eraser::PassEnd;
use super::firmware::{Firmware, State};
use super::passwords::Hashed;
use super::profile::Enhanced;
use crate::wire::ata::{Credential, PasswordBlock, Registers};

const UNLOCK_ATTEMPTS: u8 = 5;
/// The signature that a reset leaves in the registers. It has no error bit in its status.
const AFTER_RESET: Registers = Registers { status: 0x50, error: 0x01, count: 1, lba: 1 };

pub fn done_if(accepted: bool) -> Registers {
    if accepted { Registers::OK } else { Registers::ABORTED }
}

impl State {
    pub fn attempts_expired(&self) -> bool {
        self.session.failed_unlocks >= UNLOCK_ATTEMPTS
    }

    pub fn set_password(&mut self, block: &PasswordBlock) -> io::Result<Registers> {
        if self.session.frozen {
            return Ok(Registers::ABORTED);
        }
        let hashed = Some(Hashed::new(&block.credential.password)?);
        let passwords = &mut self.persistent.passwords;
        if !block.credential.master {
            (passwords.user, passwords.maximum) = (hashed, block.maximum);
            return Ok(Registers::OK);
        }
        match block.master_identifier {
            0 | 0xFFFF if self.persistent.profile.behaviour().tolerates_bad_identifier => {}
            0 | 0xFFFF => return Ok(Registers::ABORTED),
            identifier => passwords.master_identifier = identifier,
        }
        passwords.master = hashed;
        Ok(Registers::OK)
    }

    /// The test of F2h and F6h. With security off, the master identifier passes and does nothing.
    fn grants_access(&self, credential: &Credential) -> bool {
        let passwords = &self.persistent.passwords;
        !self.session.frozen
            && if passwords.enabled() {
                passwords.match_for_access(credential)
            } else {
                credential.master
            }
    }

    pub fn unlock(&mut self, credential: &Credential) -> Registers {
        let granted = !self.attempts_expired() && self.grants_access(credential);
        if granted {
            self.session.locked = false;
        } else if self.session.locked {
            self.session.failed_unlocks = self.session.failed_unlocks.saturating_add(1);
        }
        done_if(granted)
    }

    pub fn erase_prepare(&self) -> Registers {
        done_if(!self.session.frozen)
    }

    pub fn freeze_lock(&mut self) -> Registers {
        self.session.frozen = !self.session.locked;
        done_if(self.session.frozen)
    }

    pub fn disable_password(&mut self, credential: &Credential) -> Registers {
        let granted = self.grants_access(credential);
        if granted {
            self.turn_security_off();
        }
        done_if(granted)
    }

    pub fn turn_security_off(&mut self) {
        self.persistent.passwords.user = None;
        self.persistent.passwords.maximum = false;
        self.session.locked = false;
    }

    /// How many sectors F4h erases, or `None` if it aborts.
    pub fn erase_reach(&self, block: &PasswordBlock) -> Option<u64> {
        let behaviour = self.persistent.profile.behaviour();
        let enhanced = match behaviour.enhanced {
            Enhanced::Aborts if block.enhanced => return None,
            mode => block.enhanced && mode == Enhanced::Supported,
        };
        if self.attempts_expired() || !self.persistent.passwords.match_for_erase(&block.credential)
        {
            None
        } else if enhanced || behaviour.erase_covers_dco {
            Some(self.persistent.factory_sectors())
        } else {
            Some(self.persistent.native_sectors())
        }
    }

    fn merge_reassigned(&mut self) {
        self.persistent.defects.append(&mut self.persistent.reassigned);
        self.persistent.defects.sort_by_key(|range| range.start);
    }
}

/// Both commands run only directly after F3h, which a frozen drive aborts.
impl Firmware {
    pub fn erase_unit(&self, block: &PasswordBlock) -> io::Result<Registers> {
        let reach = self.state.lock().erase_reach(block);
        reach.map_or(Ok(Registers::ABORTED), |sectors| self.zero(sectors, State::turn_security_off))
    }

    pub fn format_unit(&self) -> io::Result<Registers> {
        let sectors = self.state.lock().persistent.native_sectors();
        self.zero(sectors, State::merge_reassigned)
    }

    fn zero(&self, sectors: u64, on_success: fn(&mut State)) -> io::Result<Registers> {
        self.check_writable()?;
        let before = self.state.lock().clone();
        // A state that cannot be saved must fail the command while the data is still there.
        self.save(&before.persistent)?;
        let ending = self.write_pass(&before.pass(sectors, 0), |done, total| (done, total));
        *self.progress.lock() = None;
        match ending? {
            PassEnd::Reset => Ok(AFTER_RESET),
            PassEnd::Complete => self.change(|state| {
                on_success(state);
                Ok(Registers::OK)
            }),
        }
    }
}
