//! The jobs that a server has begun, by which their reports are found after a restart.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::added::key_of;
use crate::base::{self, durable};
use crate::job::{JobHandle, JobKind, MAX_ENDED_JOBS, ReportStore, Runner};
use crate::report::{Signed, Verdict};

const SCHEMA: &str = "nullproof.job/1";

#[derive(Clone, Serialize, Deserialize)]
pub struct PastJob {
    schema: String,
    pub id: String,
    pub disk: String,
    pub action: JobKind,
    started: String,
    /// Its report and verdict, unless it was cut short.
    #[serde(skip)]
    pub ending: Option<(PathBuf, Verdict)>,
}

pub struct Jobs {
    pub runner: Runner,
    reports: ReportStore,
    /// Within the state folder. Without a control socket nobody could ask.
    folder: Option<String>,
    /// The last ones from before this start, the oldest first.
    earlier: OnceLock<Vec<PastJob>>,
}

impl Jobs {
    pub fn new(reports: ReportStore, control: Option<&Path>) -> Self {
        let folder = control.map(|control| format!("jobs/{}", key_of(control).1));
        Self { runner: Runner::default(), reports, folder, earlier: OnceLock::new() }
    }

    pub fn note_start(&self, job: &JobHandle) {
        let Some(folder) = &self.folder else { return };
        let (id, disk, action) = (job.id.clone(), job.disk.clone(), job.kind);
        let record =
            PastJob { schema: SCHEMA.into(), id, disk, action, started: base::now(), ending: None };
        let save =
            |folder: PathBuf| durable::save(&folder.join(format!("{}.json", job.id)), &record);
        if let Err(error) = self.reports.state.folder(folder).and_then(save) {
            tracing::warn!("job {} will be unknown after a restart: {error}", job.id);
        }
    }

    /// A refused job has no report, so a restart would take it for one that was killed.
    pub fn forget(&self, job: &JobHandle) {
        let file = self.path().map(|folder| folder.join(format!("{}.json", job.id)));
        if let Some(Err(error)) = file.as_deref().map(durable::remove) {
            tracing::warn!("job {} will show as interrupted after a restart: {error}", job.id);
        }
    }

    /// For one that the runner does not have.
    pub fn past(&self, id: &str) -> io::Result<Option<PastJob>> {
        let Some(folder) = self.path().filter(|_| id.bytes().all(|it| it.is_ascii_hexdigit()))
        else {
            return Ok(None);
        };
        let job = durable::load(&folder.join(format!("{id:.64}.json")), SCHEMA, 1 << 16)?;
        Ok(job.map(|job| with_ending(job, &self.reports.by_id())))
    }

    /// The last jobs that the runner does not have, as of the first call.
    pub fn earlier(&self) -> &[PastJob] {
        self.earlier.get_or_init(|| {
            let files = self.path().into_iter().flat_map(std::fs::read_dir).flatten().flatten();
            let dated = |file: std::fs::DirEntry| {
                Some((file.metadata().ok()?.modified().ok()?, file.path()))
            };
            let mut files = Vec::from_iter(files.filter_map(dated));
            files.sort();
            let last = files.split_off(files.len().saturating_sub(MAX_ENDED_JOBS));
            let jobs =
                last.iter().filter_map(|(_, path)| durable::load(path, SCHEMA, 1 << 16).ok()?);
            let reports = self.reports.by_id();
            let jobs = jobs.filter(|job: &PastJob| self.runner.find(&job.id).is_none());
            jobs.map(|job| with_ending(job, &reports)).collect()
        })
    }

    fn path(&self) -> Option<PathBuf> {
        Some(self.reports.state.path().join(self.folder.as_ref()?))
    }
}

fn with_ending(job: PastJob, reports: &HashMap<String, PathBuf>) -> PastJob {
    let verdict = |path: &PathBuf| Some((path.clone(), Signed::read(path).ok()?.report.verdict));
    PastJob { ending: reports.get(&job.id).and_then(verdict), ..job }
}
