//! The NBD server against libnbd, QEMU, fio and the `nbd` crate.

pub mod client;
mod limits;
mod protocol;

use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use serde_json::json;

use crate::support::{MARKER, MIB, Process, Ran, Scratch, wait_for};

/// The only disk of [`Scratch::serve`], quoted for the shell.
pub const URI: &str = "'nbd+unix:///?socket=nbd.sock'";

/// Runs Python with libnbd's handle `h` connected, and `fails(code, call, ...)` at hand.
pub fn nbdsh(scratch: &Scratch, script: &str) -> Ran {
    let prelude = "
h.set_strict_mode(0)
def fails(code, call, *arguments):
    try:
        call(*arguments)
    except nbd.Error as error:
        assert error.errno == code, error
    else:
        assert False, f'no {code}'
";
    scratch.write("script.py", format!("{prelude}{script}"));
    scratch.ok(&format!("/usr/bin/python3 -m nbd --base-allocation -u {URI} -c - <script.py"))
}

/// Serves a marked `disk.img`.
pub fn serve_marked(bytes: u64, options: &str) -> (Scratch, Process) {
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", bytes);
    let server = scratch.serve(&format!("disk.img {options}"));
    (scratch, server)
}

pub fn wait_for_clients(scratch: &Scratch, count: usize) {
    wait_for("the number of clients", || {
        scratch.http("GET", "/v1/disks/disk", "").1["clients"].as_array().unwrap().len() == count
    });
}

/// The address of a server that was started with `--listen 127.0.0.1:0`.
pub fn tcp_address(scratch: &Scratch) -> String {
    let port = scratch.ok(r"grep -oP 'NBD on 127.0.0.1:\K\d+' serve.log").stdout;
    format!("127.0.0.1:{}", port.trim())
}

#[test]
fn nbdinfo_sees_every_disk_and_feature() {
    needs!("nbdinfo");
    let scratch = Scratch::new();
    scratch.sparse_image("a.img", MIB);
    scratch.sparse_image("b.img", 1 << 40);
    let _server = scratch.serve("a.img big=b.img");
    assert_eq!(scratch.path("nbd.sock").metadata().unwrap().mode() & 0o777, 0o600);

    let listed = scratch.ok(&format!("nbdinfo --json --list {URI}")).json();
    let (a, big) = (&listed["exports"][0], &listed["exports"][1]);
    assert_eq!((&a["export-name"], &a["export-size"]), (&json!("a"), &json!(MIB)));
    assert_eq!((&big["export-name"], &big["export-size"]), (&json!("big"), &json!(1u64 << 40)));
    for feature in ["cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"] {
        assert_eq!(a[format!("can_{feature}")], true, "{feature}");
    }
    assert_eq!(a["contexts"], json!(["base:allocation"]));
    assert_eq!(a["block_size_maximum"], 32 * MIB);
    scratch.run(&format!("qemu-img info {URI}")).exits(1).says("choose from: a, big");
}

#[test]
fn copies_survive_the_round_trip_from_cache_disk_and_memory() {
    needs!("nbdcopy", "qemu-img", "root");
    let scratch = Scratch::new();
    let _memory = scratch.mount("-t tmpfs tmpfs", "memory");
    scratch.marked_image("source.img", 12 * MIB);
    for image in ["disk.img", "memory/disk.img"] {
        scratch.sparse_image(image, 12 * MIB);
        let _server = scratch.serve(image);
        for request in [4096, 256 << 10, 4 * MIB] {
            let copy = format!("nbdcopy --flush --request-size={request}");
            scratch.ok(&format!("qemu-io -f raw -c 'write -P 7 0 12M' {URI}"));
            scratch.ok(&format!("{copy} source.img {URI} && cmp source.img {image}"));
            scratch.ok(&format!("dd if={image} iflag=nocache count=0"));
            scratch.ok(&format!("{copy} {URI} back.img && cmp source.img back.img"));
            scratch.ok(&format!("qemu-img compare -f raw -F raw source.img {URI}"));
        }
    }
}

/// XFS, unlike ext4, takes buffered writes without waiting.
#[test]
fn fio_verifies_on_xfs() {
    needs!("fio", "mkfs.xfs", "root");
    let scratch = Scratch::new();
    scratch.sparse_image("host.img", 300 * MIB);
    scratch.ok("mkfs.xfs -q host.img");
    let _host = scratch.mount("-o loop host.img", "host");
    scratch.sparse_image("host/disk.img", 16 * MIB);
    let _server = scratch.serve("host/disk.img");
    verify_with_fio(&scratch);
}

