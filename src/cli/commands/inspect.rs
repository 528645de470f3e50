use std::ffi::OsString;
use std::path::PathBuf;

use crate::base::{Result, units};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::flags::target;
use crate::cli::terminal::output;
use crate::drive::{self, Disk};
use crate::store::Access;
use crate::wire::ata::Security;

/// Show a disk's identity, capacities and security state
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  nullproof inspect /dev/sdX
  nullproof inspect --control ctl.sock vm --json
  hdparm --Istdout /dev/sdX > id.txt && nullproof inspect --identify id.txt")]
pub struct Args {
    /// An image, a block device or an NBD URI
    #[arg(value_name = "TARGET", required_unless_present = "identify")]
    name: Option<OsString>,
    /// Decode saved IDENTIFY data instead: 512 raw bytes, or the text of `hdparm --Istdout`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["name", "control", "format"])]
    identify: Option<PathBuf>,
    /// Print the report's `disk` object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: target::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let mut quarantined = false;
        let disk = match &self.identify {
            Some(path) => drive::ata::read_capture(path)?,
            None => {
                let target = self.target.open(&self.name.unwrap_or_default(), Access::Inspect)?;
                let disk = target.disk()?;
                quarantined = target.is_quarantined(global.state().ok().as_ref(), &disk)?;
                disk
            }
        };
        if self.json {
            output::json(&disk);
            return Ok(Exit::Passed);
        }
        let mut rows = rows(&disk);
        if quarantined {
            rows.push(("Quarantine", "yes: its last erase did not pass".into()));
        }
        output::table(
            &rows.into_iter().map(|(label, value)| vec![label.into(), value]).collect::<Vec<_>>(),
        );
        Ok(Exit::Passed)
    }
}

fn rows(disk: &Disk) -> Vec<(&'static str, String)> {
    let capacity = |sectors: Option<u64>, below: Option<u64>, area: &str| {
        let Some(sectors) = sectors else { return "unknown".into() };
        let hidden = below
            .filter(|&below| below < sectors)
            .map(|below| format!(", {} hidden by {area}", units::count(sectors - below)));
        let bytes = units::bytes(sectors.saturating_mul(disk.sector_size.into()));
        format!("{} ({bytes}){}", units::sectors(sectors), hidden.unwrap_or_default())
    };
    let drive = match &disk.profile {
        Some(profile) => format!("emulated, profile {profile}"),
        None if disk.emulated || disk.takes_no_commands() => "none; the host erases it".into(),
        None => "ATA".into(),
    };
    vec![
        ("Target", disk.location.clone()),
        ("Drive", drive),
        ("Model", disk.model.clone()),
        ("Serial", disk.serial.clone()),
        ("Firmware", disk.firmware.clone()),
        (
            "Sector",
            format!("{} bytes logical, {} physical", disk.sector_size, disk.physical_sector_size),
        ),
        ("Visible", capacity(Some(disk.visible_sectors), None, "")),
        (
            "Native",
            capacity(disk.native_sectors, Some(disk.visible_sectors), "an HPA or AMAC limit"),
        ),
        ("Factory", capacity(disk.factory_sectors, disk.native_sectors, "a DCO")),
        ("Security", security(&disk.security)),
    ]
}

pub fn security(security: &Security) -> String {
    if !security.supported {
        return "not supported".into();
    }
    let flags = [
        (!security.enabled, "no password"),
        (security.enabled, "password set"),
        (security.enabled && security.level_maximum, "level Maximum"),
        (security.locked, "locked"),
        (security.frozen, "frozen"),
        (security.attempts_expired, "no attempts left"),
        (security.enhanced_erase, "enhanced erase offered"),
    ];
    let estimate = security.erase_minutes.map(|minutes| format!("erase takes about {minutes} min"));
    let words = flags.into_iter().filter(|(set, _)| *set).map(|(_, words)| words.to_owned());
    words.chain(estimate).collect::<Vec<_>>().join(", ")
}
