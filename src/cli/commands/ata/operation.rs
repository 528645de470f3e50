//! The operations of `nullproof ata`, and the commands that each one sends.

use std::path::PathBuf;

use super::port::Port;
use crate::base::{Error, Result, units};
use crate::cli::terminal::prompt;
use crate::drive::Disk;
use crate::sanitize::ata::security;
use crate::wire::ata::{Command, Credential, Dco, PasswordBlock, Sanitize, SanitizeStatus};

#[derive(clap::Subcommand)]
pub enum Operation {
    /// Print the IDENTIFY data as `hdparm --Istdout` does
    Identify,
    /// Set a password; a user password locks the drive at its next power-on
    SetPassword {
        #[command(flatten)]
        password: PasswordSource,
        /// Let the master password erase the drive but not unlock it
        #[arg(long, conflicts_with = "master")]
        maximum: bool,
    },
    /// Unlock the drive until power-off
    Unlock(PasswordSource),
    /// Unlock the drive and remove its user password
    DisablePassword(PasswordSource),
    /// Make security commands abort until power-off
    Freeze,
    /// Print the count of sectors up to Native MAX
    NativeMax,
    /// Set the count of visible sectors, by HPA or AMAC
    SetMax {
        /// A count, not a last LBA
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        sectors: u64,
        /// Keep the limit across power cycles
        #[arg(long)]
        persistent: bool,
    },
    /// Forbid changes to the AMAC limit until power-off
    AmacFreeze,
    /// Print the factory count of sectors, DCO area included
    DcoIdentify,
    /// Lower the native count of sectors with a DCO
    DcoSet {
        /// A count, not a last LBA
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        sectors: u64,
    },
    /// Remove the DCO
    DcoRestore,
    /// Make DCO commands abort until power-off
    DcoFreeze,
    /// Show how the last SANITIZE went
    SanitizeStatus {
        /// Leave the failed state; the data may still be there
        #[arg(long)]
        clear_failure: bool,
    },
    /// Make SANITIZE abort until power-off
    SanitizeFreeze,
    /// Make sanitize-freeze abort until power-off
    SanitizeAntifreeze,
    /// Switch an emulated drive off and on
    PowerCycle,
}

#[derive(clap::Args)]
pub struct PasswordSource {
    /// A file with the password: text, NULL, or hex: and 64 digits [default: ask]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The master password, not the user's
    #[arg(long)]
    master: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Looks,
    UntilPowerOff,
    Lasts,
}

impl Operation {
    pub fn effect(&self) -> Effect {
        match self {
            Self::Identify
            | Self::NativeMax
            | Self::DcoIdentify
            | Self::SanitizeStatus { clear_failure: false } => Effect::Looks,
            Self::Unlock(_)
            | Self::Freeze
            | Self::SetMax { persistent: false, .. }
            | Self::AmacFreeze
            | Self::DcoFreeze
            | Self::SanitizeFreeze
            | Self::SanitizeAntifreeze
            | Self::PowerCycle => Effect::UntilPowerOff,
            Self::SetPassword { .. }
            | Self::DisablePassword(_)
            | Self::SetMax { persistent: true, .. }
            | Self::DcoSet { .. }
            | Self::DcoRestore
            | Self::SanitizeStatus { clear_failure: true } => Effect::Lasts,
        }
    }

    pub fn can_lock_or_hide(&self) -> bool {
        matches!(self, Self::SetPassword { .. } | Self::SetMax { .. } | Self::DcoSet { .. })
    }

    /// Gets the operation's password, unless the drive's state dooms it and an attempt with it.
    pub fn password(&self, disk: &Disk) -> Result<Option<Credential>> {
        let (source, new) = match self {
            Self::SetPassword { password, .. } => (password, true),
            Self::Unlock(source) | Self::DisablePassword(source) => (source, false),
            _ => return Ok(None),
        };
        let state = &disk.security;
        if !state.supported {
            return Err(Error::refused(
                "the drive does not support the ATA Security feature set",
                "see what it offers with `nullproof inspect`",
            ));
        }
        if !new {
            security::check_attempts(state)?;
            if !state.enabled {
                return Err(Error::refused("the drive has no password", "there is nothing to do"));
            }
            if source.master && state.level_maximum {
                return Err(Error::refused(
                    "at level Maximum the master password can only erase",
                    "give the user password, or run `nullproof erase --master`",
                ));
            }
        }
        source.read(new).map(Some)
    }

