use std::ffi::OsString;

use crate::base::{Result, units};
use crate::cli::exit::Exit;
use crate::cli::flags::addition::Addition;
use crate::serve::control::AddRequest;

/// Have a running server make an empty disk, and serve it
#[derive(clap::Args)]
#[command(after_help = "\
The file is thin: it takes room only as it is written. It must not exist yet.

Example:
  nullproof create --control ctl.sock vm-7f3a=vm.img --size 20G --encrypt --socket vm-7f3a.sock")]
pub struct Args {
    /// The name that clients ask for, and the file to make
    #[arg(value_name = "NAME=FILE")]
    disk: OsString,
    #[command(flatten)]
    addition: Addition,
    /// The disk's size, such as 20G
    #[arg(long, value_parser = units::parse_bytes::<u64>)]
    size: u64,
    /// Store only ciphertext, under a key in the server's --key-dir; an erase then reaches backups
    #[arg(long)]
    encrypt: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let (name, target) = Addition::split(&self.disk)?;
        let request =
            AddRequest { size: Some(self.size), encrypt: self.encrypt, ..AddRequest::default() };
        self.addition.send(&name, &target, request).map(|()| Exit::Passed)
    }
}
