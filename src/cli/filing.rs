//! The flags that say what goes into a report and where it is stored.

use std::path::PathBuf;

use super::Global;
use crate::base::{Error, Result};
use crate::job::{Destination, Filing};
use crate::report::Certificate;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Report")]
pub struct Args {
    /// Write the report to this file, beside the copy in the state folder
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write each report into this folder
    #[arg(long, value_name = "DIR", conflicts_with = "report")]
    report_dir: Option<PathBuf>,
    #[command(flatten)]
    certificate: Certificate,
}

impl Args {
    /// How to file the reports of a run on this many disks.
    pub fn filing(self, global: &Global, disks: usize) -> Result<Filing> {
        let destination = match (self.report, self.report_dir) {
            (Some(_), _) if disks > 1 => {
                return Err(Error::usage(
                    "--report names one file, and there are several reports",
                    "use --report-dir",
                ));
            }
            (Some(file), _) => Destination::File(file),
            (None, folder) => folder.map(Destination::Folder).unwrap_or_default(),
        };
        Ok(Filing { state: global.state()?, certificate: self.certificate, destination })
    }
}
