//! A target on the command line: a disk that we open, or the name of one in a running server.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use crate::base::Result;
use crate::drive::{self, Disk, Drive};
use crate::job;
use crate::serve::control::Client;
use crate::store::{Access, Format};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Take TARGET as the name of a disk in the server on this control socket
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,
    /// The format of an image; needed when the file starts like a container
    #[arg(long)]
    pub format: Option<Format>,
}

pub enum Target {
    Direct(Arc<dyn Drive>),
    Served(Client),
}

impl Args {
    pub fn open(&self, name: &OsStr, access: Access) -> Result<Target> {
        match &self.control {
            Some(socket) => Client::new(socket, &name.to_string_lossy()).map(Target::Served),
            None => drive::open(name, self.format, access).map(Target::Direct),
        }
    }
}

impl Target {
    pub fn disk(&self) -> Result<Disk> {
        match self {
            Self::Direct(drive) => job::inspect(&**drive),
            Self::Served(client) => client.disk(),
        }
    }
}
