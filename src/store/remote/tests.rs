//! The client against a scripted server, which answers as no sound one would.

use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc;

use super::{Client, Uri};
use crate::base::IoFault;
use crate::store::Blocks;

const SIZE: u64 = 1 << 20;

/// A request's cookie.
type Cookie = [u8; 8];

/// Connects to a server with the oldest handshake, which answers each request with `reply`.
fn client_of(mut reply: impl FnMut(Cookie) -> Vec<u8> + Send + 'static) -> Client {
    client_answered(move |socket, cookie| socket.write_all(&reply(cookie)))
}

fn client_answered(
    mut answer: impl FnMut(&mut UnixStream, Cookie) -> io::Result<()> + Send + 'static,
) -> Client {
    let folder = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(folder.path().join("s")).unwrap();
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        let magic = b"NBDMAGIC\x00\x00\x42\x02\x81\x86\x12\x53";
        socket
            .write_all(&[&magic[..], &SIZE.to_be_bytes(), &[0, 0, 0, 5], &[0; 124]].concat())
            .unwrap();
        let probe = next_request(&mut socket).unwrap();
        socket.write_all(&data(probe, true, 0, 512)).unwrap();
        while next_request(&mut socket).is_some_and(|it| answer(&mut socket, it).is_ok()) {}
    });
    Client::connect(&Uri::unix(folder.path().join("s")), true).unwrap()
}

/// `None` at the goodbye. The tests send no payload.
fn next_request(socket: &mut UnixStream) -> Option<Cookie> {
    let mut header = [0; 28];
    socket.read_exact(&mut header).ok()?;
    header[8..16].try_into().ok().filter(|_| header[7] != 2)
}

fn simple(cookie: Cookie, error: u8) -> Vec<u8> {
    [&[0x67, 0x44, 0x66, 0x98, 0, 0, 0, error][..], &cookie].concat()
}

fn chunk(cookie: Cookie, last: bool, kind: u16, payload: &[&[u8]]) -> Vec<u8> {
    let (start, payload) = ([0x66, 0x8e, 0x33, 0xef, 0, last.into()], payload.concat());
    let length = (payload.len() as u32).to_be_bytes();
    [&start[..], &kind.to_be_bytes(), &cookie, &length, &payload].concat()
}

fn data(cookie: Cookie, last: bool, offset: u64, length: usize) -> Vec<u8> {
    chunk(cookie, last, 1, &[&offset.to_be_bytes(), &vec![7; length]])
}

fn fault_of_read(client: &Client) -> Option<IoFault> {
    client.read_at(&mut [0; 512], 0).err().map(|error| IoFault::of(&error))
}

#[test]
fn chunks_may_come_in_any_order_and_holes_are_zeros() {
    let hole = |it| chunk(it, false, 2, &[&0_u64.to_be_bytes(), &200_u32.to_be_bytes()]);
    let client = client_of(move |it| {
        [data(it, false, 200, 312), hole(it), chunk(it, true, 0, &[])].concat()
    });
    let mut buffer = [1; 512];
    client.read_at(&mut buffer, 0).unwrap();
    assert_eq!(buffer[..], [&[0; 200][..], &[7; 312]].concat());
}

#[test]
fn a_reply_that_does_not_cover_the_read_exactly_loses_the_connection() {
    let replies: [fn(Cookie) -> Vec<u8>; 8] = [
        |it| chunk(it, true, 0, &[]),
        |it| data(it, true, 0, 511),
        |it| data(it, true, 1, 512),
        |it| data(it, true, u64::MAX, 512),
        |it| [data(it, false, 0, 256), data(it, true, 0, 256)].concat(),
        |it| chunk(it, true, 99, &[]),
        |_| data([9; 8], true, 0, 512),
        |_| vec![0; 16],
    ];
    for (number, reply) in replies.into_iter().enumerate() {
        let client = client_of(reply);
        assert_eq!(fault_of_read(&client), Some(IoFault::Lost), "{number}");
        assert!(client.check().is_err() && client.flush().is_err());
    }
}

#[test]
fn each_error_of_the_protocol_has_its_fault() {
    for (error, fault) in [
        (1, IoFault::Shut),
        (5, IoFault::Media { at: None }),
        (12, IoFault::Transport),
        (22, IoFault::Media { at: None }),
        (28, IoFault::NoRoom),
        (61, IoFault::Media { at: None }),
        (95, IoFault::Unsupported),
        (108, IoFault::Lost),
    ] {
        let client = client_of(move |it| simple(it, error));
        assert_eq!(fault_of_read(&client), Some(fault));
        assert_eq!(client.check().is_err(), fault == IoFault::Lost);
    }
    for (offset, at) in [(100_u64, Some(100)), (512, None)] {
        let client = client_of(move |it| {
            chunk(it, true, 0x8002, &[&[0, 0, 0, 5, 0, 0], &offset.to_be_bytes()])
        });
        assert_eq!(fault_of_read(&client), Some(IoFault::Media { at }));
    }
}

#[test]
fn a_stop_ends_the_wait_and_the_late_failure_of_a_flush_is_not_lost() {
    let ((wake, silence), mut count) = (mpsc::channel::<()>(), 0);
    let client = client_of(move |it| {
        count += 1;
        match count {
            1 => silence.recv().map_or(Vec::new(), |()| simple(it, 5)),
            2 => data(it, true, 0, 512),
            _ => simple(it, 0),
        }
    });
    client.stop_waiting();
    assert_eq!(IoFault::of(&client.flush().unwrap_err()), IoFault::Stopped);
    assert_eq!(fault_of_read(&client), Some(IoFault::Stopped));
    wake.send(()).unwrap();
    while fault_of_read(&client) == Some(IoFault::Stopped) {}
    assert!(client.flush().unwrap_err().to_string().contains("an earlier flush failed"));
}

#[test]
fn a_stop_ends_the_wait_for_a_reply_that_drips() {
    let client = client_answered(|socket, it| {
        (0..512).try_for_each(|at| {
            std::thread::sleep(std::time::Duration::from_millis(20));
            socket.write_all(&data(it, at == 511, at, 1))
        })
    });
    client.stop_waiting();
    assert_eq!(fault_of_read(&client), Some(IoFault::Stopped));
}
