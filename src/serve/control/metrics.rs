//! Prometheus text. Disk names hold no character that would need escaping.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Serialize;

use self::Samples::{Now, Totals};
use crate::job::Event;
use crate::serve::export::Counters;
use crate::serve::{Export, Exports, Status};

/// One disk at one moment.
struct Reading {
    status: Status,
    counters: Counters,
    progress: Option<Progress>,
}

/// The step that a running job is at.
struct Progress {
    labels: String,
    bytes_done: u64,
    bytes_total: u64,
}

impl Reading {
    fn of(export: &Arc<Export>) -> Self {
        let progress = export.running_job().and_then(|job| {
            let now = job.progress();
            let labels = label("action", job.kind) + &label("step", now.steps.last()?);
            let (bytes_done, bytes_total) = match now.latest {
                Some(Event::Progress { bytes_done, bytes_total }) => (bytes_done, bytes_total),
                _ => (0, 0),
            };
            Some(Progress { labels, bytes_done, bytes_total })
        });
        Self { status: export.status(), counters: export.counters(), progress }
    }

    fn of_job(&self, value: fn(&Progress) -> u64) -> Vec<(String, u64)> {
        self.progress.iter().map(|progress| (progress.labels.clone(), value(progress))).collect()
    }
}

/// A further label, spelt as the control channel's JSON spells the value.
fn label(name: &str, value: impl Serialize) -> String {
    format!(",{name}={}", serde_json::json!(value))
}

/// A metric's samples for one disk: further labels, and the value.
enum Samples {
    Now(fn(&Reading) -> Vec<(String, u64)>),
    /// These go on for the disks that were removed, together and under the empty name.
    Totals(fn(&Counters) -> Vec<(String, u64)>),
}

const METRICS: [(&str, &str, &str, Samples); 11] = [
    ("disk_size_bytes", "gauge", "Bytes that clients can reach.", Now(|it| one(it.status.size))),
    (
        "disk_quarantined",
        "gauge",
        "1 if the disk is withheld.",
        Now(|it| one(it.status.quarantined.into())),
    ),
    ("clients", "gauge", "Attached clients.", Now(|it| one(it.status.clients.len() as u64))),
    ("jobs_running", "gauge", "Jobs under way.", Now(|it| one(it.status.job.is_some().into()))),
    ("read_bytes_total", "counter", "Bytes that clients read.", Totals(|it| one(it.bytes_read))),
    (
        "written_bytes_total",
        "counter",
        "Bytes that clients wrote or zeroed.",
        Totals(|it| one(it.bytes_written)),
    ),
    (
        "io_errors_total",
        "counter",
        "Requests of clients that the disk failed.",
        Totals(|it| one(it.io_errors)),
    ),
    ("jobs_total", "counter", "Jobs that ended with a report.", Totals(verdicts)),
    (
        "job_progress_bytes",
        "gauge",
        "Bytes done in the running job's step.",
        Now(|it| it.of_job(|job| job.bytes_done)),
    ),
    (
        "job_step_size_bytes",
        "gauge",
        "Bytes that the step covers; 0 if unknown.",
        Now(|it| it.of_job(|job| job.bytes_total)),
    ),
    ("last_success_timestamp_seconds", "gauge", "When a job last passed.", Totals(passes)),
];

fn verdicts(counters: &Counters) -> Vec<(String, u64)> {
    counters.verdicts.iter().map(|(verdict, count)| (label("verdict", verdict), *count)).collect()
}

fn passes(counters: &Counters) -> Vec<(String, u64)> {
    let seconds = |time: &SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    counters.passed.iter().map(|(kind, time)| (label("action", kind), seconds(time))).collect()
}

fn one(value: u64) -> Vec<(String, u64)> {
    vec![(String::new(), value)]
}

fn heading(name: &str, kind: &str, help: &str) -> String {
    format!("# HELP nullproof_{name} {help}\n# TYPE nullproof_{name} {kind}\n")
}

pub async fn show(State(exports): State<Arc<Exports>>) -> impl IntoResponse {
    let (disks, removed) = exports.all_and_removed();
    let disks = Vec::from_iter(disks.iter().map(Reading::of));
    let mut text = String::new();
    for (name, kind, help, samples) in METRICS {
        text += &heading(name, kind, help);
        let mut add = |disk: &str, samples: Vec<(String, u64)>| {
            for (labels, value) in samples {
                text += &format!("nullproof_{name}{{disk=\"{disk}\"{labels}}} {value}\n");
            }
        };
        match samples {
            Now(of) => disks.iter().for_each(|disk| add(&disk.status.name, of(disk))),
            Totals(of) => {
                disks.iter().for_each(|disk| add(&disk.status.name, of(&disk.counters)));
                removed.iter().for_each(|sum| add("", of(sum)));
            }
        }
    }
    text += &heading("disk_missing", "gauge", "1 for a name that did not return at the start.");
    for name in exports.missing().keys() {
        text += &format!("nullproof_disk_missing{{disk=\"{name}\"}} 1\n");
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}
