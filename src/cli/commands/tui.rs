use std::ffi::OsString;
use std::sync::Arc;

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::flags::job::{EraseArgs, JobArgs};
use crate::cli::flags::{Formats, Global, manifest, report};
use crate::cli::tui::{self, Setup};
use crate::job::batch::{Targets, attach_data_files};

/// Select, tag and erase disks in a full-screen view
#[derive(clap::Args)]
#[command(after_help = "\
The options are the defaults for every disk. In the view, ? shows the keys.

Examples:
  nullproof tui --report-dir reports --render pdf
  nullproof tui --manifest disks.csv --customer 'Example Ltd'
  nullproof tui a.img b.img")]
pub struct Args {
    /// Images, block devices or NBD URIs [default: the manifest's, or this machine's disks]
    #[arg(value_name = "TARGET")]
    targets: Vec<OsString>,
    #[command(flatten)]
    formats: Formats,
    #[command(flatten)]
    manifest: manifest::Args,
    #[command(flatten)]
    erase: EraseArgs,
    #[command(flatten)]
    job: JobArgs,
    #[command(flatten)]
    reports: report::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        // Any number of disks can come, so one file cannot hold their reports.
        let reports = self.reports.reports(global, usize::MAX)?;
        let mut request = self.erase.added_to(self.job.request()?);
        request.require_serials = self.manifest.require_serials;
        request.certificate = reports.certificate.clone();
        let targets = Arc::new(Targets { given: self.targets, manifest: self.manifest.read()? });
        let entries = attach_data_files(self.formats.entries(&targets.named(), &request)?);
        tui::run(Setup { targets, entries, request, reports })
    }
}
