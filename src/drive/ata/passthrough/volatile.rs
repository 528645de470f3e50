//! What we have set on a drive that a reset can undo: it is unlocked, and has the limit we gave it.

use zeroize::Zeroizing;

use crate::wire::ata::{BLOCK, Command, Identify, PasswordBlock, Registers};

#[derive(Default)]
pub struct Volatile {
    /// The data of a SECURITY UNLOCK that the drive is known to take.
    unlock: Option<Zeroizing<[u8; BLOCK]>>,
    /// The SET MAX that lasts until power-off.
    limit: Option<Command>,
    /// The drive has taken a password from us at some time.
    pub was_unlocked: bool,
}

impl Volatile {
    /// Takes note of a command that was sent with `data`. `answer` is `None` if there was none.
    pub fn note(&mut self, command: &Command, data: &[u8], answer: Option<Registers>) {
        let accepted = answer.is_some_and(|answer| answer.succeeded());
        let credential = data.first_chunk().map(|block| PasswordBlock::decode(block).credential);
        let unlock = credential.as_ref().map(|it| PasswordBlock::new(it).encode());
        let is_users = credential.is_some_and(|credential| !credential.master);
        match *command {
            // Without an answer the password may be set, and the reset may have locked the drive.
            Command::SetPassword if is_users && (accepted || answer.is_none()) => {
                self.unlock = unlock
            }
            _ if !accepted => {}
            Command::Unlock => (self.unlock, self.was_unlocked) = (unlock, true),
            Command::EraseUnit => (self.unlock, self.was_unlocked) = (None, true),
            Command::DisablePassword => self.unlock = None,
            Command::SetMax { persistent: false, .. } => self.limit = Some(*command),
            Command::SetMax { .. } | Command::DcoSet | Command::DcoRestore => self.limit = None,
            _ => {}
        }
    }

    /// The data that unlocks the drive, if it is locked `now`. It is given out once, so a
    /// password that no longer fits costs one attempt.
    pub fn take_unlock(&mut self, now: &Identify) -> Option<Zeroizing<[u8; BLOCK]>> {
        self.unlock.take_if(|_| now.security().locked)
    }

    /// Whether a reset would lock the drive, with a password that we were never given.
    pub fn would_be_locked_out(&self, now: &Identify) -> bool {
        let security = now.security();
        let was_unlocked_by_another = security.enabled && !security.locked && self.unlock.is_none();
        was_unlocked_by_another && !now.keeps_settings_over_reset()
    }

    /// The pair of commands that brings our limit back, if the drive has another `now`.
    pub fn limit_to_restore(&self, now: &Identify) -> Option<[Command; 2]> {
        let set_max @ Command::SetMax { width, last_lba, .. } = self.limit? else { return None };
        (now.sectors() != last_lba + 1).then_some([Command::ReadNativeMax(width), set_max])
    }
}
