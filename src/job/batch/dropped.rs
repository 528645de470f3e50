//! The disks that drop out of a batch, until it is known that the batch goes ahead.

use std::sync::Arc;

use super::{Entry, Handle, Item, Server};
use crate::base::Error;
use crate::job::{JobKind, JobRequest, Refusal, ReportStore};
use crate::report::Subject;
use crate::store;

pub struct Dropped {
    disk: Subject,
    /// Set if its serial has yet to be asked for, which a dry run need not wait for.
    unasked: Option<Entry>,
    /// The server that has the disk, its name there, and what was asked.
    served: Option<(Arc<dyn Server>, String, JobRequest)>,
    reports: ReportStore,
    pub(super) error: Error,
}

impl Dropped {
    /// For a disk that could not be claimed.
    pub fn of_entry(entry: &Entry, reports: &ReportStore, error: Error) -> Self {
        let stated = entry.request.certificate.clone().over(&reports.certificate);
        let certificate = stated.unwrap_or_else(|_| reports.certificate.clone());
        let is_here = entry.server.is_none() && store::remote_addresses(&entry.target).is_none();
        let path = is_here.then(|| std::fs::canonicalize(&entry.target).ok()).flatten();
        let location = path.map_or_else(|| entry.name(), |path| path.display().to_string());
        Self {
            disk: Subject::Named { location, serial: entry.serial.clone().unwrap_or_default() },
            unasked: (is_here && entry.serial.is_none()).then(|| entry.clone()),
            served: entry.server.clone().map(|it| (it, entry.name(), entry.request.clone())),
            reports: ReportStore { certificate, ..reports.clone() },
            error,
        }
    }

    pub fn of_item(item: &Item, error: Error) -> Self {
        let served = match &item.handle {
            Handle::Served(server, name) => {
                Some((server.clone(), name.clone(), item.request.clone()))
            }
            Handle::Direct(_) => None,
        };
        Self { disk: item.subject(), unasked: None, served, reports: item.reports.clone(), error }
    }

    /// Puts on record that `item` was confirmed and got no job, and gives `error` back.
    pub fn refuse(item: &Item, kind: JobKind, error: Error) -> Error {
        Self::of_item(item, error.clone()).record(kind);
        error
    }

    pub fn record(mut self, kind: JobKind) {
        if let (Subject::Named { serial, .. }, Some(entry)) = (&mut self.disk, &self.unasked) {
            *serial = entry.ask_serial().unwrap_or_default();
        }
        let (is_erase, disk, error) = (kind == JobKind::Erase, self.disk, &self.error);
        let refusal = Refusal { id: None, is_erase, disk, error };
        let Some((server, name, request)) = self.served else {
            return self.reports.record_refusal(&refusal);
        };
        // Our state folder may be the server's, which could not use the files that we make there.
        self.reports.note_refusal(&refusal);
        if is_erase {
            let _ = server.propose(&name, &JobRequest { record_refusal: true, ..request });
        }
    }
}
