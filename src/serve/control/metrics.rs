//! Prometheus text. Disk names hold no character that would need escaping.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use crate::serve::export::Counters;
use crate::serve::{Exports, Status};

/// A metric's samples for one disk: further labels, and the value.
type Samples = fn(&Status, &Counters) -> Vec<(String, u64)>;

const METRICS: [(&str, &str, &str, Samples); 7] = [
    ("disk_size_bytes", "gauge", "Bytes that clients can reach.", |status, _| one(status.size)),
    ("disk_quarantined", "gauge", "1 if the disk is withheld.", |status, _| {
        one(status.quarantined.into())
    }),
    ("clients", "gauge", "Attached clients.", |status, _| one(status.clients.len() as u64)),
    ("jobs_running", "gauge", "Jobs under way.", |status, _| one(status.job.is_some().into())),
    ("read_bytes_total", "counter", "Bytes that clients read.", |_, counters| {
        one(counters.bytes_read)
    }),
    ("written_bytes_total", "counter", "Bytes that clients wrote or zeroed.", |_, counters| {
        one(counters.bytes_written)
    }),
    ("jobs_total", "counter", "Jobs that ended with a report.", |_, counters| {
        counters
            .verdicts
            .iter()
            .map(|(verdict, count)| (format!(",verdict=\"{verdict}\""), *count))
            .collect()
    }),
];

fn one(value: u64) -> Vec<(String, u64)> {
    vec![(String::new(), value)]
}

pub async fn show(State(exports): State<Arc<Exports>>) -> impl IntoResponse {
    let disks: Vec<_> =
        exports.all().iter().map(|export| (export.status(), export.counters())).collect();
    let mut text = String::new();
    for (name, kind, help, samples) in METRICS {
        text += &format!("# HELP nullproof_{name} {help}\n# TYPE nullproof_{name} {kind}\n");
        for (status, counters) in &disks {
            for (labels, value) in samples(status, counters) {
                text += &format!("nullproof_{name}{{disk=\"{}\"{labels}}} {value}\n", status.name);
            }
        }
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}
