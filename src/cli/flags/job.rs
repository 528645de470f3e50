//! The flags of a read-back, and the drive's password.

use std::path::PathBuf;

use crate::base::Result;
use crate::cli::terminal::prompt;
use crate::serve::control::JobRequest;
use crate::verify::{Coverage, Fill, Mode, ReadBack, Seed};

#[derive(clap::Args)]
#[command(next_help_heading = "Read-back")]
pub struct ReadBackArgs {
    /// How much to read back
    #[arg(long, default_value = "auto")]
    mode: Mode,
    /// The share of the disk that a sample reads
    #[arg(long, value_name = "PERCENT", default_value = "10")]
    coverage: Coverage,
    /// An auditor's seed for the sample [default: a fresh one]
    #[arg(long, value_name = "HEX64")]
    seed: Option<Seed>,
    /// The repeating bytes that the disk must hold [default: zeros, or the fill that the erase left]
    #[arg(long, value_name = "HEX")]
    expect: Option<Fill>,
    /// Stop at the first residue
    #[arg(long)]
    fail_fast: bool,
}

impl From<ReadBackArgs> for ReadBack {
    fn from(ReadBackArgs { mode, coverage, seed, expect, fail_fast }: ReadBackArgs) -> Self {
        let expect = expect.map(Into::into);
        Self { mode, coverage, seed, expect, fail_fast, ..Self::default() }
    }
}

#[derive(clap::Args)]
pub struct PasswordArgs {
    /// A file with the password that the drive already has: text, NULL, or hex: and 64 digits
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// That password is the master password
    #[arg(long)]
    master: bool,
}

impl PasswordArgs {
    /// A request that holds only the password.
    pub fn request(&self) -> Result<JobRequest> {
        let mut request = JobRequest { master: self.master, ..JobRequest::default() };
        if let Some(path) = &self.password_file {
            request.set_password(&prompt::password_from(path)?);
        }
        Ok(request)
    }
}
