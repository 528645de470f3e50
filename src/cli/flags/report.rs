//! The flags that say what goes into a report and where it is stored.

use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::cli::flags::{Global, signer, stationery};
use crate::job::{Destination, ReportStore};
use crate::report::render::Rendering;
use crate::report::timestamp::Service;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Report")]
pub struct Args {
    /// Also write the report to this file; a name that ends in .pdf or .html gives a certificate
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write each report into this folder
    #[arg(long, value_name = "DIR", conflicts_with = "report")]
    report_dir: Option<PathBuf>,
    /// Draw a certificate beside each report of --report-dir or --report
    #[arg(long, value_name = "FORMAT", value_delimiter = ',')]
    render: Vec<Rendering>,
    /// Get an RFC 3161 timestamp for each report from this service, and store it as REPORT.tsr
    #[arg(long, value_name = "URL")]
    timestamp_url: Option<Service>,
    #[command(flatten)]
    upload: super::upload::Args,
    #[command(flatten)]
    stationery: stationery::Args,
    #[command(flatten)]
    signer: signer::Args,
}

impl Args {
    /// The files of the key that signs and of the upload's token, if they are named.
    #[cfg(feature = "server")]
    pub fn secrets(&self) -> Vec<PathBuf> {
        self.signer.secrets().into_iter().chain(self.upload.upload_token_file.clone()).collect()
    }

    /// How to file the reports of a run on this many disks.
    pub fn reports(self, global: &Global, disks: usize) -> Result<ReportStore> {
        let destination = match (self.report, self.report_dir) {
            (Some(_), _) if disks > 1 => {
                return Err(Error::usage(
                    "--report names one file, and there are several reports",
                    "use --report-dir",
                ));
            }
            (Some(file), _) => Destination::File(file),
            (None, Some(folder)) => Destination::folder(folder),
            (None, None) if self.render.is_empty() => Destination::Nowhere,
            (None, None) => {
                return Err(Error::usage(
                    "--render has no folder to put the certificates in",
                    "add --report-dir DIR",
                ));
            }
        };
        Ok(ReportStore {
            destination,
            renderings: self.render,
            stationery: self.stationery.read()?,
            timestamps: self.timestamp_url,
            uploads: self.upload.server()?,
            ..self.signer.reports(global)?
        })
    }
}
