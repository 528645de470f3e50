//! Replays each file of `tests/formats/diagnostics` through the code that probes real drives.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;

use super::examine;
use crate::base::{Obstacle, Result};
use crate::drive::ata::passthrough::{self, Absence, Adapter, Route};
use crate::drive::diagnostics::{Diagnostics, Exchange, Found, KernelFacts, Request};
use crate::drive::nvme::{self, Node, Topology, Transfer};
use crate::drive::scsi::{self, Attachment};
use crate::sanitize::OpenDisk;
use crate::sanitize::barrier::Barrier;
use crate::store::{Access, MediumId, Memory, Origin, Store};
use crate::sys::sg::{Completion, Data};
use crate::wire::nvme::{Command, Queue, Status};
use crate::wire::scsi::{CHECK_CONDITION, Sense};

const ACCESS: Access = Access::Inspect;

/// A drive that gives each command its recorded answers in turn, and then the last one again. It
/// rejects a command that is not on the tape, so an old file still serves when probing changes.
#[derive(Clone)]
struct Player {
    tape: Arc<Mutex<Vec<Exchange>>>,
    topology: Option<Topology>,
}

impl Player {
    fn answer(&self, request: &Request, buffer: &mut [u8]) -> io::Result<Option<Exchange>> {
        let mut tape = self.tape.lock();
        let places = Vec::from_iter((0..tape.len()).filter(|&at| tape[at].request == *request));
        let exchange = match places[..] {
            [] => return Ok(None),
            [last] => tape[last].clone(),
            [next, ..] => tape.remove(next),
        };
        buffer.fill(0);
        buffer.iter_mut().zip(&exchange.data).for_each(|(to, from)| *to = *from);
        exchange.errno.map_or(Ok(Some(exchange)), |errno| Err(io::Error::from_raw_os_error(errno)))
    }
}

impl scsi::Transport for Player {
    fn send(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> io::Result<Completion> {
        let buffer = if let Data::In(buffer) = data { buffer } else { &mut [] };
        let Some(exchange) = self.answer(&Request::Scsi(cdb.into()), buffer)? else {
            let sense = Sense::INVALID_OPCODE.encode();
            return Ok(Completion { status: CHECK_CONDITION, sense, ..Completion::default() });
        };
        let Exchange { status, adapter: (host_status, driver_status, residual), sense, .. } =
            exchange;
        Ok(Completion { status: status as u8, host_status, driver_status, residual, sense })
    }

    fn pause(&self, _: Duration) {}

    fn rescan(&self) -> io::Result<()> {
        Ok(())
    }
}

impl passthrough::Transport for Player {
    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Completion> {
        scsi::Transport::send(self, cdb, data, timeout)
    }

    fn disk(&self) -> Option<Arc<dyn Store>> {
        None
    }

    fn location(&self) -> Option<String> {
        None
    }

    fn believed_bytes(&self) -> Option<u64> {
        None
    }

    fn has_twin(&self, _: &str) -> bool {
        false
    }

    fn announce_size(&mut self, _: bool) -> bool {
        false
    }

    fn claim_again(&mut self, _: Absence, _: &dyn Fn() -> bool) -> Result<(), Option<String>> {
        Err(None)
    }

    fn disown(&mut self) {}
}

impl nvme::Transport for Player {
    fn send(
        &self,
        command: Command,
        to: Transfer<'_>,
        _: Duration,
    ) -> io::Result<nvme::Completion> {
        let entry = command.entry();
        let (opcode, namespace, dwords) = (entry.opcode, entry.namespace, entry.dwords);
        let request =
            Request::Nvme { admin: entry.queue == Queue::Admin, opcode, namespace, dwords };
        let (status, result) = match self.answer(&request, to.data)? {
            Some(exchange) => (Status::new(exchange.status), exchange.result),
            None => (Status::INVALID_OPCODE, 0),
        };
        Ok(nvme::Completion { status, result })
    }

    fn topology(&self) -> io::Result<Topology> {
        Ok(self.topology.clone().unwrap())
    }

