//! Whole connections over an in-memory stream, with the replies held against the protocol.
#![allow(clippy::unwrap_used, clippy::panic)]

use std::ops::Range;
use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::{Builder, Runtime};

use super::harness::{Harness, contents, scratch, take, unhex};
use crate::emulate::ata::{Settings, in_memory};
use crate::serve::Exports;
use crate::serve::nbd::limits::PIECE_BYTES;
use crate::serve::nbd::{Peer, Server};
use crate::store::Memory;
use crate::wire::nbd::option::{GREETING, code};

pub const HANDSHAKE: Harness = Harness { run: handshake, seeds: handshakes };
pub const REQUESTS: Harness = Harness { run: requests, seeds: sessions };

/// Enough for a request to take two pieces.
const DISK_BYTES: usize = PIECE_BYTES + 8192;
const MAX_REQUESTS: usize = 24;
const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;

static BEFORE: LazyLock<Vec<u8>> = LazyLock::new(|| contents(DISK_BYTES));
static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

/// What a client that sends `sent` hears, and what the disk then holds.
fn converse(sent: &[u8], read_only: bool, starved: bool) -> (Vec<u8>, Vec<u8>) {
    let (medium, state) = (Memory::new(BEFORE.clone()), scratch());
    let drive = in_memory(medium.clone(), &Settings::default()).unwrap();
    let server = Server::new(Exports::of(drive, read_only, state.path()), None, Default::default());
    let hoard = || server.budget.account().borrow(crate::serve::nbd::limits::MAX_BORROWED_BYTES);
    let _loans: Vec<_> = std::iter::from_fn(|| starved.then(hoard)?).collect();
    // An odd size, so that messages are cut at odd places.
    let (client, socket) = tokio::io::duplex(20_011);
    let (mut from, mut to) = tokio::io::split(client);
    let mut heard = Vec::new();
    RUNTIME.block_on(async {
        let send = async { to.write_all(sent).await.and(to.shutdown().await) };
        let serve = server.serve(Box::new(socket), Peer::default());
        // The server may hang up on either direction; the replies show whether it was right to.
        let _ = tokio::join!(send, serve, from.read_to_end(&mut heard));
    });
    (heard, medium.bytes.read().clone())
}

/// Takes the replies to one option, and gives the type of the final one.
fn final_reply(heard: &mut &[u8], option: u32) -> u32 {
    loop {
        assert_eq!((heard.get_u64(), heard.get_u32()), (0x0003_e889_0455_65a9, option));
        let (kind, length) = (heard.get_u32(), heard.get_u32());
        assert!(length <= 4096);
        heard.advance(length as usize);
        if !(2..=4).contains(&kind) {
            assert!((kind, length) == (1, 0) || kind >> 31 == 1);
            return kind;
        }
    }
}

/// The input is all that the client sends to a read-only disk.
fn handshake(mut sent: &[u8]) -> Option<()> {
    let (heard, disk) = converse(sent, true, false);
    assert!(disk == *BEFORE);
    let mut heard = heard.strip_prefix(GREETING).unwrap();
    let flags = sent.try_get_u32().ok().filter(|flags| *flags < 4)?;
    while let Some((option, _)) = next_option(&mut sent) {
        // These clients are refused by hanging up.
        if heard.is_empty() && (option == code::EXPORT_NAME || flags & 1 == 0) {
            return None;
        }
        if option == code::EXPORT_NAME {
            assert_eq!(heard.get_u64(), DISK_BYTES as u64);
            return Some(());
        }
        match (final_reply(&mut heard, option), option) {
            (1, code::GO) => return Some(()),
            (1, code::ABORT) => break,
            _ => {}
        }
    }
    assert!(heard.is_empty(), "a reply to nothing");
    None
}

fn next_option<'a>(sent: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    *sent = sent.strip_prefix(b"IHAVEOPT")?;
    let (option, length) = (sent.try_get_u32().ok()?, sent.try_get_u32().ok()?);
    Some((option, sent.split_off(..length as usize)?))
}

fn greeting(options: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let mut sent = unhex("00000003");
    for (option, data) in options {
        sent.put_slice(b"IHAVEOPT");
        sent.put_u32(*option);
        sent.put_u32(data.len() as u32);
        sent.put_slice(data);
    }
    sent
}

/// The options that lead to a disk with every extension. The last is enough for a plain one.
fn full_options() -> [(u32, Vec<u8>); 3] {
    let query = [&unhex("00000000 00000001 0000000f")[..], b"base:allocation"].concat();
    [(code::STRUCTURED_REPLY, vec![]), (code::SET_META_CONTEXT, query), (code::GO, vec![0; 6])]
}

fn handshakes() -> Vec<Vec<u8>> {
    let browsing = [
        (code::LIST, vec![]),
        (code::STARTTLS, vec![]),
        (code::INFO, b"\0\0\0\x04disk\0\x01\0\x03".to_vec()),
        (code::LIST_META_CONTEXT, vec![0; 8]),
        (code::EXPORT_NAME, b"disk".to_vec()),
    ];
    let read = unhex("25609513 0000 0000 0000000000000001 0000000000000200 00000200");
    [&browsing[..], &full_options()]
        .map(|options| [greeting(options), read.clone()].concat())
        .into()
}

