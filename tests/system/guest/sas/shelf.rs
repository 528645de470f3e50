//! A shelf of model drives, which a guest reaches over vhost-user-scsi.

use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use vhost::vhost_user::{Listener, VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VhostUserDaemon, VringRwLock, VringT};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_scsi as scsi;
use virtio_queue::{QueueT, Reader, Writer};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{self, EventConsumer, EventFlag, EventNotifier};

use super::model::{Device, Refusal, Spec, Unit};

/// The control and event queues come first.
const REQUEST_QUEUE: u16 = 2;
/// Virtio 1.2, 5.6.6.1.
const CDB_PLACE: std::ops::Range<usize> = 19..51;
const RESPONSE_BYTES: usize = 108;

pub struct Shelf {
    memory: GuestMemoryAtomic<GuestMemoryMmap>,
    /// By target number.
    devices: Mutex<Vec<Device>>,
}

impl Shelf {
    /// Serves one guest on `socket`. Each entry of `drives` lists one drive's logical units.
    pub fn serve(socket: &Path, drives: Vec<Vec<Spec>>) -> Arc<Self> {
        let device = |units: Vec<Spec>| Device(units.into_iter().map(Unit::new).collect());
        let devices = Mutex::new(drives.into_iter().map(device).collect());
        let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
        let shelf = Arc::new(Self { memory: memory.clone(), devices });
        let mut listener = Listener::new(socket, true).unwrap();
        let mut daemon = VhostUserDaemon::new("shelf".into(), shelf.clone(), memory).unwrap();
        // It ends when the guest hangs up.
        std::thread::spawn(move || {
            daemon.start(&mut listener).and_then(|()| daemon.wait()).is_ok()
        });
        shelf
    }

    /// Each unit's serial, target and logical unit number.
    pub fn addresses(&self) -> Vec<(String, usize, usize)> {
        let mut all = Vec::new();
        for (target, device) in self.devices.lock().iter().enumerate() {
            let units = device.0.iter().enumerate();
            all.extend(units.map(|(lun, unit)| (unit.spec.serial.clone(), target, lun)));
        }
        all
    }

    /// No drive answers while this is held.
    pub fn unit(&self, serial: &str) -> MappedMutexGuard<'_, Unit> {
        MutexGuard::map(self.devices.lock(), |devices| {
            let mut units = devices.iter_mut().flat_map(|device| &mut device.0);
            units.find(|unit| unit.spec.serial == serial).unwrap()
        })
    }

    /// Gives the number of bytes that it wrote.
    fn answer(&self, mut request: Reader, mut response: Writer) -> io::Result<usize> {
        let mut sent = Vec::new();
        request.read_to_end(&mut sent)?;
        let (target, lun) = (usize::from(sent[1]), usize::from(sent[3]));
        let mut devices = self.devices.lock();
        let device = devices.get_mut(target).filter(|device| lun < device.0.len());
        let ended = device.map(|it| it.execute(lun, &sent[CDB_PLACE], &sent[CDB_PLACE.end..]));
        let (code, status, sense, mut data) = match ended {
            None => (scsi::VIRTIO_SCSI_S_BAD_TARGET, 0, Vec::new(), Vec::new()),
            Some(Ok(data)) => (scsi::VIRTIO_SCSI_S_OK, 0, Vec::new(), data),
            Some(Err(Refusal { status, sense })) => {
                (scsi::VIRTIO_SCSI_S_OK, status, sense, Vec::new())
            }
        };
        let room = response.available_bytes() - RESPONSE_BYTES;
        data.truncate(room);
        let [sense_length, residual] =
            [sense.len(), room - data.len()].map(|n| (n as u32).to_le_bytes());
        let mut header =
            [&sense_length, &residual, &[0, 0, status, code as u8], &sense[..]].concat();
        header.resize(RESPONSE_BYTES, 0);
        response.write(&[header, data].concat())
    }
}

impl VhostUserBackend for Shelf {
    type Bitmap = ();
    type Vring = VringRwLock;

    fn handle_event(
        &self,
        queue: u16,
        _: EventSet,
        rings: &[VringRwLock],
        _: usize,
    ) -> io::Result<()> {
        if queue != REQUEST_QUEUE {
            return Ok(());
        }
        let (memory, mut ring) = (self.memory.memory(), rings[usize::from(queue)].get_mut());
        while let Some(chain) = ring.get_queue_mut().pop_descriptor_chain(&*memory) {
            let request = Reader::new(&*memory, chain.clone()).unwrap();
            let written = self.answer(request, Writer::new(&*memory, chain.clone()).unwrap())?;
            ring.add_used(chain.head_index(), written as u32).unwrap();
        }
        ring.signal_used_queue()
    }

    fn features(&self) -> u64 {
        let of_scsi = 1 << scsi::VIRTIO_SCSI_F_HOTPLUG | 1 << scsi::VIRTIO_SCSI_F_CHANGE;
        of_scsi | 1 << VIRTIO_F_VERSION_1 | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ
    }

    fn num_queues(&self) -> usize {
        usize::from(REQUEST_QUEUE) + 1
    }

    fn max_queue_size(&self) -> usize {
        128
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        event::new_event_consumer_and_notifier(EventFlag::CLOEXEC).ok()
    }

    fn update_memory(&self, _: GuestMemoryAtomic<GuestMemoryMmap>) -> io::Result<()> {
        Ok(())
    }

    fn set_event_idx(&self, _: bool) {}
}
