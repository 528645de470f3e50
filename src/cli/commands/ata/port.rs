//! Commands to a drive that is open here or in a server, with its refusals put into words.

use crate::base::{Error, ErrorKind, Result, units};
use crate::cli::flags::target::Target;
use crate::drive::Disk;
use crate::drive::ata::COMMAND_TIMEOUT;
use crate::sanitize::ata::security;
use crate::wire::ata::{
    self, BLOCK, Command, Credential, Dco, Identify, PasswordBlock, Registers, Width,
};

pub struct Port<'a> {
    pub target: &'a Target,
    /// The drive as it was before the operation.
    pub disk: &'a Disk,
}

impl Port<'_> {
    pub fn send(&self, command: Command, data: &mut [u8]) -> Result<Registers> {
        let drive = match self.target {
            Target::Served(client) => return client.ata(&command, data),
            Target::Direct(disk) => &disk.ata,
        };
        drive.execute(&command, data, COMMAND_TIMEOUT).map_err(|error| {
            let (kind, remedy) = match self.disk.emulated {
                true => (ErrorKind::Refused, "check that the image's folder is writable"),
                false => {
                    (ErrorKind::Inconclusive, "see what state it is in with `nullproof inspect`")
                }
            };
            Error::new(
                kind,
                format!("the drive did not answer {}: {error}", command.name()),
                remedy,
            )
        })
    }

    pub fn require(&self, command: Command, data: &mut [u8]) -> Result<Registers> {
        self.accepted(command, self.send(command, data)?)
    }

    pub fn accepted(&self, command: Command, answer: Registers) -> Result<Registers> {
        if answer.succeeded() {
            return Ok(answer);
        }
        let cause = format!("the drive refused {} ({answer})", command.name());
        Err(Error::refused(cause, self.likely_remedy(command)))
    }

    /// A drive does not say why it aborts, so this goes by its state.
    fn likely_remedy(&self, command: Command) -> &'static str {
        use Command::*;
        let Disk { security, visible_sectors, native_sectors, factory_sectors, .. } = *self.disk;
        match command {
            SetPassword | Unlock | DisablePassword if security.frozen && self.disk.emulated => {
                "its security is frozen: power-cycle it in a server, or run `nullproof emulate` \
                 without --frozen"
            }
            SetPassword | Unlock | DisablePassword if security.frozen => {
                "its security is frozen: replug its power, or suspend to RAM and wake"
            }
            ReadNativeMax(_) | AmacGetNative => "its native capacity cannot be found or changed",
            Sanitize(ata::Sanitize::Status { clear_failure: false }) if !security.locked => {
                "if its last SANITIZE failed, add --clear-failure; otherwise it lacks the feature"
            }
            _ if security.locked => "it is locked: use the unlock or disable-password operation",
            DcoSet | DcoRestore if native_sectors.is_some_and(|it| it > visible_sectors) => {
                "first remove its HPA or AMAC limit: set-max to the native-max count, --persistent"
            }
            DcoRestore if native_sectors.is_some() && native_sectors == factory_sectors => {
                "it has no DCO to remove"
            }
            DcoSet if native_sectors < factory_sectors => "first remove its DCO with dco-restore",
            SetMax { .. } | AmacSet { .. } => {
                "power-cycle it: a drive takes one persistent limit in each power cycle"
            }
            _ => "it lacks the feature, or has it frozen until a power cycle",
        }
    }

    /// Sends a command that the drive checks a password for.
    pub fn present(&self, command: Command, credential: &Credential) -> Result<()> {
        let answer = self.send(command, &mut *PasswordBlock::new(credential).encode())?;
        if answer.aborted() && !self.disk.security.frozen {
            return Err(security::wrong_password(credential, &self.disk.security));
        }
        self.accepted(command, answer).map(drop)
    }

    fn fetch(&self, command: Command) -> Result<[u8; BLOCK]> {
        let mut block = [0; BLOCK];
        self.require(command, &mut block).map(|_| block)
    }

    pub fn identify(&self) -> Result<Identify> {
        Identify::decode(&self.fetch(Command::Identify)?).map_err(garbled)
    }

    /// The factory count of sectors, and the data of DEVICE CONFIGURATION IDENTIFY.
    pub fn overlay(&self) -> Result<(u64, [u8; BLOCK])> {
        let block = self.fetch(Command::DcoIdentify)?;
        let dco =
            Dco::decode(&block).ok_or_else(|| garbled("the DCO data has a wrong checksum"))?;
        Ok((dco.last_lba.saturating_add(1), block))
    }

    pub fn native_sectors(&self) -> Result<u64> {
        let query = self.identify()?.native_max_query();
        Ok(self.require(query, &mut [])?.lba.saturating_add(1))
    }

    /// The last LBA of a capacity of `sectors`, which must be 1 to `most`.
    pub fn last_lba(sectors: u64, most: u64) -> Result<u64> {
        sectors.checked_sub(1).filter(|last| *last < most).ok_or_else(|| {
            Error::refused(
                format!("the drive has only {}", units::sectors(most)),
                "give a count of sectors up to that",
            )
        })
    }

    pub fn set_max(&self, sectors: u64, persistent: bool) -> Result<()> {
        let last_lba = Self::last_lba(sectors, self.native_sectors()?)?;
        let identify = self.identify()?;
        if identify.has_amac() && !persistent {
            return Err(Error::refused(
                "this drive has AMAC, whose limit always outlasts the power",
                "add --persistent",
            ));
        }
        if identify.has_amac() {
            return self.require(Command::AmacSet { last_lba }, &mut []).map(drop);
        }
        let pair = |width| {
            self.require(Command::ReadNativeMax(width), &mut [])?;
            self.require(Command::SetMax { width, last_lba, persistent }, &mut []).map(drop)
        };
        // An HPA made with the 28-bit command yields to no other.
        pair(identify.width()).or_else(|error| {
            let fits = error.kind() == ErrorKind::Refused && last_lba < Width::Lba28.max_lba();
            if fits && pair(Width::Lba28).is_ok() { Ok(()) } else { Err(error) }
        })
    }

    pub fn power_cycle(&self) -> Result<()> {
        match self.target {
            Target::Direct(drive) => drive.ata.power_cycle(),
            Target::Served(client) => client.power_cycle(),
        }
    }
}

fn garbled(cause: &str) -> Error {
    Error::inconclusive(cause, "check the drive's connection")
}