/// A request, and what became of it.
struct Asked {
    kind: u16,
    range: Range<usize>,
    data: Vec<u8>,
    succeeded: Option<bool>,
}

/// One byte of setup, then requests without their magic, cookie and payload.
fn requests(mut input: &[u8]) -> Option<()> {
    let [setup] = take(&mut input)?;
    let [read_only, structured, starved] = [1, 2, 4].map(|bit| setup & bit != 0);
    let options = &full_options()[if structured { 0 } else { 2 }..];
    let mut sent = greeting(options);
    let mut asked = put_requests(&mut sent, input);
    let (heard, disk) = converse(&sent, read_only, starved);
    let mut heard = heard.strip_prefix(GREETING).unwrap();
    options.iter().for_each(|(option, _)| assert_eq!(final_reply(&mut heard, *option), 1));
    while !heard.is_empty() {
        take_reply(&mut heard, &mut asked, structured);
    }
    assert!(!read_only || disk == *BEFORE);
    check_data(&asked, disk);
    Some(())
}

/// Gives the requests that are owed a reply. A write's payload repeats its number.
fn put_requests(sent: &mut Vec<u8>, input: &[u8]) -> Vec<Asked> {
    let mut asked = Vec::new();
    for mut fields in input.chunks_exact(16).take(MAX_REQUESTS) {
        sent.put_u32(0x2560_9513);
        sent.put_slice(&fields[..4]);
        sent.put_u64(asked.len() as u64);
        sent.put_slice(&fields[4..]);
        let kind = fields.get_u32() as u16;
        let (offset, length) = (fields.get_u64() as usize, fields.get_u32() as usize);
        let payload = if kind == WRITE { length } else { 0 };
        if kind == DISCONNECT || payload > 2 * DISK_BYTES {
            break;
        }
        sent.put_bytes(asked.len() as u8, payload);
        let range = offset..offset.saturating_add(length);
        asked.push(Asked { kind, range, data: Vec::new(), succeeded: None });
    }
    asked
}

fn take_reply(heard: &mut &[u8], asked: &mut [Asked], structured: bool) {
    let (magic, word) = (heard.get_u32(), heard.get_u32());
    let request = &mut asked[heard.get_u64() as usize];
    assert_eq!(request.succeeded, None, "a second reply");
    if magic == 0x6744_6698 {
        assert!(!structured || request.kind != READ);
        if word == 0 && request.kind == READ {
            request.data = heard.split_off(..request.range.len()).unwrap().to_vec();
        }
        request.succeeded = Some(word == 0);
        return;
    }
    assert!(structured && magic == 0x668e_33ef);
    let (done, kind, length) = (word >> 16 == 1, word as u16, heard.get_u32());
    let mut chunk = heard.split_off(..length as usize).unwrap();
    match kind {
        1 => {
            assert_eq!(chunk.get_u64() as usize, request.range.start + request.data.len());
            request.data.extend_from_slice(chunk);
        }
        5 => {
            let lengths = chunk[4..].chunks(8).map(|mut extent| extent.get_u32() as usize);
            assert!((1..=request.range.len()).contains(&lengths.sum()));
        }
        0x8001 => assert!(chunk.get_u32() != 0 && usize::from(chunk.get_u16()) == chunk.len()),
        _ => panic!("a chunk of type {kind}"),
    }
    request.succeeded = done.then_some(kind != 0x8001);
}

/// Requests that overlap may finish in any order, so those parts are not judged.
fn check_data(asked: &[Asked], disk: Vec<u8>) {
    let shared = |a: &Range<usize>, b: &Range<usize>| {
        Some(a.start.max(b.start)..a.end.min(b.end)).filter(|both| !both.is_empty())
    };
    let done: Vec<_> = asked.iter().zip(0..).filter(|(it, _)| it.succeeded.unwrap()).collect();
    let changes = || done.iter().filter(|(it, _)| [WRITE, TRIM, WRITE_ZEROES].contains(&it.kind));
    let mut model = BEFORE.clone();
    for (change, number) in changes() {
        model[change.range.clone()].fill(if change.kind == WRITE { *number } else { 0 });
        let earlier = changes().take_while(|(_, other)| other < number);
        for both in earlier.filter_map(|(other, _)| shared(&other.range, &change.range)) {
            model[both.clone()].copy_from_slice(&disk[both]);
        }
    }
    assert!(disk == model, "the disk does not hold what was acknowledged");
    for (read, _) in done.iter().filter(|(it, _)| it.kind == READ) {
        assert_eq!(read.data.len(), read.range.len());
        let raced = changes().any(|(change, _)| shared(&change.range, &read.range).is_some());
        assert!(raced || read.data == BEFORE[read.range.clone()]);
    }
}

fn sessions() -> Vec<Vec<u8>> {
    let small = "0001 0001 0000000000001000 00000200  0000 0000 0000000000000001 00000400 \
                 0000 0004 0000000000002000 00001000  0002 0006 0000000000004000 00000011 \
                 0008 0007 0000000000000000 00008000  0000 0005 0000000000000000 00001000 \
                 0000 0003 0000000000000000 00000000  0000 0002 0000000000000000 00000000";
    let kinds =
        ["0000 0000 0000000000000003 00041000", "0000 0001 0000000000001001 00040200", small];
    (0..8).flat_map(|setup| kinds.map(|requests| [vec![setup], unhex(requests)].concat())).collect()
}