#[test]
fn fio_verifies_mixed_sizes_at_depth() {
    needs!("fio");
    let (scratch, _server) = serve_marked(16 * MIB, "");
    verify_with_fio(&scratch);
}

fn verify_with_fio(scratch: &Scratch) {
    scratch.ok(&format!(
        "fio --name=mixed --ioengine=nbd --uri={URI} --rw=randwrite --bsrange=512-512k --iodepth=32 \
         --numjobs=2 --size=8M --offset_increment=8M --verify=crc32c --verify_fatal=1"
    ));
}

#[test]
fn the_nbd_crate_reads_and_writes_a_ragged_image_to_its_last_byte() {
    let size = MIB + 77;
    let (scratch, _server) = serve_marked(size, "");
    let mut socket = UnixStream::connect(scratch.path("nbd.sock")).unwrap();
    let export = ::nbd::client::handshake(&mut socket, b"disk").unwrap();
    let mut client = ::nbd::client::NbdClient::new(socket, &export);
    client.seek(SeekFrom::Start(size - 4)).unwrap();
    client.write_all(b"last").unwrap();
    client.flush().unwrap();
    let mut all = vec![0; size as usize];
    client.rewind().unwrap();
    client.read_exact(&mut all).unwrap();
    assert!(all.starts_with(MARKER) && all.ends_with(b"last") && all == scratch.read("disk.img"));
}

#[test]
fn block_status_shows_holes_and_data() {
    needs!("nbdinfo", "qemu-img");
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", 8 << 30);
    let _server = scratch.serve("disk.img");
    nbdsh(
        &scratch,
        "
h.pwrite(b'x' * 65536, 1 << 20)
seen = []
h.block_status(2 << 20, 0, lambda _, at, runs, e: seen.append(runs))
h.block_status(2 << 20, 0, lambda _, at, runs, e: seen.append(runs), nbd.CMD_FLAG_REQ_ONE)
assert seen == [[1 << 20, 3, 65536, 0, 983040, 3], [1 << 20, 3]], seen
h.cache(1 << 20, 1 << 20)",
    );
    let totals = scratch.ok(&format!("nbdinfo --map --totals --json {URI}")).json();
    assert_eq!(totals[0]["size"], 65536);
    let map = scratch.ok(&format!("qemu-img map -f raw --output=json {URI}")).json();
    assert_eq!((&map[1]["start"], &map[1]["data"]), (&json!(MIB), &json!(true)));
}

#[test]
fn trim_and_zero_give_blocks_back_only_when_allowed() {
    needs!("qemu-io");
    for (option, kept) in [("", 3 * MIB), ("--punch-holes", MIB)] {
        let (scratch, _server) = serve_marked(3 * MIB, option);
        scratch.ok(&format!(
            "qemu-io -f raw -d unmap -c 'discard 0 1M' -c 'write -z -u 1M 1M' -c 'write -z 2M 1M' \
             -c 'read -P 0 0 3M' {URI}"
        ));
        assert!(scratch.is_all_zeros("disk.img"));
        assert_eq!(scratch.path("disk.img").metadata().unwrap().blocks() * 512 / MIB, kept / MIB);
    }
}

#[test]
fn a_fast_zero_succeeds_on_holes_and_leaves_data_alone() {
    needs!("nbdinfo");
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", 4 * MIB);
    let _server = scratch.serve("disk.img");
    nbdsh(
        &scratch,
        "
h.zero(4 << 20, 0, nbd.CMD_FLAG_FAST_ZERO)
h.pwrite(b'kept', 4096)
fails('ENOTSUP', h.zero, 4 << 20, 0, nbd.CMD_FLAG_FAST_ZERO)
assert h.pread(4, 4096) == b'kept'
h.zero(1 << 20, 2 << 20, nbd.CMD_FLAG_NO_HOLE | nbd.CMD_FLAG_FUA)",
    );
    assert!(scratch.path("disk.img").metadata().unwrap().blocks() * 512 > MIB);
}

#[test]
fn a_read_only_disk_refuses_every_change() {
    needs!("nbdinfo");
    let (scratch, _server) = serve_marked(MIB, "--read-only");
    let before = scratch.read("disk.img");
    nbdsh(
        &scratch,
        "
assert h.is_read_only()
fails('EPERM', h.pwrite, bytes(512), 0)
fails('EPERM', h.zero, 512, 0)
fails('EPERM', h.trim, 512, 0)
h.flush()
assert h.pread(12, 0) == b'CONFIDENTIAL'",
    );
    assert!(scratch.read("disk.img") == before);
}

