//! Many clients, rude clients and slow storage.

use std::io::{self, Write};
use std::sync::Barrier;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use super::client::*;
use super::{URI, nbdsh, serve_marked};
use crate::support::{MARKER, MIB, Process, Scratch, wait_for};

const ERASE: &str = "nullproof erase --control ctl.sock disk --yes --detach";
const LONGEST: usize = 32 << 20;

fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

fn peak_memory(scratch: &Scratch, server: &Process) -> u64 {
    let line = format!("awk '/VmHWM/ {{print $2}}' /proc/{}/status", server.0.id());
    scratch.ok(&line).stdout.trim().parse::<u64>().unwrap() << 10
}

/// Clients that ask for much and read none of it. Eight take all the shared buffers.
fn hoard(scratch: &Scratch, count: usize) -> Vec<Client> {
    let hoarder = |_| {
        let mut client = Client::attached(scratch, "");
        client.0.write_all(&request(READ, 0, 0, LONGEST as u32).repeat(64)).unwrap();
        assert_eq!(client.reply().unwrap(), (0, 0));
        client
    };
    (0..count).map(hoarder).collect()
}

#[test]
fn without_shared_buffers_a_bad_sector_is_still_never_sent_as_data() {
    needs!("nbdinfo");
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", 34 * MIB);
    scratch.ok("nullproof emulate disk.img --fault unreadable=67584+1");
    let _server = scratch.serve("disk.img");
    let _hoarders = hoard(&scratch, 8);
    nbdsh(&scratch, "fails('EIO', h.pread, 2 << 20, 32 << 20)\nassert h.pread(1, 0) == bytes(1)");

    let mut simple = Client::attached(&scratch, "");
    assert_eq!(simple.ask(READ, 0, 33 * MIB, 1 << 20, &[]).unwrap(), 5);
    assert_eq!(simple.ask(READ, 0, 32 * MIB, 2 << 20, &[]).unwrap(), 0);
    assert!(simple.bytes_until_closed() <= 1 << 20);
}

#[test]
fn clients_that_never_read_stall_neither_others_nor_an_erase() {
    needs!("nbdcopy");
    let (scratch, server) = serve_marked(32 * MIB, "");
    let mut hoarders = hoard(&scratch, 24);

    let mut client = Client::attached(&scratch, "");
    let mut data = vec![0; 3 << 20];
    fastrand::Rng::with_seed(3).fill(&mut data);
    assert_eq!(client.ask(WRITE, 1, 1001, data.len() as u32, &data).unwrap(), 0);
    assert!(client.read(1001, data.len()).unwrap() == data);
    scratch.ok("dd if=disk.img iflag=nocache count=0");
    scratch.ok(&format!("nbdcopy --request-size=1048576 {URI} - | cmp - disk.img"));
    assert!((256 * MIB..400 * MIB).contains(&peak_memory(&scratch, &server)));

    scratch.ok(ERASE);
    for hoarder in &mut hoarders {
        // Only what the kernel had taken before the erase.
        assert!(hoarder.bytes_until_closed() < LONGEST / 8);
    }
}

#[test]
fn a_hung_disk_holds_up_only_the_requests_that_need_it() {
    needs!("root");
    let (below, storage) = serve_marked(MIB, "--fuse mnt");
    let scratch = Scratch::new();
    scratch.marked_image("fast.img", MIB);
    let _server =
        scratch.serve(&format!("fast.img slow={}", below.path("mnt/disk/disk").display()));
    let mut waiting: Vec<_> = (0..20).map(|_| Client::attached(&scratch, "slow")).collect();

    struct Stopped<'a>(&'a Process);
    impl Drop for Stopped<'_> {
        fn drop(&mut self) {
            self.0.signal(Signal::CONT);
        }
    }
    storage.signal(Signal::STOP);
    let stopped = Stopped(&storage);

    let reads: Vec<u8> = (0..40).flat_map(|sector| request(READ, 0, sector * 512, 12)).collect();
    waiting[0].0.write_all(&reads).unwrap();
    assert_eq!(waiting[0].ask(READ, 0, MIB, 1, &[]).unwrap(), 22, "it overtakes the others");
    waiting[1..].iter_mut().for_each(|client| client.0.write_all(&reads).unwrap());
    let mut other = Client::attached(&scratch, "fast");
    assert_eq!(other.ask(WRITE, 1, 0, 3, b"new").unwrap(), 0);
    assert_eq!(scratch.http("GET", "/v1/disks/slow", "").1["state"], "ready");
    scratch.ok("timeout -s KILL 30 nullproof erase --control ctl.sock fast --yes --detach");

    drop(stopped);
    for client in &mut waiting {
        for _ in 0..40 {
            assert_eq!(client.reply().unwrap().1, 0);
            assert_eq!(client.take(12).unwrap(), MARKER[..12]);
        }
    }
}

