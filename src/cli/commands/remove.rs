use std::path::PathBuf;

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::terminal::output;
use crate::serve::control::{Client, RemoveRequest};

/// Have a running server flush a disk and stop serving it
#[derive(clap::Args)]
#[command(after_help = "\
This erases and deletes nothing. A disk on the server's command line returns at its next start.

Example:
  nullproof remove --control ctl.sock vm-7f3a")]
pub struct Args {
    /// The server's control socket
    #[arg(long, value_name = "PATH")]
    control: PathBuf,
    /// The disk's name in the server
    name: String,
    /// Cut off the clients that are attached
    #[arg(long)]
    detach: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        Client::new(&self.control, &self.name)?.remove(&RemoveRequest { detach: self.detach })?;
        output::line(format!("{} is no longer served. Its data is as it was.", self.name));
        Ok(Exit::Passed)
    }
}
