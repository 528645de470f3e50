use std::ffi::OsString;

use super::{Exit, Global, filing, output};
use crate::base::Result;
use crate::store::{Access, Format};
use crate::{drive, job};

/// Clean up after an interrupted erase
#[derive(clap::Args)]
#[command(after_help = "\
Removes the temporary password, puts back a lifted HPA and files the interrupted run's report.
It erases nothing and lifts no quarantine.

Example:
  nullproof recover /dev/sdX")]
pub struct Args {
    /// An image, a block device or an NBD URI
    target: OsString,
    /// The format of an image
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    filing: filing::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let filing = self.filing.filing(global, 1)?;
        let recovery =
            job::recover(&*drive::open(&self.target, self.format, Access::Erase)?, &filing)?;
        output::line(if recovery.removed_password {
            "Removed the temporary password; security is off."
        } else {
            "Security is off."
        });
        if recovery.restored_limit {
            output::line("Put the HPA back.");
        }
        if let Some(path) = recovery.filed.and_then(|filed| filed.path) {
            output::line(format!("The interrupted erase's report is {}.", path.display()));
        }
        if recovery.quarantined {
            output::line(
                "The disk may still hold data. It is quarantined until an erase passes or `nullproof release`.",
            );
        }
        Ok(Exit::Passed)
    }
}
