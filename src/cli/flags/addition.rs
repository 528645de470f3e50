//! What `add` and `create` share.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use crate::base::text::printable;
use crate::base::{Error, Result};
use crate::cli::terminal::output;
use crate::serve::control::{AddRequest, Client};
use crate::serve::name;
use crate::store::FileRole;
use crate::store::remote::absolute_target;

#[derive(clap::Args)]
#[group(skip)]
pub struct Addition {
    /// The server's control socket
    #[arg(long, value_name = "PATH")]
    control: PathBuf,
    /// Serve it over NBD on this socket alone, which reaches no other disk
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl Addition {
    pub fn split(disk: &OsStr) -> Result<(String, OsString)> {
        name::split(disk).ok_or_else(|| {
            Error::usage(
                format!("{disk:?} does not start with a disk's name"),
                format!("write NAME=TARGET, where a name has {}", name::RULE),
            )
        })
    }

    /// Shows each other file that the disk reaches.
    pub fn send(self, name: &str, target: &OsStr, request: AddRequest) -> Result<()> {
        let socket = self.socket.map(|path| std::path::absolute(&path).unwrap_or(path));
        let request = AddRequest { target: absolute_target(target)?, socket, ..request };
        let disk = Client::new(&self.control, name)?.add(&request)?;
        output::line(format!("{} is served as {name}.", target.display()));
        for file in disk.files.iter().filter(|file| file.role != FileRole::Image) {
            let role = if file.role == FileRole::Backing { "backing" } else { "data" };
            output::line(format!(
                "Its clients also reach the {role} file {}.",
                printable(&file.path)
            ));
        }
        Ok(())
    }
}
