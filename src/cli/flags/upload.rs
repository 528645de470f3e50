//! The flags that name a server for signed files.

use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::job::upload::{Address, Server};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Send each signed file to URL/NAME by HTTP PUT; what cannot be sent waits for `nullproof upload`
    #[arg(long, value_name = "URL")]
    pub upload_url: Option<Address>,
    /// A file with the bearer token for that server, on one line
    #[arg(long, value_name = "FILE")]
    pub upload_token_file: Option<PathBuf>,
}

impl Args {
    pub fn server(&self) -> Result<Option<Server>> {
        let token_file = self.upload_token_file.as_deref();
        if self.upload_url.is_none() && token_file.is_some() {
            return Err(Error::usage("--upload-token-file has no server", "add --upload-url URL"));
        }
        self.upload_url.clone().map(|address| Server::new(address, token_file)).transpose()
    }
}
