use std::ffi::OsString;

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::flags::target::{self, Target};
use crate::cli::terminal::output;
use crate::job;
use crate::store::Access;

/// Lift the quarantine of a disk whose erase did not pass
#[derive(clap::Args)]
#[command(after_help = "\
Whatever the disk still holds can then be served again.

Examples:
  nullproof release disk.img
  nullproof release --control ctl.sock vm")]
pub struct Args {
    /// An image, a block device or an NBD URI
    #[arg(value_name = "TARGET")]
    name: OsString,
    #[command(flatten)]
    target: target::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        // The lock refuses a disk that a server holds, which would not notice the change.
        let target = self.target.open(&self.name, Access::Erase)?;
        let released = match &target {
            Target::Direct(open) => job::release(&global.state()?, open.origin(), &target.disk()?)?,
            Target::Served(client) => client.release()?,
        };
        output::line(format!(
            "{} {}.",
            self.name.display(),
            if released { "is released" } else { "was not quarantined" }
        ));
        Ok(Exit::Passed)
    }
}
