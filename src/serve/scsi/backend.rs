//! The virtio device of one virtual machine: takes messages off its queues for the disks.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};

use parking_lot::Mutex;
use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VringRwLock, VringState, VringT};
use virtio_bindings::virtio_config::{VIRTIO_F_ANY_LAYOUT, VIRTIO_F_VERSION_1};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_HOTPLUG, VIRTIO_SCSI_S_BAD_TARGET, VIRTIO_SCSI_S_BUSY,
};
use virtio_queue::QueueT;
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use super::logical_unit::LogicalUnit;
use super::virtio::Message;
use crate::serve::{Export, Exports};

/// A virtio SCSI address has one byte for the target.
pub const MAX_TARGETS: usize = 256;
const CONTROL_QUEUE: u16 = 0;
const EVENT_QUEUE: u16 = 1;
/// QEMU makes a request queue for each virtual CPU, beside those two.
const MAX_QUEUES: usize = 64;
const MAX_QUEUE_SIZE: usize = 1024;
/// Messages that may wait for one disk. More are answered "busy".
const MAX_WAITING: usize = 4096;

pub type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

enum Work {
    Answer {
        message: Message,
        vring: VringRwLock,
        head: u16,
    },
    /// Dropped once all that came before is done.
    Barrier {
        _done: mpsc::Sender<()>,
    },
}

/// A thread for each disk keeps its commands in order, and an erase holds up no other disk.
struct Target {
    export: Arc<Export>,
    queue: SyncSender<Work>,
}

pub struct Backend {
    memory: Memory,
    exports: Arc<Exports>,
    /// It only grows. The place of a removed disk is never filled, or the guest would write what
    /// it has cached of the old disk to the new one.
    targets: Mutex<Vec<Target>>,
}

impl Backend {
    pub fn new(memory: Memory, exports: Arc<Exports>) -> io::Result<Self> {
        let backend = Self { memory, exports, targets: Mutex::default() };
        backend.attach_new_disks(&mut backend.targets.lock())?;
        Ok(backend)
    }

    fn attach_new_disks(&self, targets: &mut Vec<Target>) -> io::Result<()> {
        for export in self.exports.shared() {
            let is_known = targets.iter().any(|target| target.export.number == export.number);
            if !is_known && targets.len() < MAX_TARGETS {
                let (queue, receiver) = mpsc::sync_channel(MAX_WAITING);
                let unit = LogicalUnit::attach(&export);
                std::thread::Builder::new()
                    .name("scsi".into())
                    .spawn(move || work(&unit, receiver))?;
                targets.push(Target { export, queue });
            }
        }
        Ok(())
    }

    /// A guest that scans past the last target finds the disks that were added since.
    fn queue_of(&self, number: usize) -> Option<SyncSender<Work>> {
        let mut targets = self.targets.lock();
        if number >= targets.len()
            && let Err(error) = self.attach_new_disks(&mut targets)
        {
            tracing::warn!("cannot give the guest a new disk: {error}");
        }
        let target = targets.get(number).filter(|target| !target.export.is_removed())?;
        Some(target.queue.clone())
    }

    /// Waits until every message taken so far has been answered.
    pub fn drain(&self) {
        let (done, all_done) = mpsc::channel();
        let queues: Vec<_> =
            self.targets.lock().iter().map(|target| target.queue.clone()).collect();
        for disk in queues {
            // A thread that has ended has nothing left to do.
            let _ = disk.send(Work::Barrier { _done: done.clone() });
        }
        drop(done);
        all_done.iter().for_each(drop);
    }

    /// Takes one message, if there is one. The queue stays locked until the message is with its
    /// disk, so that stopping the queue and then draining misses none.
    fn take_next(&self, vring: &VringRwLock, control: bool) -> bool {
        let mut state = vring.get_mut();
        let queue = state.get_queue_mut();
        let next = queue.ready().then(|| queue.pop_descriptor_chain(self.memory.memory()));
        let Some(chain) = next.flatten() else { return false };
        let head = chain.head_index();
        let answered = match Message::read(chain, control) {
            Ok(message) => self.hand_over(message, vring, head),
            Err(error) => Some(Err(error)),
        };
        if let Some(written) = answered {
            finish(&mut state, head, written);
        }
        true
    }

    /// `None` if a disk took the message; otherwise it has been answered.
    fn hand_over(
        &self,
        message: Message,
        vring: &VringRwLock,
        head: u16,
    ) -> Option<io::Result<usize>> {
        let Some(disk) = message.target().and_then(|target| self.queue_of(target)) else {
            return Some(message.respond(VIRTIO_SCSI_S_BAD_TARGET));
        };
        match disk.try_send(Work::Answer { message, vring: vring.clone(), head }).err()? {
            TrySendError::Full(Work::Answer { message, .. }) => {
                Some(message.respond(VIRTIO_SCSI_S_BUSY))
            }
            TrySendError::Disconnected(Work::Answer { message, .. }) => {
                Some(message.respond(VIRTIO_SCSI_S_BAD_TARGET))
            }
            _ => None,
        }
    }
}

fn work(unit: &LogicalUnit, queue: Receiver<Work>) {
    for work in queue {
        if let Work::Answer { message, vring, head } = work {
            let written = message.answer(|request| unit.execute(request));
            finish(&mut vring.get_mut(), head, written);
        }
    }
}

/// Gives a message back. A malformed one comes back empty, and harms only the guest that sent it.
fn finish(state: &mut VringState, head: u16, written: io::Result<usize>) {
    let written = written
        .inspect_err(|error| tracing::debug!(%error, "malformed virtio-scsi message"))
        .unwrap_or(0);
    let used = state.add_used(head, written as u32).map_err(io::Error::other);
    if let Err(error) = used.and_then(|()| state.signal_used_queue()) {
        tracing::debug!(%error, "cannot return a virtio-scsi message");
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = VringRwLock;

    fn num_queues(&self) -> usize {
        MAX_QUEUES
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    /// QEMU lets the guest take CHANGE whether we offer it or not, so we must, though no event is
    /// ever sent.
    fn features(&self) -> u64 {
        let bits = [
            VIRTIO_F_VERSION_1,
            VIRTIO_F_ANY_LAYOUT,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_SCSI_F_HOTPLUG,
            VIRTIO_SCSI_F_CHANGE,
        ];
        bits.iter()
            .fold(VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits(), |all, bit| all | 1 << bit)
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ | VhostUserProtocolFeatures::REPLY_ACK
    }

    fn set_event_idx(&self, _: bool) {}

    /// The daemon has already put the new map into the memory that we share with it.
    fn update_memory(&self, _: Memory) -> io::Result<()> {
        Ok(())
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        vec![u64::MAX]
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC).ok()
    }

    fn stop_vring(&self, _: u32) -> io::Result<()> {
        self.drain();
        Ok(())
    }

    fn handle_event(
        &self,
        queue: u16,
        _: EventSet,
        vrings: &[VringRwLock],
        _: usize,
    ) -> io::Result<()> {
        if let Some(vring) = vrings.get(usize::from(queue)).filter(|_| queue != EVENT_QUEUE) {
            while self.take_next(vring, queue == CONTROL_QUEUE) {}
        }
        Ok(())
    }
}
