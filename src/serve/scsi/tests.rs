//! What a guest that is broken, or unlucky in its timing, gets from the front.

use std::sync::Arc;

use vhost_user_backend::{VhostUserBackend, VringRwLock, VringT};
use virtio_bindings::virtio_ring::{VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_bindings::virtio_scsi::VIRTIO_SCSI_S_BAD_TARGET;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestAddressSpace, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;

use super::backend::{Backend, Memory};
use super::logical_unit::{LogicalUnit, Reply, Request};
use crate::job::{EraseOptions, ReportStore, StateDir};
use crate::serve::export::Cutting;
use crate::serve::{DiskSpec, Export, Exports, Policy};
use crate::wire::ata::{Command, Credential, PasswordBlock, Registers, Width};
use crate::wire::scsi::{AtaReturn, PassThrough, Sense};

static IMAGE: [u8; 64 << 10] = [0x5A; 64 << 10];
const READ_FIRST: [u8; 10] = [0x28, 0, 0, 0, 0, 0, 0, 0, 1, 0];
const WRITE_FIRST: [u8; 10] = [0x2A, 0, 0, 0, 0, 0, 0, 0, 1, 0];

struct Served {
    exports: Arc<Exports>,
    export: Arc<Export>,
    folder: tempfile::TempDir,
}

impl Served {
    fn new(read_only: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let image = folder.path().join("disk");
        std::fs::write(&image, IMAGE).unwrap();
        let reports =
            ReportStore::new(StateDir::locate(Some(folder.path().join("state"))).unwrap());
        let policy = Policy::plain(reports);
        let disk = DiskSpec {
            name: "disk".into(),
            target: image.into(),
            read_only,
            ..DiskSpec::default()
        };
        let exports = Exports::open(&[disk], policy, None).unwrap();
        Self { export: exports.all()[0].clone(), exports, folder }
    }

    fn image(&self) -> Vec<u8> {
        std::fs::read(self.folder.path().join("disk")).unwrap()
    }
}

fn send(target: &LogicalUnit, short: &[u8], data: &[u8]) -> Reply {
    let mut cdb = [0; 16];
    cdb[..short.len()].copy_from_slice(short);
    target.execute(Request { lun: 0, cdb, data, room: 4096 })
}

fn ata(target: &LogicalUnit, command: Command) -> Registers {
    let password = PasswordBlock::new(&Credential::temporary()).encode();
    let reply = send(target, &PassThrough::new(&command, 512).encode_16(), &password[..]);
    AtaReturn::decode(&reply.sense, Width::Lba28).map_or(Registers::OK, |found| found.registers)
}

#[test]
fn no_command_changes_a_read_only_disk_or_panics() {
    let opcodes = hex::decode("0003080a121a1d25282a2f3541425a85888a8f91939ea0a1a8aaaf").unwrap();
    let mut rng = fastrand::Rng::with_seed(6);
    for read_only in [true, false] {
        let served = Served::new(read_only);
        let target = LogicalUnit::attach(&served.export);
        let mut successes = 0;
        for _ in 0..5000 {
            let mut byte = || if rng.u8(..4) == 0 { rng.u8(..) } else { 0 };
            let (mut cdb, data) = ([(); 16].map(|()| byte()), [(); 600].map(|()| byte()));
            cdb[0] = rng.choice(&opcodes).copied().unwrap();
            let sent = &data[..rng.choice([0, 24, 512, 600]).unwrap()];
            let reply = send(&target, &cdb, sent);
            assert!(reply.taken <= sent.len());
            successes += usize::from(reply.sense.is_empty());
        }
        assert!(successes > 500, "{successes}");
        assert_eq!(served.image() == IMAGE, read_only);
    }
}

#[test]
fn questions_from_the_guests_kernel_do_not_part_the_erasing_pair() {
    let served = Served::new(false);
    let target = LogicalUnit::attach(&served.export);
    assert!(ata(&target, Command::SetPassword).succeeded());
    assert!(ata(&target, Command::EraseUnit).aborted(), "F3h did not come before");
    assert!(served.image() == IMAGE);
    assert!(ata(&target, Command::ErasePrepare).succeeded());
    for question in [&[0x00][..], &[0x12, 1, 0x89, 2, 0x3C], &[0x25], &[0x1A, 0, 0x3F, 0, 0xFF]] {
        assert_eq!(send(&target, question, &[]).sense, [0; 0]);
    }
    assert!(ata(&target, Command::EraseUnit).succeeded());
    assert_eq!(served.export.status().state, "ready");
    assert_eq!(send(&target, &READ_FIRST, &[]).data, [0; 512]);
}

#[test]
fn a_guest_cannot_write_its_cache_back_after_anothers_erase() {
    let served = Served::new(false);
    let (export, target) = (&served.export, LogicalUnit::attach(&served.export));
    let erase = |detach| {
        let detach = Cutting { detach, remove: false };
        let reports = export.policy().reports.clone();
        export.start_erase(EraseOptions::default(), export.disk().serial, detach, reports, None)
    };
    assert!(erase(false).is_err(), "an attached guest counts as a client");
    erase(true).unwrap().wait().as_ref().unwrap();
    assert_eq!(send(&target, &WRITE_FIRST, &[1; 512]).sense, Sense::ACCESS_DENIED.encode());
    let write = Command::Write { width: Width::Lba28, dma: false, lba: 0, sectors: 1 };
    assert!(ata(&target, write).aborted());
    assert!(served.image().iter().all(|byte| *byte == 0));
    assert_eq!(send(&LogicalUnit::attach(export), &WRITE_FIRST, &[1; 512]).taken, 512);
}

#[test]
fn the_default_self_test_reads_the_disk_and_no_other_is_offered() {
    let served = Served::new(false);
    let target = LogicalUnit::attach(&served.export);
    let diagnose =
        |options, list_bytes| send(&target, &[0x1D, options, 0, 0, list_bytes], &[]).sense;
    assert_eq!(diagnose(0x04, 0), [0; 0]);
    assert_eq!(diagnose(0x20, 0), Sense::INVALID_FIELD.encode());
    assert_eq!(diagnose(0x10, 4), Sense::INVALID_FIELD.encode());
    std::fs::write(served.folder.path().join("disk"), [0; 512]).unwrap();
    assert_eq!(diagnose(0x04, 0), Sense::SELF_TEST_FAILED.encode());
    assert_eq!(diagnose(0x00, 0), [0; 0]);
}

const AVAILABLE: u64 = 0x1000;
const USED: u64 = 0x2000;
const REQUEST: u64 = 0x3000;
const RESPONSE: u64 = 0x4000;
const MEMORY_BYTES: usize = 0x8000;
const QUEUE_SIZE: u16 = 64;

/// A guest's memory, with one request queue.
struct Machine {
    memory: Memory,
    backend: Backend,
    vring: VringRwLock,
    sent: u16,
}

impl Machine {
    fn new(served: &Served) -> Self {
        let ranges = [(GuestAddress(0), MEMORY_BYTES)];
        let memory = Memory::new(GuestMemoryMmap::from_ranges(&ranges).unwrap());
        let vring = VringRwLock::new(memory.clone(), QUEUE_SIZE).unwrap();
        vring.set_queue_info(0, AVAILABLE, USED).unwrap();
        vring.set_queue_ready(true);
        let backend = Backend::new(memory.clone(), served.exports.clone()).unwrap();
        Self { memory, backend, vring, sent: 0 }
    }

    /// Sends a READ for `target` in the given buffers, and gives the bytes that came back.
    fn read(&mut self, target: u8, request: (u64, u32), response: (u64, u32)) -> Vec<u8> {
        let memory = self.memory.memory();
        let header = [&[1, target, 0x40][..], &[0; 16], &READ_FIRST].concat();
        memory.write_slice(&header, GuestAddress(REQUEST)).unwrap();
        let out = Descriptor::new(request.0, request.1, VRING_DESC_F_NEXT as u16, 1);
        let back = Descriptor::new(response.0, response.1, VRING_DESC_F_WRITE as u16, 0);
        memory.write_obj(out, GuestAddress(0)).unwrap();
        memory.write_obj(back, GuestAddress(16)).unwrap();
        let length_at = GuestAddress(USED + 8 + 8 * u64::from(self.sent));
        self.sent += 1;
        memory.write_obj(self.sent, GuestAddress(AVAILABLE + 2)).unwrap();
        self.backend.handle_event(2, EventSet::IN, &vec![self.vring.clone(); 3], 0).unwrap();
        self.backend.drain();
        assert_eq!(self.vring.queue_used_idx().unwrap(), self.sent);
        let mut answer = vec![0; memory.read_obj::<u32>(length_at).unwrap() as usize];
        memory.read_slice(&mut answer, GuestAddress(RESPONSE)).unwrap();
        answer
    }
}

#[test]
fn a_malformed_message_comes_back_empty_and_the_queue_goes_on() {
    let served = Served::new(false);
    let mut machine = Machine::new(&served);
    let (request, response) = ((REQUEST, 51), (RESPONSE, 108 + 512));
    for (request, response) in [
        ((REQUEST, 50), response),
        ((u64::MAX - 8, 51), response),
        ((REQUEST, u32::MAX), response),
        (request, (RESPONSE, 107)),
        (request, (MEMORY_BYTES as u64 - 200, 108 + 512)),
    ] {
        assert_eq!(machine.read(0, request, response), [0; 0]);
    }
    assert_eq!(u32::from(machine.read(1, request, response)[11]), VIRTIO_SCSI_S_BAD_TARGET);
    let no_room = machine.read(0, request, (RESPONSE, 108 + 511));
    assert_eq!(Sense::decode(&no_room[12..]), Some(Sense::INVALID_FIELD));
    assert_eq!(machine.read(0, request, response), [&[0; 108], &IMAGE[..512]].concat());
}

#[test]
fn an_added_disk_becomes_the_next_target_and_a_removed_ones_place_stays_empty() {
    let served = Served::new(false);
    let mut machine = Machine::new(&served);
    let mut read = |target| machine.read(target, (REQUEST, 51), (RESPONSE, 108 + 512));
    assert!(served.exports.remove("disk", false).is_err(), "the guest counts as a client");
    assert!(served.exports.remove("disk", true).unwrap());
    let image = served.folder.path().join("new");
    std::fs::write(&image, [7; 512]).unwrap();
    let disk = DiskSpec { name: "disk".into(), target: image.into(), ..DiskSpec::default() };
    served.exports.add(disk, false).unwrap();
    assert_eq!(read(1)[108..], [7; 512]);
    assert_eq!(u32::from(read(0)[11]), VIRTIO_SCSI_S_BAD_TARGET);
}
