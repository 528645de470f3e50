//! Bad options and requests, on a raw socket.

use std::io::Write;

use super::client::*;
use super::{URI, nbdsh, serve_marked, wait_for_clients};
use crate::support::{MARKER, MIB, Scratch};

const EINVAL: u64 = 22;
const ENOSPC: u64 = 28;

#[test]
fn bad_requests_get_their_error_and_the_stream_stays_in_step() {
    const SIZE: u64 = 64 * MIB;
    const TOO_LONG: u32 = (32 << 20) + 1;
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", SIZE);
    scratch.patch("disk.img", 0, MARKER);
    let _server = scratch.serve("disk.img");
    let mut client = Client::attached(&scratch, "");
    for case @ (kind, flags, offset, length, error) in [
        (READ, 0, SIZE - 1, 2, EINVAL),
        (READ, 0, u64::MAX, 2, EINVAL),
        (READ, 0, 0, 0, EINVAL),
        (READ, 0, 0, TOO_LONG, EINVAL),
        (READ, 0, 0, u32::MAX, EINVAL),
        (READ, 1 << 2, 0, 512, EINVAL),
        (WRITE, 0, SIZE - 1, 2, ENOSPC),
        (WRITE, 0, u64::MAX, 2, ENOSPC),
        (WRITE, 0, 0, 0, EINVAL),
        (WRITE, 0, 0, TOO_LONG, EINVAL),
        (WRITE, 1 << 1, 0, 512, EINVAL),
        (WRITE, 1 << 15, 0, 512, EINVAL),
        (ZERO, 0, 0, u32::MAX, ENOSPC),
        (TRIM, 0, 0, u32::MAX, EINVAL),
        (CACHE, 1 << 4, 0, 512, EINVAL),
        (FLUSH, 0, 0, 512, EINVAL),
        (STATUS, 0, 0, 512, EINVAL),
        (99, 0, 0, 512, EINVAL),
        (FLUSH, 1, 0, 0, 0),
        (TRIM, 0, MIB, TOO_LONG, 0),
    ] {
        let payload = vec![0xff; if kind == WRITE { length as usize } else { 0 }];
        assert_eq!(client.ask(kind, flags, offset, length, &payload).unwrap(), error, "{case:?}");
        assert_eq!(client.read(0, MARKER.len()).unwrap(), MARKER, "{case:?}");
    }
    client.0.write_all(&[0xff; 28]).unwrap();
    assert_eq!(client.bytes_until_closed(), 0);
}

#[test]
fn an_unfragmented_read_is_one_chunk() {
    needs!("nbdinfo");
    let (scratch, _server) = serve_marked(2 * MIB, "");
    nbdsh(
        &scratch,
        "
chunks = []
note = lambda data, offset, status, error: chunks.append(len(data))
data = h.pread_structured(1 << 20, 3, note, nbd.CMD_FLAG_DF | nbd.CMD_FLAG_FUA)
assert chunks == [1 << 20] and data == h.pread(1 << 20, 3)
assert data == open('disk.img', 'rb').read()[3:][:1 << 20]",
    );
}

#[test]
fn bad_options_are_refused_and_haggling_goes_on() {
    let (scratch, _server) = serve_marked(MIB, "");
    let mut client = Client::greeted(&scratch, 3);
    for (code, data, error) in [
        (4242, b"data".to_vec(), 1),
        (3, b"x".to_vec(), 3),
        (OPT_STARTTLS, vec![], 2),
        (OPT_STRUCTURED, b"x".to_vec(), 3),
        (10, vec![0; 8], 3),
        (OPT_GO, vec![0xff; 6], 3),
        (OPT_GO, named(&"n".repeat(4097)), 3),
        (OPT_GO, named("absent"), 6),
        (OPT_INFO, vec![0; MIB as usize], 9),
    ] {
        assert_eq!(client.option(code, &data).0, ERR + error, "option {code}");
    }
    assert_eq!(client.option(OPT_GO, &named("disk")).0, ACK);
    assert_eq!(client.read(0, MARKER.len()).unwrap(), MARKER);
}

#[test]
fn handshakes_that_cannot_be_answered_are_closed() {
    let (scratch, _server) = serve_marked(MIB, "");
    assert_eq!(Client::greeted(&scratch, 7).bytes_until_closed(), 0);
    let mut unknown_name = Client::greeted(&scratch, 3);
    unknown_name.send_option(1, b"absent");
    assert_eq!(unknown_name.bytes_until_closed(), 0);
    let mut aborting = Client::greeted(&scratch, 3);
    assert_eq!(aborting.option(2, b"").0, ACK);
    assert_eq!(aborting.bytes_until_closed(), 0);
}

