mod operation;
mod port;

use std::ffi::OsString;
use std::sync::Arc;

use crate::base::text::printable;
use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::target::{self, Target};
use crate::cli::terminal::output;
use crate::cli::terminal::prompt;
use crate::drive::Disk;
use crate::emulate::ata::{self as emulated, Settings};
use crate::sanitize::OpenDisk;
use crate::store::{self, Access, Kind};
use operation::{Effect, Operation};
use port::Port;

/// Send a drive one ATA operation; none of them erases
#[derive(clap::Args)]
#[command(
    subcommand_value_name = "OPERATION",
    subcommand_help_heading = "Operations",
    disable_help_subcommand = true,
    mut_arg("control", |arg| arg.global(true)),
    mut_arg("format", |arg| arg.global(true)),
    after_help = "\
Opening an emulated drive is a power-on, so what lasts only until power-off needs a server and
--control.

Examples:
  nullproof ata disk.img identify | hdparm --Istdin
  nullproof ata disk.img set-password --password-file secret.txt
  nullproof ata /dev/sdX set-max 1000000 --persistent --confirm SERIAL
  nullproof ata --control ctl.sock vm freeze"
)]
pub struct Args {
    /// An ATA drive or a raw image
    #[arg(value_name = "TARGET")]
    name: OsString,
    #[command(subcommand)]
    operation: Operation,
    /// Confirm an operation that can lock a real drive or hide its sectors
    #[arg(long, global = true, conflicts_with = "confirm")]
    yes: bool,
    /// The same, by the drive's serial
    #[arg(long, global = true, value_name = "SERIAL")]
    confirm: Option<String>,
    /// Set a password through a USB or RAID bridge, which may then hide the locked drive
    #[arg(long, global = true)]
    allow_bridge: bool,
    #[command(flatten)]
    target: target::Args,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let effect = self.operation.effect();
        let access = if effect == Effect::Looks { Access::Inspect } else { Access::Write };
        let mut target = self.target.open(&self.name, access)?;
        let mut disk = target.disk()?;
        let direct = matches!(target, Target::Direct(_));
        if !matches!(disk.kind, Kind::Image | Kind::Ata) {
            if direct || effect == Effect::Lasts {
                return Err(Error::refused(
                    format!("{} does not speak ATA", disk.location),
                    "name an ATA drive or a raw image",
                ));
            }
            // The server shows its clients an emulated drive, whose state is not the disk's.
            let shown = Port { target: &target, disk: &disk }.identify()?;
            disk = Disk { emulated: true, security: shown.security(), ..disk };
        }
        self.check_bridge(&target)?;
        self.check_confirmation(&disk, prompt::is_interactive())?;
        let password = self.operation.password(&disk)?;
        let perform = |target: &Target| {
            self.operation.perform(&Port { target, disk: &disk }, password.as_ref())
        };

        let mut lines = perform(&target)?;
        let stateless = disk.is_plain() && effect == Effect::Lasts;
        if stateless && direct {
            // That was a rehearsal on a drive without memory, so a refusal leaves no file behind.
            drop(target);
            target = self.give_state()?;
            lines = perform(&target)?;
        }
        lines.into_iter().for_each(output::line);
        if stateless && !direct {
            output::note("This lasts only until the server stops: run `nullproof emulate` first.");
        } else if disk.emulated && direct && effect == Effect::UntilPowerOff {
            output::note(
                "An emulated drive loses power when this command ends; serve it and use --control.",
            );
        }
        Ok(Exit::Passed)
    }

    fn check_bridge(&self, target: &Target) -> Result<()> {
        match (target, &self.operation) {
            (Target::Direct(drive), Operation::SetPassword { .. }) if !self.allow_bridge => {
                drive.ata.traits().check_no_bridge()
            }
            _ => Ok(()),
        }
    }

    fn check_confirmation(&self, disk: &Disk, can_ask: bool) -> Result<()> {
        if let Some(serial) = &self.confirm {
            return disk.confirm(serial);
        }
        if self.yes || disk.kind != Kind::Ata || !self.operation.can_lock_or_hide() {
            return Ok(());
        }
        let risk = format!("this can lock {} or hide its sectors", disk.location);
        if can_ask && !disk.serial.is_empty() {
            let question = format!("Careful: {risk}. Type the serial ({}): ", disk.serial);
            return disk.confirm(&prompt::ask(&question));
        }
        Err(Error::refused(risk, format!("add --confirm '{}' or --yes", printable(&disk.serial))))
    }

    fn give_state(&self) -> Result<Target> {
        let store =
            store::open(&self.name, self.target.formats.of_only(&self.name)?, Access::Write)?;
        emulated::configure(Arc::clone(&store), &Settings::default())?;
        if let Some(path) = emulated::state_path(&*store) {
            output::note(format!("Created {} to keep the drive's state.", path.display()));
        }
        OpenDisk::of_store(store, Access::Write).map(Target::Direct)
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::store::Memory;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }

    #[test]
    fn a_real_drive_is_not_locked_or_shrunk_without_confirmation() {
        let drive = emulated::in_memory(Memory::new(vec![0; 4096]), &Settings::default()).unwrap();
        let real = Disk { kind: Kind::Ata, ..OpenDisk::of_ata(drive).describe().unwrap() };
        let allowed = |words: &str| {
            let Line { args } = Line::parse_from(format!("ata disk {words}").split_whitespace());
            args.check_confirmation(&real, false).is_ok()
        };
        for risky in ["set-password", "set-password --master", "set-max 5", "dco-set 5"] {
            let answers = ["", "--confirm OTHER", "--confirm MEMORY", "--yes"];
            let outcomes = answers.map(|answer| allowed(&format!("{risky} {answer}")));
            assert_eq!(outcomes, [false, false, true, true], "{risky}");
        }
        assert!(["identify", "unlock", "disable-password", "dco-restore"].into_iter().all(allowed));
    }
}
