//! The arguments that name the disks of a batch.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::BatchResults;
use crate::base::Result;
use crate::cli::client::Client;
use crate::cli::flags::{manifest, target};
use crate::cli::terminal::output;
use crate::drive::Disk;
use crate::job::batch::{Entry, Server, Targets, attach_data_files};
use crate::job::manifest::Row;
use crate::job::{JobKind, JobRequest, Proposal};

#[derive(clap::Args)]
pub struct TargetArgs {
    /// Images, block devices or NBD URIs
    #[arg(value_name = "TARGET", required_unless_present = "manifest")]
    pub targets: Vec<OsString>,
    #[command(flatten)]
    how: target::Args,
    #[command(flatten)]
    pub manifest: manifest::Args,
    /// Pass over the manifest's rows that match no disk
    #[arg(long, requires = "manifest")]
    skip_absent: bool,
}

impl TargetArgs {
    pub fn control(&self) -> Option<&Path> {
        self.how.control.as_deref()
    }

    /// An entry for each disk. The `results` learn their names as soon as they are known.
    pub fn entries(
        &self,
        request: &JobRequest,
        kind: JobKind,
        results: &mut BatchResults,
    ) -> Result<Vec<Entry>> {
        let targets = Targets { given: self.targets.clone(), manifest: self.manifest.read()? };
        if let (Some(manifest), []) = (&targets.manifest, &*targets.given) {
            results.expect(manifest.rows.iter().map(Row::label));
        }
        let server = self.control().map(|it| Arc::new(Socket(it.into())) as Arc<dyn Server>);
        let names = if server.is_some() { targets.named() } else { targets.candidates()? };
        if server.is_none() {
            results.note_unseen(targets.unseen(request.require_serials));
        }
        let mut candidates = self.how.formats.entries(&names, request)?;
        candidates.iter_mut().for_each(|entry| entry.server.clone_from(&server));
        let selected = targets.select(candidates, kind, self.skip_absent, output::warning)?;
        let entries = attach_data_files(selected);
        results.expect_entries(&entries);
        Ok(entries)
    }
}

/// A server's control socket.
struct Socket(PathBuf);

impl Server for Socket {
    fn disk(&self, name: &str) -> Result<Disk> {
        Client::new(&self.0, name)?.disk()
    }

    fn propose(&self, name: &str, request: &JobRequest) -> Result<Proposal> {
        Client::new(&self.0, name)?.propose(request)
    }
}