    fn pause(&self, _: Duration) {}
}

/// No device of this machine has such a number.
fn medium(index: u64) -> MediumId {
    MediumId::Device(u64::MAX - index)
}

/// As [`crate::sanitize::open`] does, with the tape in the kernel's place.
fn open(kernel: KernelFacts, exchanges: Vec<Exchange>) -> Result<OpenDisk> {
    let KernelFacts { kind, model, serial, wwn, sector_size, physical_sector_size, .. } = kernel;
    let node: Arc<dyn Store> = Memory::with_origin(Vec::new(), |origin| Origin {
        kind,
        format: None,
        model,
        serial,
        wwn,
        sector_size,
        physical_sector_size,
        rotational: kernel.rotational,
        ..origin
    });
    let topology = kernel.nvme.map(|facts| {
        let node =
            |it: &u32| Node { namespace: *it, path: "other".into(), medium: medium((*it).into()) };
        Topology { nodes: facts.namespaces.iter().map(node).collect(), transport: facts.transport }
    });
    let player = Player { tape: Arc::new(exchanges.into()), topology };
    let Some(facts) = kernel.scsi else {
        let namespace = kernel.attributes["nsid"].parse().unwrap();
        let device = nvme::Device::new(Arc::new(player), namespace, node, 1 << 16, ACCESS);
        return OpenDisk::of_nvme(device.unwrap(), ACCESS);
    };
    let adapter = Adapter { route: facts.route, max_transfer: facts.max_transfer };
    // Such a disk gets no commands, so only its size counts.
    let plain = || {
        let bytes = vec![0; kernel.bytes.min(1 << 20) as usize];
        OpenDisk::of_store(Memory::with_origin(bytes, |_| node.origin().clone()), ACCESS)
    };
    match passthrough::probe(Box::new(player.clone()), &adapter, node.origin().clone(), ACCESS) {
        Ok(Some(drive)) => return Ok(OpenDisk::of_ata(Arc::new(drive))),
        Ok(None) if adapter.route == Route::Usb => return plain(),
        Ok(None) => {}
        Err(why) if why.obstacle() == Some(Obstacle::Bridge) => {
            return Ok(plain()?.with(Barrier::NoPassThrough(why)));
        }
        Err(refusal) => return Err(refusal),
    }
    let attachment = Attachment {
        max_transfer: facts.max_transfer,
        on_fabric: facts.on_fabric,
        is_raid_volume: facts.is_raid_volume,
        privileged: facts.privileged,
        other_units: (0..facts.other_units).map(|it| (medium(it), "other".into())).collect(),
    };
    match scsi::probe(Box::new(player), &node, attachment, &[], ACCESS).unwrap() {
        Some(drive) => OpenDisk::of_scsi(drive, node, ACCESS),
        None => plain(),
    }
}

/// Whether `now` has all that `then` has. Later releases add fields.
fn agrees(then: &Value, now: &Value) -> bool {
    match then.as_object() {
        Some(fields) => fields.iter().all(|(name, then)| agrees(then, &now[name])),
        None => then == now,
    }
}

/// Sentences are reworded from time to time, so they are not compared.
fn is_same(then: &Found, now: &Found) -> bool {
    let verdict = |it: &Found| (it.method.clone(), it.refusal.is_some(), it.obstacle);
    let disk = |it: &Found| it.disk.clone().unwrap_or_default();
    verdict(then) == verdict(now) && agrees(&disk(then), &disk(now))
}

#[test]
fn each_recorded_drive_is_found_as_its_file_says() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/diagnostics");
    let paths = Vec::from_iter(folder.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    assert!(paths.len() >= 3);
    for path in paths {
        let Diagnostics { kernel, found, exchanges, .. } = Diagnostics::load(&path).unwrap();
        let now = examine(open(kernel, exchanges), true);
        assert!(is_same(&found, &now), "{path:?} says {found:#?}, and its replay {now:#?}");
    }
}
