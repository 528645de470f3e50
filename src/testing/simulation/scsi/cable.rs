//! The way to a model drive, on which the scenario's mishap strikes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::model::{Device, Refusal, Spec, State, Unit};
use super::scenario::{Mishap, Scenario};
use crate::drive::scsi::{Attachment, Drive, Transport};
use crate::job::{Event, Observer};
use crate::sanitize::OpenDisk;
use crate::store::{Access, Kind, MediumId, Memory, Origin, Store};
use crate::sys::sg::{Completion, Data};
use crate::wire::scsi::{CHECK_CONDITION, Sense};

/// The kernel's codes for a drive that is gone, and for an error on the link.
const NO_CONNECTION: u16 = 0x01;
const LINK_ERROR: u16 = 0x07;

pub struct Bay {
    pub device: Device,
    /// Waits to take the drive's place.
    pub stranger: Device,
    pub mishap: Option<(Mishap, u32)>,
    /// The opcode of each command since the cable was armed.
    pub sent: Vec<u8>,
    /// An opcode that always fails, and how.
    pub failing: Option<(u8, Sense)>,
}

impl Bay {
    fn since(&self, mishap: Mishap) -> bool {
        self.mishap.is_some_and(|(kind, at)| kind == mishap && self.sent.len() > at as usize)
    }
}

#[derive(Clone)]
pub struct Cable(pub Arc<Mutex<Bay>>);

impl Cable {
    pub fn new(scenario: &Scenario) -> Self {
        let other = |serial: &str| {
            Unit::new(Spec { serial: serial.into(), state: State::Ready, ..scenario.spec.clone() })
        };
        let twin = (scenario.has_twin && !scenario.is_volume()).then(|| other("TWIN"));
        let units = [Unit::new(scenario.spec.clone())].into_iter().chain(twin);
        let (device, stranger) = (Device(units.collect()), Device(vec![other("STRANGER")]));
        let bay = Bay { device, stranger, mishap: None, sent: Vec::new(), failing: None };
        Self(Arc::new(Mutex::new(bay)))
    }

    /// The first logical unit, as a newly started program finds it.
    pub fn open(&self) -> OpenDisk {
        // As for a drive with 520-byte sectors, the kernel has nothing to offer.
        let store = Memory::new(Vec::new());
        let medium = Some(MediumId::Device(0));
        let origin = Origin { kind: Kind::Block, format: None, medium, ..store.origin().clone() };
        let twins = (1..self.0.lock().device.0.len() as u64).map(MediumId::Device);
        let attachment = Attachment {
            max_transfer: 128 << 10,
            privileged: true,
            other_units: twins.map(|twin| (twin, "/dev/twin".into())).collect(),
            ..Attachment::default()
        };
        let drive =
            Drive::new(Box::new(self.clone()), store.clone(), origin, attachment, Access::Write);
        OpenDisk::of_scsi(drive, store, Access::Erase).unwrap()
    }

    /// Counts commands from now on.
    pub fn arm(&self, mishap: Option<(Mishap, u32)>) {
        let mut bay = self.0.lock();
        (bay.mishap, bay.sent) = (mishap, Vec::new());
    }
}

impl Transport for Cable {
    fn send(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> io::Result<Completion> {
        let mut bay = self.0.lock();
        let strikes =
            bay.mishap.filter(|(_, at)| *at as usize == bay.sent.len()).map(|(mishap, _)| mishap);
        bay.sent.push(cdb[0]);
        let undelivered = |host_status| Ok(Completion { host_status, ..Completion::default() });
        match strikes {
            _ if bay.since(Mishap::Unplugged) => return undelivered(NO_CONNECTION),
            Some(Mishap::CommandLost) => return undelivered(LINK_ERROR),
            // Nothing shows that a MODE SELECT was dropped, as nothing shows a drive that lies so.
            Some(Mishap::SilentlyDropped) if cdb[0] != 0x55 => return Ok(Completion::default()),
            _ => {}
        }
        if let Some((_, sense)) = bay.failing.filter(|(opcode, _)| *opcode == cdb[0]) {
            let (status, sense) = (CHECK_CONDITION, sense.encode());
            return Ok(Completion { status, sense, ..Completion::default() });
        }
        bay.device.0[0].held = bay.since(Mishap::Stalls);
        let device = if bay.since(Mishap::Swapped) { &mut bay.stranger } else { &mut bay.device };
        let ended = device.execute(0, cdb, if let Data::Out(bytes) = data { bytes } else { &[] });
        match (ended, data) {
            _ if strikes == Some(Mishap::AnswerLost) => undelivered(LINK_ERROR),
            (Err(Refusal { status, sense }), _) => {
                Ok(Completion { status, sense, ..Completion::default() })
            }
            (Ok(mut answer), Data::In(buffer)) => {
                answer.truncate(buffer.len());
                buffer[..answer.len()].copy_from_slice(&answer);
                let residual = (buffer.len() - answer.len()) as i32;
                Ok(Completion { residual, ..Completion::default() })
            }
            _ => Ok(Completion::default()),
        }
    }

    fn pause(&self, _: Duration) {}

    fn rescan(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Observer for Cable {
    fn event(&self, _: Event) {}

    fn cancelled(&self) -> bool {
        self.0.lock().since(Mishap::Cancelled)
    }
}
