//! The flags that say what certificates are printed on.

use std::path::PathBuf;

use crate::base::Result;
use crate::report::render::{Logo, Paper, Stationery};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Put this PNG or JPEG at the top of each certificate
    #[arg(long, value_name = "FILE")]
    logo: Option<PathBuf>,
    /// The size of a certificate's pages
    #[arg(long, value_name = "SIZE", value_enum, default_value_t)]
    paper: Paper,
}

impl Args {
    pub fn read(&self) -> Result<Stationery> {
        Ok(Stationery {
            logo: self.logo.as_deref().map(Logo::read).transpose()?,
            paper: self.paper,
        })
    }
}
