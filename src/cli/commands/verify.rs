use std::ffi::OsString;

use crate::base::Result;
use crate::cli::batch::{Action, Batch};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::flags::job::{PasswordArgs, ReadBackArgs};
use crate::cli::flags::report;
use crate::cli::flags::target;
use crate::serve::control::JobRequest;
use crate::store::Access;

/// Read disks back from LBA 0 to Native MAX, changing no data
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  nullproof verify /dev/sdX --mode full
  nullproof verify disk.img --mode sampled --coverage 20 --json
  nullproof verify 'nbd+unix:///disk?socket=nbd.sock' --expect ff
  nullproof verify /dev/sdX --resume")]
pub struct Args {
    /// Images, block devices or NBD URIs
    #[arg(required = true, value_name = "TARGET")]
    targets: Vec<OsString>,
    /// Remove a DCO or AMAC limit for good, to read what it hides
    #[arg(long)]
    restore_dco: bool,
    /// Continue an interrupted read-back from its checkpoint
    #[arg(long)]
    resume: bool,
    /// Print each report as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    password: PasswordArgs,
    #[command(flatten)]
    target: target::Args,
    #[command(flatten)]
    read_back: ReadBackArgs,
    #[command(flatten)]
    reports: report::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let Self { restore_dco, resume, .. } = self;
        let request = JobRequest {
            restore_dco,
            resume,
            read_back: self.read_back.into(),
            ..self.password.request()?
        };
        let reports = self.reports.reports(global, self.targets.len())?;
        Batch::open(&self.targets, &self.target, Access::Read, &request, reports)?
            .run(Action::Verify, self.json)
    }
}
