//! A scenario brought to life: the model behind the real medium, and a job for each namespace.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::model::{Drive, Request as Raw};
use super::scenario::Scenario;
use crate::base::Result;
use crate::drive::nvme::{Completion, Device, Node, Topology, Transfer, Transport};
use crate::job::{self, EraseOptions, Event, Job, Observer, ReportStore, StateDir, StoredReport};
use crate::sanitize::{OpenDisk, Request};
use crate::store::{Access, Kind, MediumId, Memory, Origin};
use crate::wire::nvme::{Command, Queue, Status};
use crate::wire::opal::Psid;

/// Less than a namespace, so that transfers are cut up.
const MAX_TRANSFER: usize = 4096;

pub struct Wire {
    pub drive: Mutex<Drive>,
    transport: &'static str,
    /// Keeps the media of tests that run at once apart.
    first_device: u64,
}

impl Wire {
    fn medium(&self, namespace: u32) -> MediumId {
        MediumId::Device(self.first_device + u64::from(namespace))
    }
}

impl Transport for Wire {
    fn send(
        &self,
        command: Command,
        transfer: Transfer<'_>,
        _: Duration,
    ) -> io::Result<Completion> {
        let entry = command.entry();
        let [first, second, third] = entry.dwords;
        let request = Raw {
            admin: entry.queue == Queue::Admin,
            opcode: entry.opcode,
            namespace: entry.namespace,
            dwords: [first, second, third, 0, 0, 0],
        };
        let outcome = self.drive.lock().execute(request, transfer.data, transfer.metadata);
        let status = Status::new(outcome.err().unwrap_or(0));
        Ok(Completion { status, result: outcome.unwrap_or(0) })
    }

    fn topology(&self) -> io::Result<Topology> {
        let drive = self.drive.lock();
        let here = (1..).zip(&drive.namespaces).filter(|(_, namespace)| namespace.place == 'h');
        let node = |(namespace, _)| Node {
            namespace,
            path: format!("simulated-{namespace}").into(),
            medium: self.medium(namespace),
        };
        Ok(Topology { nodes: here.map(node).collect(), transport: self.transport.into() })
    }

    fn pause(&self, _: Duration) {}
}

pub struct World {
    pub wire: Arc<Wire>,
    reports: ReportStore,
    /// A job was refused. That stops the others, which would otherwise wait for it.
    pub called_off: AtomicBool,
    /// What the user gives with each erase.
    pub psid: Option<&'static str>,
    pub state: tempfile::TempDir,
}

impl Observer for World {
    fn event(&self, _: Event) {}

    fn cancelled(&self) -> bool {
        self.called_off.load(SeqCst)
    }
}

impl World {
    pub fn new(scenario: &Scenario) -> Self {
        let wire = Arc::new(Wire {
            drive: Mutex::new(Drive::new(&scenario.words)),
            transport: if scenario.on_fabric { "tcp" } else { "pcie" },
            first_device: u64::MAX / 2 + fastrand::u64(..1 << 60),
        });
        let state = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let reports = ReportStore::new(StateDir::locate(Some(state.path().into())).unwrap());
        Self { wire, reports, called_off: false.into(), psid: None, state }
    }

    /// The namespace's block device is empty, so every transfer goes to the model.
    pub fn open(&self, namespace: u32) -> OpenDisk {
        let node = Memory::with_origin(Vec::new(), |origin| Origin {
            kind: Kind::Block,
            serial: serial(namespace),
            medium: Some(self.wire.medium(namespace)),
            format: None,
            ..origin
        });
        let device = Device::new(self.wire.clone(), namespace, node, MAX_TRANSFER, Access::Erase);
        OpenDisk::of_nvme(device.unwrap(), Access::Erase).unwrap()
    }

    /// Erases the named namespaces at once, and gives the results in their order.
    pub fn erase(&self, scenario: &Scenario) -> Vec<Result<StoredReport>> {
        let erase = |namespace| {
            let others = scenario.named.iter().filter(|other| **other != namespace);
            let request = Request {
                method: scenario.method,
                psid: self.psid.map(|psid| Psid::parse(psid).unwrap()),
                allow_fabrics: scenario.allow_fabrics,
                named: others.map(|other| self.wire.medium(*other)).collect(),
                ..Request::default()
            };
            let is_confirmed = scenario.unconfirmed != Some(namespace);
            let typed = if is_confirmed { serial(namespace) } else { "wrong".into() };
            let (id, open) = (job::new_id().unwrap(), self.open(namespace));
            let job = Job { id, disk: &open, reports: &self.reports, observer: self };
            let result = job.erase(&EraseOptions { request, ..EraseOptions::default() }, &typed);
            result.inspect_err(|_| self.called_off.store(true, SeqCst))
        };
        std::thread::scope(|scope| {
            let start = |&namespace| scope.spawn(move || erase(namespace));
            let jobs: Vec<_> = scenario.named.iter().map(start).collect();
            jobs.into_iter().map(|job| job.join().unwrap()).collect()
        })
    }
}

fn serial(namespace: u32) -> String {
    format!("SIMULATED-{namespace}")
}