#[test]
fn a_disconnect_waits_for_earlier_requests_and_a_torn_write_is_dropped() {
    let (scratch, _server) = serve_marked(MIB, "");
    let mut client = Client::attached(&scratch, "");
    let write = |at| [request(WRITE, 1, at, 1), vec![b'!']].concat();
    let burst: Vec<u8> = (0..100).flat_map(write).chain(request(DISCONNECT, 0, 0, 0)).collect();
    client.0.write_all(&burst).unwrap();
    assert_eq!(client.bytes_until_closed(), 100 * 16);

    let mut torn = Client::attached(&scratch, "");
    torn.0.write_all(&[request(WRITE, 0, 0, 512), vec![0; 511]].concat()).unwrap();
    drop(torn);
    wait_for_clients(&scratch, 0);
    assert_eq!(scratch.read("disk.img")[..100], [b'!'; 100]);
}

#[test]
fn only_a_client_in_transmission_stands_in_the_way_of_an_erase() {
    let (scratch, _server) = serve_marked(MIB, "");
    let erase = "nullproof erase --control ctl.sock disk --yes";
    let mut looking = Client::greeted(&scratch, 3);
    assert_eq!(looking.option(OPT_INFO, &named("")).0, ACK);
    scratch.ok(erase);

    let mut attached = Client::attached(&scratch, "");
    scratch.run(erase).exits(3).says("--detach");
    assert_eq!(attached.ask(WRITE, 0, 0, 3, b"old").unwrap(), 0);
    scratch.ok(&format!("{erase} --detach"));
    assert_eq!(attached.ask(WRITE, 0, 0, 3, b"old").unwrap(), 5);
    assert_eq!(attached.ask(READ, 0, 0, 3, &[]).unwrap(), 5);
    assert!(scratch.is_all_zeros("disk.img"));
}

#[test]
fn a_client_is_told_of_a_quarantine() {
    needs!("qemu-img");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    scratch.ok("nullproof emulate disk.img --fault noop-erase");
    let _server = scratch.serve("disk.img");
    scratch.run("nullproof erase --control ctl.sock disk --yes").exits(1);
    assert_eq!(Client::greeted(&scratch, 3).option(OPT_INFO, &named("")).0, ERR | 2);
    scratch.run(&format!("qemu-img info {URI}")).exits(1).says("quarantined");
}

#[test]
fn a_stopping_server_says_so() {
    // It hangs up soon after, and a busy machine can miss that moment.
    let answer = (0..5).find_map(|_| {
        let (scratch, server) = serve_marked(MIB, "");
        let mut client = Client::attached(&scratch, "");
        server.signal(rustix::process::Signal::TERM);
        let answers = std::iter::repeat_with(|| client.ask(FLUSH, 0, 0, 0, &[]));
        answers.map_while(Result::ok).find(|&error| error != 0)
    });
    assert_eq!(answer, Some(108));
}

#[test]
fn requests_that_arrive_together_are_answered_each_by_itself() {
    const COUNT: u64 = 40;
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 8 * MIB);
    let _server = scratch.serve("d.img");
    let mut client = Client::attached(&scratch, "");
    let place = |number: u64| number * 128 * 1024;
    let write = |n| [request(WRITE, 0, place(n), 4096), vec![n as u8; 4096]].concat();
    // The last one is unfinished, and must not hold up those before it.
    let writes: Vec<_> = (0..=COUNT).flat_map(write).collect();
    let (most, rest) = writes.split_at(writes.len() - 100);
    client.0.write_all(most).unwrap();
    let mut answers: Vec<_> = (0..COUNT).map(|_| client.reply().unwrap()).collect();
    answers.sort();
    assert_eq!(answers, Vec::from_iter((0..COUNT).map(|n| (place(n), 0))));
    client.0.write_all(rest).unwrap();
    assert_eq!(client.reply().unwrap(), (place(COUNT), 0));

    // Half of the reads then fail, since their part of the file is gone.
    scratch.ok(&format!("truncate -s {} d.img && sync d.img", place(COUNT / 2)));
    scratch.ok("dd if=d.img iflag=nocache count=0");
    let order = (0..COUNT).map(|n| n * 7 % COUNT);
    let reads: Vec<_> = order.flat_map(|n| request(READ, 0, place(n), 4096)).collect();
    client.0.write_all(&[reads, request(DISCONNECT, 0, 0, 0)].concat()).unwrap();
    for _ in 0..COUNT {
        let (offset, error) = client.reply().unwrap();
        assert_eq!(error == 0, offset < place(COUNT / 2));
        if error == 0 {
            assert!(client.take(4096).unwrap() == [(offset / place(1)) as u8; 4096]);
        }
    }
}
