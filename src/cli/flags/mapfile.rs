//! `--mapfile FILE`, for the commands that only read.

use std::ffi::OsStr;
use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::job::batch::Entry;
use crate::sanitize::{self, OpenDisk};
use crate::store::{Access, Format};

#[derive(clap::Args)]
#[group(skip)]
pub struct Mapfile {
    /// GNU ddrescue's map of the target; what it did not rescue is then unreadable
    #[arg(long, value_name = "FILE")]
    mapfile: Option<PathBuf>,
}

impl Mapfile {
    /// Opens a command's only target.
    pub fn open(&self, target: &OsStr, format: Option<Format>, access: Access) -> Result<OpenDisk> {
        match &self.mapfile {
            Some(mapfile) => sanitize::open_rescued(target, format, access, mapfile),
            None => sanitize::open(target, format, access),
        }
    }

    pub fn apply_to(&self, entries: &mut [Entry]) -> Result<()> {
        match entries {
            [only] => only.mapfile.clone_from(&self.mapfile),
            _ if self.mapfile.is_none() => {}
            _ => {
                let cause = "--mapfile describes one image, and there are several";
                return Err(Error::usage(cause, "verify each by itself"));
            }
        }
        Ok(())
    }
}