#[test]
fn past_the_connection_limit_clients_are_told_and_idle_handshakes_end() {
    allow_many_descriptors();
    let (scratch, _server) = serve_marked(MIB, "");
    let mut attached: Vec<_> = (0..1023).map(|_| Client::attached(&scratch, "")).collect();
    let mut idle = Client::greeted(&scratch, 3);
    let go = || Client::greeted(&scratch, 3).option(OPT_GO, &named(""));
    assert_eq!(go(), (ERR + 2, "the server has its limit of 1024 connections".into()));
    assert_eq!(idle.bytes_until_closed(), 0);
    wait_for("a free place", || go().0 == ACK);
    assert_eq!(attached[0].read(0, MARKER.len()).unwrap(), MARKER);
}

const REGION: usize = 64 << 10;

/// Changes or reads a random part of a client's own region, which should equal `model`.
fn step(
    client: &mut Client,
    base: u64,
    model: &mut [u8],
    rng: &mut fastrand::Rng,
) -> io::Result<()> {
    let start = rng.usize(..REGION);
    let part = &mut model[start..rng.usize(start + 1..=REGION)];
    let (offset, length) = (base + start as u64, part.len() as u32);
    let error = match rng.u8(..32) {
        0 => client.ask(FLUSH, 0, 0, 0, &[])?,
        1..=4 => {
            part.fill(0);
            client.ask(if rng.bool() { ZERO } else { TRIM }, 0, offset, length, &[])?
        }
        5..=18 => {
            part.fill(rng.u8(1..));
            client.ask(WRITE, 0, offset, length, part)?
        }
        _ => {
            assert!(client.read(offset, part.len())? == part, "wrong data at {offset}");
            0
        }
    };
    if error == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(error as i32)) }
}

#[test]
fn many_clients_lose_nothing_and_no_write_outlives_an_erase() {
    const CLIENTS: u64 = 256;
    allow_many_descriptors();
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", CLIENTS * REGION as u64);
    let _server = scratch.serve("disk.img");
    for round in 0..3 {
        let clients: Vec<_> = (0..CLIENTS).map(|_| Client::attached(&scratch, "")).collect();
        let checked = &Barrier::new(CLIENTS as usize + 1);
        std::thread::scope(|scope| {
            for (mut client, index) in clients.into_iter().zip(0..) {
                scope.spawn(move || {
                    let mut rng = fastrand::Rng::with_seed(round * CLIENTS + index);
                    let (base, mut model) = (index * REGION as u64, vec![0; REGION]);
                    // Also on a panic, or the others would wait for ever.
                    let arrival = Arrival(checked);
                    (0..12).for_each(|_| step(&mut client, base, &mut model, &mut rng).unwrap());
                    assert!(client.read(base, REGION).unwrap() == model);
                    drop(arrival);
                    let cut_off = (0..2000).any(|_| {
                        std::thread::sleep(std::time::Duration::from_millis(rng.u64(..40)));
                        step(&mut client, base, &mut model, &mut rng).is_err()
                    });
                    assert!(cut_off && step(&mut client, base, &mut model, &mut rng).is_err());
                });
            }
            checked.wait();
            scratch.ok(ERASE);
        });
        assert!(scratch.is_all_zeros("disk.img"));
    }
}

struct Arrival<'a>(&'a Barrier);

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        self.0.wait();
    }
}
