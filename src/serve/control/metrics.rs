//! Prometheus text. Disk names hold no character that would need escaping.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Serialize;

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
type Samples = fn(&Reading) -> Vec<(String, u64)>;

const METRICS: [(&str, &str, &str, Samples); 11] = [
    ("disk_size_bytes", "gauge", "Bytes that clients can reach.", |disk| one(disk.status.size)),
    ("disk_quarantined", "gauge", "1 if the disk is withheld.", |disk| {
        one(disk.status.quarantined.into())
    }),
    ("clients", "gauge", "Attached clients.", |disk| one(disk.status.clients.len() as u64)),
    ("jobs_running", "gauge", "Jobs under way.", |disk| one(disk.status.job.is_some().into())),
    ("read_bytes_total", "counter", "Bytes that clients read.", |disk| {
        one(disk.counters.bytes_read)
    }),
    ("written_bytes_total", "counter", "Bytes that clients wrote or zeroed.", |disk| {
        one(disk.counters.bytes_written)
    }),
    ("io_errors_total", "counter", "Requests of clients that the disk failed.", |disk| {
        one(disk.counters.io_errors)
    }),
    ("jobs_total", "counter", "Jobs that ended with a report.", |disk| {
        let counts = disk.counters.verdicts.iter();
        counts.map(|(verdict, count)| (label("verdict", verdict), *count)).collect()
    }),
    ("job_progress_bytes", "gauge", "Bytes done in the running job's step.", |disk| {
        disk.of_job(|progress| progress.bytes_done)
    }),
    ("job_step_size_bytes", "gauge", "Bytes that the step covers; 0 if unknown.", |disk| {
        disk.of_job(|progress| progress.bytes_total)
    }),
    ("last_success_timestamp_seconds", "gauge", "When a job last passed.", |disk| {
        let passes = disk.counters.passed.iter().map(|(kind, time)| {
            (label("action", kind), time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
        });
        passes.collect()
    }),
];

fn one(value: u64) -> Vec<(String, u64)> {
    vec![(String::new(), value)]
}

fn heading(name: &str, kind: &str, help: &str) -> String {
    format!("# HELP nullproof_{name} {help}\n# TYPE nullproof_{name} {kind}\n")
}

pub async fn show(State(exports): State<Arc<Exports>>) -> impl IntoResponse {
    let disks: Vec<_> = exports.all().iter().map(Reading::of).collect();
    let mut text = String::new();
    for (name, kind, help, samples) in METRICS {
        text += &heading(name, kind, help);
        for disk in &disks {
            for (labels, value) in samples(disk) {
                text +=
                    &format!("nullproof_{name}{{disk=\"{}\"{labels}}} {value}\n", disk.status.name);
            }
        }
    }
    text +=
        &heading("disk_missing", "gauge", "1 for an added disk that did not return at the start.");
    for (name, _) in exports.missing() {
        text += &format!("nullproof_disk_missing{{disk=\"{name}\"}} 1\n");
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}
