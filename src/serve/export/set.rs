//! All the disks of a server.

use std::ffi::OsString;
use std::sync::Arc;

use super::{Export, Policy};
use crate::base::{Error, Result};
use crate::job::Runner;
use crate::sanitize;
use crate::store::{Access, Format};

pub struct Exports {
    exports: Vec<Arc<Export>>,
    pub jobs: Arc<Runner>,
}

impl Exports {
    pub fn open(
        disks: &[(String, OsString)],
        format: Option<Format>,
        policy: Policy,
    ) -> Result<Self> {
        let mut all = Self { exports: Vec::new(), jobs: Arc::default() };
        let access = if policy.read_only { Access::Read } else { Access::Write };
        for (name, target) in disks {
            if all.find(name).is_some() {
                return Err(Error::usage(
                    format!("two disks are named {name:?}"),
                    "name each one, as in NAME=TARGET",
                ));
            }
            let export = Export::new(
                name,
                sanitize::open(target, format, access)?,
                &policy,
                all.jobs.clone(),
            )?;
            tracing::info!("serving {} as {name}", export.disk().location);
            all.exports.push(export);
        }
        Ok(all)
    }

    /// Serves one drive that is open already, as `disk`.
    #[cfg(any(test, fuzzing))]
    #[allow(clippy::unwrap_used)]
    pub fn of(
        drive: Arc<dyn crate::drive::ata::Drive>,
        read_only: bool,
        state: &std::path::Path,
    ) -> Self {
        use crate::job::{ReportStore, StateDir};
        let reports = ReportStore::new(StateDir::locate(Some(state.into())).unwrap());
        let (read_back, jobs) = <(_, Arc<Runner>)>::default();
        let policy = Policy {
            read_only,
            punch_holes: false,
            quarantine: true,
            allow_bridge: false,
            read_back,
            reports,
        };
        Self {
            exports: vec![
                Export::new("disk", sanitize::OpenDisk::of_ata(drive), &policy, jobs.clone())
                    .unwrap(),
            ],
            jobs,
        }
    }

    pub fn all(&self) -> &[Arc<Export>] {
        &self.exports
    }

    /// With one disk, the empty name selects it.
    pub fn find(&self, name: &str) -> Option<&Arc<Export>> {
        match &self.exports[..] {
            [only] if name.is_empty() => Some(only),
            exports => exports.iter().find(|export| export.name == name),
        }
    }

    /// Stops each job where that is safe and waits for it, ends each session, and flushes.
    pub fn close(&self) -> Result<()> {
        let mut running = Vec::new();
        for export in &self.exports {
            let mut facts = export.facts.lock();
            facts.closed = true;
            running.extend(facts.running().cloned().inspect(|job| job.cancel_when_safe()));
        }
        for job in running {
            tracing::info!(
                "waiting for job {} on {}; a drive's own erase cannot be stopped",
                job.id,
                job.disk
            );
            let _ = job.wait();
        }
        let mut outcome = Ok(());
        for export in &self.exports {
            export.gate.change(|gate| gate.stopping = true);
            export.revoke_clients(None);
            if export.counters().bytes_written > 0
                && !export.disk().security.locked
                && let Err(error) = export.gate.drive.flush()
            {
                let cause = format!("cannot flush {}: {error}", export.name);
                outcome = Err(Error::failed(
                    cause,
                    "writes that no client flushed may be lost; check the storage",
                ));
            }
        }
        outcome
    }
}