#[test]
fn hidden_sectors_are_out_of_reach_and_bad_ones_are_errors() {
    needs!("nbdinfo");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", 4 * MIB);
    scratch.ok("nullproof emulate disk.img --hpa 2048 --dco 2048 --fault unreadable=2000+1");
    let before = scratch.read("disk.img");
    let _server = scratch.serve("disk.img");
    nbdsh(
        &scratch,
        "
end = h.get_size()
assert end == 2 << 20
fails('EINVAL', h.pread, 2, end - 1)
fails('EINVAL', h.trim, 512, end)
fails('ENOSPC', h.pwrite, bytes(2), end - 1)
fails('ENOSPC', h.zero, 512, end)
fails('EIO', h.pread, 512, 2000 * 512)
fails('EIO', h.pread, end, 0)
assert h.pread(12, end - 512) == b'CONFIDENTIAL'",
    );
    assert!(scratch.read("disk.img") == before);
}

/// A loop device's backing file shows only what has left the device's cache.
#[test]
fn fua_and_a_flush_on_any_connection_reach_the_medium() {
    needs!("nbdinfo", "losetup", "root");
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", MIB);
    let device = scratch.attach("disk.img", "");
    let _server = scratch.serve(&device.to_string());
    nbdsh(
        &scratch,
        "
other = nbd.NBD()
other.connect_unix('nbd.sock')
medium = lambda: open('disk.img', 'rb').read(3)
h.pwrite(b'one', 0)
assert other.pread(3, 0) == b'one'
other.flush()
assert medium() == b'one'
h.pwrite(b'two', 0, nbd.CMD_FLAG_FUA)
assert medium() == b'two'
h.zero(3, 0, nbd.CMD_FLAG_FUA)
assert medium() == bytes(3)",
    );
}

#[test]
fn a_full_host_is_reported_and_the_connection_lives() {
    needs!("nbdinfo", "root");
    let scratch = Scratch::new();
    let _small = scratch.mount("-t tmpfs -o size=1M tmpfs", "small");
    scratch.sparse_image("small/disk.img", 8 * MIB);
    let _server = scratch.serve("small/disk.img");
    nbdsh(&scratch, "fails('ENOSPC', h.pwrite, b'x' * (4 << 20), 0)\nassert h.pread(1, 0) == b'x'");
}

#[test]
fn tcp_works_on_loopback_and_is_refused_beyond_it() {
    needs!("nbdcopy");
    let (scratch, _server) = serve_marked(MIB, "--listen 127.0.0.1:0");
    let address = tcp_address(&scratch);
    scratch.ok(&format!("nbdcopy nbd://{address}/disk - | cmp - disk.img"));

    scratch.sparse_image("other.img", MIB);
    let serve = |options: &str| scratch.run(&format!("nullproof serve other.img {options}"));
    serve("--listen 192.0.2.1").exits(3).says("--tls-certificates, or --insecure");
    serve(&format!("--listen {address}")).exits(3).says("in use");
    serve("--listen 127.0.0.1:port").exits(2).says("HOST:PORT");
    serve("").exits(2).says("--socket");
}

#[test]
fn libnbd_starts_the_server_by_socket_activation() {
    needs!("nbdcopy");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    scratch.ok("nbdcopy -- [ nullproof serve disk.img ] - | cmp - disk.img");
    let without_a_socket = "LISTEN_PID=$$ LISTEN_FDS=1 exec nullproof serve disk.img";
    scratch.run(&format!("{without_a_socket} 3<&-")).exits(3).says("was not passed");
    scratch.run(&format!("{without_a_socket} 3<disk.img")).exits(3).says("inherited socket");
}

#[test]
fn systemd_passes_the_nbd_and_the_control_socket() {
    needs!("systemd-socket-activate", "nbdcopy");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    let _server = scratch.spawn(
        "systemd-socket-activate -l $PWD/ctl.sock -l $PWD/nbd.sock --fdname=control:nbd \
         -E NULLPROOF_STATE_DIR nullproof serve disk.img 2>serve.log",
    );
    wait_for("the sockets", || UnixStream::connect(scratch.path("nbd.sock")).is_ok());
    scratch.ok(&format!("nbdcopy {URI} - | cmp - disk.img"));
    scratch.ok("nullproof erase --control ctl.sock disk --yes");
    assert!(scratch.is_all_zeros("disk.img"));
}
