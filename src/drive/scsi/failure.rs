//! Why a SCSI command did not succeed.

use std::{fmt, io};

use crate::base::IoFault;
use crate::sys::sg::Completion;
use crate::wire::scsi::{CHECK_CONDITION, Condition, GOOD, SenseData};

pub const RESERVATION_CONFLICT: u8 = 0x18;
const BUSY: u8 = 0x08;
const TASK_SET_FULL: u8 = 0x28;
/// In `driver_status`, this says only that there is sense data.
const DRIVER_SENSE: u16 = 0x08;

#[derive(Debug)]
pub enum Failure {
    /// The drive turned the command down, or failed at it.
    Sense(SenseData),
    /// Another host has reserved the drive.
    Reserved,
    /// The drive had no room for the command just then.
    Busy,
    /// The command took too long, and the kernel has aborted it or reset the drive.
    TimedOut,
    /// The command or its answer was lost, so it may or may not have run.
    Undelivered(io::Error),
}

impl Failure {
    /// `Ok` if the command did its work.
    pub fn check(completion: &Completion) -> Result<(), Self> {
        let Completion { host_status, driver_status, status, .. } = *completion;
        let undelivered = |fault: IoFault, what: &str| {
            let codes = format!("host {host_status:02X}h, SCSI {status:02X}h");
            Err(Self::Undelivered(fault.error(format!("{what} (status: {codes})"))))
        };
        let sense = SenseData::decode(&completion.sense);
        let trouble = sense.filter(|sense| sense.deferred || sense.condition() != Condition::Fine);
        // The host's codes are the kernel's DID_*. Some kernels add one to the drive's own answer.
        match (host_status, status, trouble) {
            (0x01 | 0x04 | 0x0F, ..) => undelivered(IoFault::Lost, "the drive is gone"),
            (0x03, ..) => Err(Self::TimedOut),
            (_, RESERVATION_CONFLICT, _) => Err(Self::Reserved),
            (_, BUSY | TASK_SET_FULL, _) => Err(Self::Busy),
            (_, GOOD | CHECK_CONDITION, Some(sense)) => Err(Self::Sense(sense)),
            (0, GOOD, None) if driver_status & !DRIVER_SENSE == 0 => Ok(()),
            (0, CHECK_CONDITION, None) if sense.is_some_and(is_recovered) => Ok(()),
            _ => undelivered(IoFault::Transport, "the adapter failed the command"),
        }
    }

    /// What the drive said of this command. A deferred error is about another one.
    pub fn condition(&self) -> Option<Condition> {
        match self {
            Self::Sense(sense) if !sense.deferred => Some(sense.condition()),
            _ => None,
        }
    }

    pub fn is_illegal(&self) -> bool {
        self.condition() == Some(Condition::Illegal)
    }

    /// The drive gave no answer of its own, not even a refusal.
    pub fn is_unreachable(&self) -> bool {
        matches!(self.fault(), IoFault::Lost | IoFault::Transport)
    }

    pub fn fault(&self) -> IoFault {
        use Condition::*;
        match self {
            Self::Reserved => IoFault::Shut,
            Self::Busy | Self::TimedOut => IoFault::Transport,
            Self::Undelivered(error) => IoFault::of(error),
            Self::Sense(sense) => match sense.condition() {
                BadSector | BadProtection => IoFault::Media { at: None },
                Fine | Attention | Aborted => IoFault::Transport,
                Absent => IoFault::Lost,
                Illegal => IoFault::Unsupported,
                NoRoom => IoFault::NoRoom,
                Sanitizing | Formatting | Starting | Stopped | NotReady | FormatCorrupt
                | SanitizeFailed | WriteRequired | Locked | WriteProtected => IoFault::Shut,
            },
        }
    }

    /// As an error that names the command.
    pub fn of(&self, command: &str) -> io::Error {
        self.fault().error(format!("{command} failed: {self}"))
    }
}

/// The command ran, and the drive only remarks on it. Bare "no sense" says no such thing.
fn is_recovered(data: SenseData) -> bool {
    (data.sense.0, data.sense.1) != (0, 0)
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sense(sense) => sense.fmt(f),
            Self::Reserved => f.write_str("another host has reserved the drive"),
            Self::Busy => f.write_str("the drive stays busy"),
            Self::TimedOut => f.write_str("the kernel timed the command out"),
            Self::Undelivered(error) => error.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::scsi::Sense;

    #[test]
    fn only_a_command_that_ran_counts_as_done() {
        let media = Some(IoFault::Media { at: None });
        for (host_status, status, sense, fault) in [
            (0, GOOD, None, None),
            (0, CHECK_CONDITION, Some(Sense(1, 0x18, 0)), None),
            (0, CHECK_CONDITION, Some(Sense(0, 0x5D, 0)), None),
            (0, CHECK_CONDITION, Some(Sense::NONE), Some(IoFault::Transport)),
            (0, CHECK_CONDITION, None, Some(IoFault::Transport)),
            (0, GOOD, Some(Sense::READ_ERROR), media),
            (0x13, CHECK_CONDITION, Some(Sense::READ_ERROR), media),
            (0, CHECK_CONDITION, Some(Sense(0xB, 0x10, 1)), media),
            (0, CHECK_CONDITION, Some(Sense(0xB, 0x47, 0)), Some(IoFault::Transport)),
            (0, CHECK_CONDITION, Some(Sense(3, 0x11, 0x15)), Some(IoFault::Shut)),
            (0, CHECK_CONDITION, Some(Sense(3, 0x31, 0)), Some(IoFault::Shut)),
            (0, CHECK_CONDITION, Some(Sense(7, 0x20, 2)), Some(IoFault::Shut)),
            (0, CHECK_CONDITION, Some(Sense::NO_SUCH_UNIT), Some(IoFault::Lost)),
            (0x11, RESERVATION_CONFLICT, None, Some(IoFault::Shut)),
            (0x07, GOOD, None, Some(IoFault::Transport)),
            (0x03, GOOD, None, Some(IoFault::Transport)),
            (0x01, GOOD, None, Some(IoFault::Lost)),
        ] {
            let sense = sense.map(Sense::encode).unwrap_or_default();
            let completion = Completion { host_status, status, sense, ..Completion::default() };
            let found = Failure::check(&completion).err().map(|failure| failure.fault());
            assert_eq!(found, fault, "{completion:?}");
        }
    }
}
