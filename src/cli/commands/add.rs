use std::ffi::OsString;
use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::Formats;
use crate::cli::terminal::output;
use crate::serve::control::{AddRequest, Client};
use crate::serve::name;
use crate::store::remote::absolute_target;

/// Give a running server another disk
#[derive(clap::Args)]
#[command(after_help = "\
The disk returns when the server starts again with the same control socket and state folder.
Use a fresh name for each tenant, because a QEMU that was cut off reconnects to its old name.

Example:
  nullproof add --control ctl.sock vm-7f3a=vm.qcow2 --format qcow2")]
pub struct Args {
    /// The server's control socket
    #[arg(long, value_name = "PATH")]
    control: PathBuf,
    /// The name that clients ask for, and an image, a block device or an NBD URI
    #[arg(value_name = "NAME=TARGET")]
    disk: OsString,
    #[command(flatten)]
    formats: Formats,
    /// Refuse writes and erases
    #[arg(long)]
    read_only: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let (name, target) = name::split(&self.disk).ok_or_else(|| {
            Error::usage(
                format!("{:?} does not start with a disk's name", self.disk),
                format!("write NAME=TARGET, where a name has {}", name::RULE),
            )
        })?;
        let names = [name.as_ref(), target.as_os_str()];
        self.formats.check(&names)?;
        let (format, read_only) = (self.formats.of(&names)?, self.read_only);
        let request = AddRequest { target: absolute_target(&target)?, format, read_only };
        Client::new(&self.control, &name)?.add(&request)?;
        output::line(format!("{} is served as {name}.", target.display()));
        Ok(Exit::Passed)
    }
}
