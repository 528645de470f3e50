//! What the user asks of one disk, before it is opened.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use crate::base::{Error, Obstacle, Result};
use crate::drive::{Disk, inventory};
use crate::job::manifest::Row;
use crate::job::{JobKind, JobRequest, Proposal, read_password, read_psid};
use crate::sanitize::{self, OpenDisk};
use crate::store::{self, Access, Format, MediumId};

/// A running server, which plans the erases of its own disks.
pub trait Server: Send + Sync {
    fn disk(&self, name: &str) -> Result<Disk>;
    fn propose(&self, name: &str, request: &JobRequest) -> Result<Proposal>;
}

/// A disk that we have opened, or the name of one in a server.
pub enum Handle {
    Direct(OpenDisk),
    Served(Arc<dyn Server>, String),
}

impl Handle {
    pub fn disk(&self) -> Result<Disk> {
        match self {
            Self::Direct(disk) => disk.describe(),
            Self::Served(server, name) => server.disk(name),
        }
    }
}

#[derive(Clone)]
pub struct Entry {
    pub target: OsString,
    pub format: Option<Format>,
    /// GNU ddrescue's map of the target.
    pub mapfile: Option<PathBuf>,
    /// The server that has the disk.
    pub server: Option<Arc<dyn Server>>,
    /// Other targets that are files of this image, and no disks of their own.
    pub data_files: Vec<OsString>,
    /// The serial that the disk must have, since the rest was said of that disk.
    pub serial: Option<String>,
    pub request: JobRequest,
}

impl Entry {
    pub fn new(target: OsString, format: Option<Format>, request: JobRequest) -> Self {
        let data_files = Vec::new();
        Self { target, format, mapfile: None, server: None, data_files, serial: None, request }
    }

    pub fn name(&self) -> String {
        self.target.to_string_lossy().into_owned()
    }

    /// Takes over what the disk's row of a manifest says. That wins over the flags.
    pub fn apply(&mut self, row: &Row, kind: JobKind) -> Result<()> {
        let within = |error: Error| {
            let cause = format!("line {} of the manifest: {}", row.line, error.cause());
            Error::usage(cause, error.remedy())
        };
        let request = &mut self.request;
        request.certificate = row.certificate.clone().over(&request.certificate).map_err(within)?;
        if kind == JobKind::Erase {
            request.method = row.method.unwrap_or(request.method);
            // A column for a read-back, which an erase passes over as `verify` does `method`.
            request.certificate.erased_by = None;
            if let Some(path) = &row.psid_file {
                request.psid = Some(read_psid(path).map_err(within)?);
            }
        }
        self.format = row.format.or(self.format);
        self.serial.clone_from(&row.serial);
        if let Some(path) = &row.password_file {
            request.password = Some(read_password(path).map_err(within)?.to_string());
        }
        Ok(())
    }

    pub fn open(&self, access: Access) -> Result<Handle> {
        let handle = match (&self.server, &self.mapfile) {
            (Some(server), _) => Handle::Served(server.clone(), self.name()),
            (None, Some(mapfile)) => {
                Handle::Direct(sanitize::open_rescued(&self.target, self.format, access, mapfile)?)
            }
            (None, None) => Handle::Direct(sanitize::open_among(
                &self.target,
                self.format,
                access,
                &self.data_media(),
            )?),
        };
        if let Some(wanted) = &self.serial {
            self.check_serial(&handle.disk()?, wanted)?;
        }
        Ok(handle)
    }

    pub fn data_media(&self) -> Vec<MediumId> {
        self.data_files.iter().filter_map(|file| MediumId::at(file.as_ref())).collect()
    }

    /// The serial that the disk has now. If it cannot be asked, as in another run's hands or in
    /// an unstated format, then the one that its file or the kernel gives.
    pub fn ask_serial(&self) -> Option<String> {
        let asked = inventory::keep_runs_out(self.target.as_ref())
            .and_then(|_guard| self.open(Access::Inspect)?.disk());
        let unasked = || store::open(&self.target, Some(Format::Raw), Access::Inspect).ok();
        match asked {
            Ok(disk) => Some(disk.serial),
            Err(_) if self.server.is_some() => None,
            Err(_) => unasked().map(|store| store.origin().serial.clone()),
        }
    }

    fn check_serial(&self, disk: &Disk, wanted: &str) -> Result<()> {
        if disk.serial.trim().eq_ignore_ascii_case(wanted.trim()) {
            return Ok(());
        }
        let cause = format!("{} has the serial {}, not {wanted}", self.name(), disk.serial);
        Err(Error::refused(cause, "check which disk is there now").because(Obstacle::NotConfirmed))
    }
}
