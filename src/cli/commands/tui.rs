use std::ffi::OsString;

use crate::base::Result;
use crate::cli::batch;
use crate::cli::exit::Exit;
use crate::cli::flags::job::{EraseArgs, JobArgs};
use crate::cli::flags::{Formats, Global, manifest, report};
use crate::cli::tui::{self, Setup};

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
        request.certificate = reports.certificate.clone();
        let manifest = self.manifest.read()?;
        let (targets, whole_machine) = match &manifest {
            _ if !self.targets.is_empty() => (self.targets, false),
            Some(manifest) => (manifest.targets(), manifest.has_row_without_target()),
            None => (Vec::new(), true),
        };
        let entries = batch::fold_data_files(batch::entries(&targets, &self.formats, &request)?);
        tui::run(Setup { entries, whole_machine, request, manifest, reports })
    }
}
