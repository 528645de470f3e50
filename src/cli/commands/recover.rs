use std::ffi::OsString;

use crate::base::{Result, text};
use crate::cli::exit::Exit;
use crate::cli::flags::Formats;
use crate::cli::flags::Global;
use crate::cli::flags::report;
use crate::cli::terminal::output;
use crate::store::Access;
use crate::{job, sanitize};

/// Clean up after an interrupted erase
#[derive(clap::Args)]
#[command(after_help = "\
Removes the temporary password, puts back a lifted HPA and files the interrupted run's report.
It waits for an erase that the drive is still running. It starts none and lifts no quarantine.

Example:
  nullproof recover /dev/sdX")]
pub struct Args {
    /// An image, a block device or an NBD URI
    target: OsString,
    #[command(flatten)]
    formats: Formats,
    #[command(flatten)]
    reports: report::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let reports = self.reports.reports(global, 1)?;
        let disk =
            sanitize::open(&self.target, self.formats.of_only(&self.target)?, Access::Erase)?;
        let recovery = job::recover(&disk, &reports)?;
        recovery.on_drive.iter().for_each(output::line);
        for other in &recovery.elsewhere {
            output::line(format!(
                "An erase of {}, which shares bytes with this disk, is unfinished. Run `nullproof recover` on that.",
                text::printable(other)
            ));
        }
        if recovery.stored.is_none() && recovery.elsewhere.is_empty() {
            output::line("No erase of this disk is unfinished, so there is no report to file.");
        }
        if let Some(path) = recovery.stored.and_then(|stored| stored.path) {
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
