use std::ffi::OsString;

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::flags::Formats;
use crate::cli::flags::addition::Addition;
use crate::serve::control::AddRequest;

/// Give a running server another disk
#[derive(clap::Args)]
#[command(after_help = "\
The disk returns when the server starts again with the same control socket and state folder.
Use a fresh name for each tenant, because a QEMU that was cut off reconnects to its old name.
Adding a served name again takes up the size of a disk that has grown.

Examples:
  nullproof add --control ctl.sock vm-7f3a=vm.qcow2 --format qcow2
  nullproof add --control ctl.sock vm-90c1=slot.img --socket vm-90c1.sock --require-erased")]
pub struct Args {
    /// The name that clients ask for, and an image, a block device or an NBD URI
    #[arg(value_name = "NAME=TARGET")]
    disk: OsString,
    #[command(flatten)]
    addition: Addition,
    #[command(flatten)]
    formats: Formats,
    /// Refuse writes and erases
    #[arg(long)]
    read_only: bool,
    /// Refuse the disk unless its last erase passed and a read-back agrees
    #[arg(long)]
    require_erased: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let (name, target) = Addition::split(&self.disk)?;
        let names = [name.as_ref(), target.as_os_str()];
        self.formats.check(&names)?;
        let format = self.formats.of(&names)?;
        let Self { read_only, require_erased, .. } = self;
        let request = AddRequest { format, read_only, require_erased, ..AddRequest::default() };
        self.addition.send(&name, &target, request).map(|()| Exit::Passed)
    }
}
