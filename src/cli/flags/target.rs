//! A target on the command line: a disk that we open, or the name of one in a running server.

use std::ffi::OsStr;
use std::path::PathBuf;

use crate::base::Result;
use crate::cli::client::Client;
use crate::cli::flags::Formats;
use crate::drive::Disk;
use crate::job::{self, StateDir};
use crate::sanitize::{self, OpenDisk};
use crate::store::Access;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Take TARGET as the name of a disk in the server on this control socket
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,
    #[command(flatten)]
    pub formats: Formats,
}

pub enum Target {
    Direct(OpenDisk),
    Served(Client),
}

impl Args {
    /// Opens a command's only target.
    pub fn open(&self, name: &OsStr, access: Access) -> Result<Target> {
        match &self.control {
            Some(socket) => Client::new(socket, &name.to_string_lossy()).map(Target::Served),
            None => sanitize::open(name, self.formats.of_only(name)?, access).map(Target::Direct),
        }
    }
}

impl Target {
    pub fn is_quarantined(&self, state: Option<&StateDir>, disk: &Disk) -> Result<bool> {
        match self {
            Self::Direct(open) => {
                Ok(state.is_some_and(|state| job::is_quarantined(state, open.origin(), disk)))
            }
            Self::Served(client) => client.is_quarantined(),
        }
    }

    pub fn disk(&self) -> Result<Disk> {
        match self {
            Self::Direct(disk) => disk.describe(),
            Self::Served(client) => client.disk(),
        }
    }
}
