//! The flags of an erase and of a read-back, and the drive's password.

use std::path::PathBuf;

use crate::base::{Result, units};
use crate::cli::terminal::prompt;
use crate::job::{JobRequest, check_rate};
use crate::sanitize::{Category, Method, Passes};
use crate::verify::{Coverage, Digest, Expectation, Mode, ReadBack, Seed};

#[derive(clap::Args)]
pub struct EraseArgs {
    /// How to erase
    #[arg(long, default_value = "auto")]
    method: Method,
    /// Refuse, before any change, a disk whose erase would not earn this category
    #[arg(long, value_name = "CATEGORY")]
    require: Option<Category>,
    /// Overwrite several times, for a contract that says so: a list such as random,ff,00, or dod-3,
    /// dod-7 or is5. The last pass is always zeros
    #[arg(long, value_name = "LIST")]
    passes: Option<Passes>,
    /// Go on with an interrupted overwrite; refuse a disk that has none
    #[arg(long)]
    resume: bool,
    /// Free an image's blocks once the erase has passed
    #[arg(long)]
    reclaim: bool,
    /// Keep a DCO, AMAC or SCSI capacity limit; what it hides is then not proven erased
    #[arg(long)]
    keep_dco: bool,
    /// Send erasing commands through a USB or RAID bridge
    #[arg(long)]
    allow_bridge: bool,
    /// Send erasing commands to an NVMe drive over a network, where other hosts may share it
    #[arg(long)]
    allow_fabrics: bool,
    /// Pass over a disk that this state folder has begun to erase; refuse if that cannot be known
    #[arg(long, overrides_with = "once")]
    once: bool,
    /// First stop the idle LVM volumes, RAID arrays and mapped devices that lie wholly on the targets
    #[arg(long)]
    deactivate: bool,
}

impl EraseArgs {
    pub fn added_to(self, request: JobRequest) -> JobRequest {
        let Self { require, passes, resume, deactivate, .. } = self;
        let request = JobRequest { require, passes, resume, deactivate, ..request };
        let Self { method, reclaim, keep_dco, allow_bridge, allow_fabrics, once, .. } = self;
        JobRequest { method, reclaim, keep_dco, allow_bridge, allow_fabrics, once, ..request }
    }
}

/// What every job on a disk takes.
#[derive(clap::Args)]
pub struct JobArgs {
    /// Read and write each disk at most this fast, in bytes a second, such as 200M
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// A file with the password that the drive already has: text, NULL, or hex: and 64 digits
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// That password is the master password
    #[arg(long)]
    master: bool,
    #[command(flatten)]
    read_back: ReadBackArgs,
}

impl JobArgs {
    pub fn request(self) -> Result<JobRequest> {
        let Self { rate, master, .. } = self;
        let read_back = self.read_back.into();
        let mut request = JobRequest { rate, master, read_back, ..JobRequest::default() };
        if let Some(path) = &self.password_file {
            request.set_password(prompt::password_from(path)?.as_bytes());
        }
        Ok(request)
    }
}

fn parse_rate(typed: &str) -> Result<u64, String> {
    let rate = units::parse_bytes(typed.to_lowercase().trim().trim_end_matches("/s"))?;
    check_rate(rate).map_err(|cause| format!("{cause}; add a unit, as in 200M"))
}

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
    /// The repeating bytes that the disk must hold; or, for verify, `random` to check another
    /// tool's random pass [default: zeros, or the fill that the erase left]
    #[arg(long, value_name = "HEX|random")]
    expect: Option<Expectation>,
    /// Also compute these digests of the whole disk, such as md5,sha1; they need a full read-back
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    digest: Vec<Digest>,
    /// Stop at the first residue
    #[arg(long)]
    fail_fast: bool,
}

impl From<ReadBackArgs> for ReadBack {
    fn from(flags: ReadBackArgs) -> Self {
        let ReadBackArgs { mode, coverage, seed, expect, digest, fail_fast } = flags;
        Self { mode, coverage, seed, expect, digest: digest.into_iter().collect(), fail_fast }
    }
}