    /// Gives the lines to print.
    pub fn perform(&self, port: &Port, credential: Option<&Credential>) -> Result<Vec<String>> {
        let done = |command, line: &str| port.require(command, &mut []).map(|_| line.to_owned());
        let line = match (self, credential) {
            (Self::Identify, _) => return Ok(port.identify()?.to_hdparm_text()),
            (Self::SetPassword { maximum, .. }, Some(new)) => set_password(port, new, *maximum)?,
            (Self::Unlock(_), Some(credential)) => {
                port.present(Command::Unlock, credential)?;
                "The drive is unlocked.".into()
            }
            (Self::DisablePassword(_), Some(credential)) => {
                if port.disk.security.locked {
                    port.present(Command::Unlock, credential)?;
                }
                port.present(Command::DisablePassword, credential)?;
                "The password is removed; security is off.".into()
            }
            (Self::SetPassword { .. } | Self::Unlock(_) | Self::DisablePassword(_), None) => {
                return Err(no_password());
            }
            (Self::Freeze, _) => done(Command::FreezeLock, "Security is frozen.")?,
            (Self::NativeMax, _) => port.native_sectors()?.to_string(),
            (Self::SetMax { sectors, persistent }, _) => {
                port.set_max(*sectors, *persistent)?;
                format!("The drive now shows {}.", units::sectors(port.identify()?.sectors()))
            }
            (Self::AmacFreeze, _) => done(Command::AmacFreeze, "The AMAC limit is frozen.")?,
            (Self::DcoIdentify, _) => port.overlay()?.0.to_string(),
            (Self::DcoSet { sectors }, _) => dco_set(port, *sectors)?,
            (Self::DcoRestore, _) => done(Command::DcoRestore, "The DCO is removed.")?,
            (Self::DcoFreeze, _) => done(Command::DcoFreeze, "The DCO is frozen.")?,
            (Self::SanitizeStatus { clear_failure }, _) => sanitize_status(port, *clear_failure)?,
            (Self::SanitizeFreeze, _) => {
                done(Command::Sanitize(Sanitize::Freeze), "SANITIZE is frozen.")?
            }
            (Self::SanitizeAntifreeze, _) => {
                done(Command::Sanitize(Sanitize::Antifreeze), "SANITIZE cannot be frozen.")?
            }
            (Self::PowerCycle, _) => {
                port.power_cycle()?;
                "The drive was switched off and on.".into()
            }
        };
        Ok(vec![line])
    }
}

impl PasswordSource {
    fn read(&self, new: bool) -> Result<Credential> {
        let ask = |question| prompt::ask_password(question)?.ok_or_else(no_password);
        let password = match &self.password_file {
            Some(path) => prompt::password_from(path)?,
            None if !prompt::is_interactive() => return Err(no_password()),
            None if !new => ask("Password: ")?,
            None => {
                let password = ask("New password: ")?;
                if password != ask("The same again: ")? {
                    return Err(Error::refused("the two passwords differ", "try again"));
                }
                password
            }
        };
        Ok(Credential { password, master: self.master })
    }
}

fn no_password() -> Error {
    Error::refused(
        "no password was given",
        "type one at a terminal, or give --password-file; a file that says NULL is the empty one",
    )
}

fn set_password(port: &Port, credential: &Credential, maximum: bool) -> Result<String> {
    // As in hdparm, the identifier counts changes of the master password, avoiding 0 and FFFFh.
    let master_identifier = match port.identify()?.master_identifier() {
        _ if !credential.master => 0,
        0xFFFE.. => 1,
        identifier => identifier + 1,
    };
    let block = PasswordBlock { maximum, master_identifier, ..PasswordBlock::new(credential) };
    port.require(Command::SetPassword, &mut *block.encode())?;
    Ok(match credential.master {
        true => "The master password is set.".into(),
        false => "The user password is set; the drive locks at its next power-on.".into(),
    })
}

fn dco_set(port: &Port, sectors: u64) -> Result<String> {
    let (factory, mut block) = port.overlay()?;
    Dco::set_last_lba(&mut block, Port::last_lba(sectors, factory)?);
    port.require(Command::DcoSet, &mut block)?;
    Ok(format!("The drive's native capacity is now {}.", units::sectors(sectors)))
}

fn sanitize_status(port: &Port, clear_failure: bool) -> Result<String> {
    let command = Command::Sanitize(Sanitize::Status { clear_failure });
    let answer = port.send(command, &mut [])?;
    if SanitizeStatus::reports_failure(&answer) {
        return Err(Error::failed(
            "the drive's last SANITIZE failed, and it serves no data",
            "leave that state with --clear-failure, then erase it again",
        ));
    }
    let status = SanitizeStatus::decode(&port.accepted(command, answer)?);
    let state = match status.running {
        Some(share) => format!("SANITIZE is running, {}% done", u32::from(share) * 100 / 65536),
        None if status.succeeded => "The last SANITIZE succeeded".into(),
        None => "No SANITIZE is running or has succeeded".into(),
    };
    let flag = match status {
        SanitizeStatus { frozen: true, .. } => "; the feature is frozen",
        SanitizeStatus { antifreeze: true, .. } => "; the feature cannot be frozen",
        _ => "",
    };
    Ok(format!("{state}{flag}."))
}
