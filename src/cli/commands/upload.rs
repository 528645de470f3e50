use std::cell::Cell;

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::flags::{Global, upload};
use crate::cli::terminal::output;
use crate::job;

/// Send the signed files that are still waiting for their server
#[derive(clap::Args)]
#[command(mut_arg("upload_url", |url| url.help("Send them here [default: where each was meant to go]")))]
#[command(after_help = "\
The exit code is 0 if nothing is left waiting, and 1 if something is.

Examples:
  nullproof upload
  nullproof upload --upload-url https://files.example.com/erased --upload-token-file token")]
pub struct Args {
    #[command(flatten)]
    to: upload::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let (address, token_file) = (self.to.upload_url, self.to.upload_token_file);
        let has_sent = Cell::new(false);
        job::upload::send_waiting(
            &global.state()?,
            address.as_ref(),
            token_file.as_deref(),
            |url| {
                has_sent.set(true);
                output::line(format!("Sent {url}"));
            },
        )?;
        if !has_sent.get() {
            output::line("Nothing is waiting.");
        }
        Ok(Exit::Passed)
    }
}
