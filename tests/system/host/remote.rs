//! Remote targets, exported by qemu-nbd and nbdkit.

use serde_json::json;

use crate::support::{MIB, Process, Scratch, wait_for};

const URI: &str = "'nbd+unix:///?socket=remote.sock'";

fn nbdkit(scratch: &Scratch, arguments: &str) -> Process {
    scratch.nbd_server(&format!("nbdkit -f -U remote.sock -P ready {arguments}"))
}

#[test]
fn any_format_that_qemu_exports_is_verified_and_erased() {
    needs!("qemu-nbd", "qemu-img");
    let scratch = Scratch::new();
    scratch.marked_image("marked", 4 * MIB);
    scratch.ok("qemu-img convert -f raw -O vmdk marked disk");
    let server = scratch.qemu_nbd("-f vmdk -x 'my disk' disk");
    let uri = "'nbd+unix:///my%20disk?socket=remote.sock'";
    let report = scratch.run(&format!("nullproof verify {uri} --json")).exits(1).json();
    assert_eq!(report["verification"]["residue_sectors"], 8192);
    let report = scratch.ok(&format!("nullproof erase {uri} --yes --json")).json();
    assert_eq!(report["disk"]["kind"], "nbd");
    assert!(report["limits"].to_string().contains("taken at its word"));
    drop(server);
    assert_eq!(scratch.markers_in("disk"), 0);
}

#[test]
fn a_server_that_takes_one_connection_is_enough_over_tcp() {
    needs!("qemu-nbd");
    let scratch = Scratch::new();
    scratch.marked_image("disk", MIB);
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let line = format!("qemu-nbd -b 127.0.0.1 -p {port} --pid-file ready -f raw disk");
    let mut server = scratch.nbd_server(&line);
    let twice = format!("nbd://localhost:{port} nbd://127.0.0.1:{port}/");
    scratch.erase_is_refused(twice, "disk", "are the same disk");
    scratch.marked_image("other", MIB);
    scratch.ok(&format!("nullproof erase nbd://127.0.0.1:{port} other --yes"));
    assert_eq!(server.wait(), Some(0));
    assert!(scratch.is_all_zeros("disk") && scratch.read("remote.log").is_empty());
}

#[test]
fn an_erase_sends_real_zeros_and_a_flush() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.marked_image("disk", 3 * MIB + 7);
    let _server = nbdkit(&scratch, "--filter=log file disk logfile=requests");
    scratch.ok(&format!("nullproof erase {URI} --yes"));
    assert!(scratch.is_all_zeros("disk"));
    let requests = String::from_utf8(scratch.read("requests")).unwrap();
    assert!(!requests.contains(" Zero ") && !requests.contains(" Trim "));
    assert!(requests.rfind(" Flush ") > requests.rfind(" Write "));
}

#[test]
fn a_read_error_is_narrowed_and_the_stream_stays_in_step() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.sparse_image("disk", 4 * MIB);
    scratch.write("map", "0x0 + 1\n0x0 0x100000 +\n0x100000 0x400 -\n0x100400 0x2FFC00 +\n");
    let _server = nbdkit(&scratch, "--filter=ddrescue file disk ddrescue-mapfile=map");
    let verify = format!("nullproof verify {URI} --json");
    let report = scratch.run(&verify).exits(4).json();
    assert_eq!(report["verification"]["unreadable"], json!([{"lba": 2048, "sectors": 2}]));
    scratch.patch("disk", 3 * MIB, b"x");
    let report = scratch.run(&verify).exits(1).json();
    assert_eq!(report["verification"]["residue"], json!([{"lba": 6144, "sectors": 1}]));
}

#[test]
fn a_dropped_connection_is_inconclusive() {
    use rustix::process::Signal;
    needs!("nbdkit");
    for (command, under_way, signal) in [
        ("verify", "Read id=20 ", Signal::KILL),
        ("verify", "Read id=20 ", Signal::TERM),
        ("erase --yes", "count=0x100000 fua=0", Signal::KILL),
    ] {
        let scratch = Scratch::new();
        let server =
            nbdkit(&scratch, "--filter=log --filter=noextents memory 32G logfile=requests");
        let mut job = scratch.spawn(&format!("nullproof {command} {URI} --json >report 2>log"));
        wait_for("the job to get going", || {
            assert!(job.is_running());
            String::from_utf8_lossy(&scratch.read("requests")).contains(under_way)
        });
        server.signal(signal);
        assert_eq!(job.wait(), Some(4), "{}", scratch.json("report"));
        assert_eq!(scratch.json("report")["verdict"], "inconclusive");
    }
}

#[test]
fn what_cannot_be_reached_or_written_is_refused() {
    needs!("qemu-nbd");
    let scratch = Scratch::new();
    scratch.marked_image("disk", MIB);
    scratch.is_refused(URI, "disk", "cannot connect");
    let _server = scratch.qemu_nbd("--read-only -f raw disk");
    scratch.erase_is_refused(URI, "disk", "read-only export");
    scratch.is_refused("'nbd+unix:///other?socket=remote.sock'", "disk", "export's name");
    let without_authority = "'nbds+unix:///?socket=remote.sock&tls-certificates=.'";
    scratch.is_refused(without_authority, "disk", "ca-cert.pem");
    scratch.is_refused(format!("{URI} --format qcow2"), "disk", "is for image files");
}

#[test]
fn block_size_limits_are_learnt_and_obeyed() {
    needs!("nbdkit");
    for (minimum, maximum) in [("4096", "32M"), ("512", "64K"), ("64K", "64K")] {
        let scratch = Scratch::new();
        scratch.marked_image("disk", 3 * MIB);
        let policy = format!(
            "--filter=blocksize-policy file disk blocksize-error-policy=error \
             blocksize-minimum={minimum} blocksize-preferred=64K blocksize-maximum={maximum}"
        );
        let _server = nbdkit(&scratch, &policy);
        let report = scratch.ok(&format!("nullproof erase {URI} --yes --json")).json();
        assert!(report["erase"]["witnesses"]["planted"].as_u64().unwrap() >= 256);
        assert!(scratch.is_all_zeros("disk"));
        scratch.patch("disk", MIB + 512, b"x");
        let report = scratch.run(&format!("nullproof verify {URI} --json")).exits(1).json();
        assert_eq!(report["verification"]["residue"], json!([{"lba": 2049, "sectors": 1}]));
    }
}

#[test]
fn check_does_not_take_an_address_for_a_disk() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    let against = format!("{} --against {URI}", crate::reports::attestation::CHECK);
    let server = nbdkit(&scratch, "memory 1M");
    scratch.ok(&format!("nullproof erase {URI} --yes --report r.json"));
    drop(server);
    assert!(scratch.run(&against).exits(3).says("cannot connect").stdout.is_empty());
    let _another = nbdkit(&scratch, "memory 1M");
    assert!(!scratch.ok(&against).says("same address").stdout.contains("same disk"));
}

#[test]
fn every_kind_of_handshake_leads_to_the_disk() {
    needs!("nbdkit");
    for style in ["--mask-handshake=0", "--mask-handshake=1", "--mask-handshake=2", "--no-sr", "-o"]
    {
        let scratch = Scratch::new();
        scratch.marked_image("disk", MIB);
        let policy = "blocksize-error-policy=error blocksize-minimum=4K blocksize-maximum=64K";
        let _server =
            nbdkit(&scratch, &format!("{style} --filter=blocksize-policy file disk {policy}"));
        let ran = scratch.run(&format!("nullproof erase {URI} --yes"));
        // With the oldest handshake, nbdkit 1.32 offers a flush and then refuses it.
        assert!(ran.code == Some(0) || style == "-o" && ran.stdout.contains("flush"), "{ran:?}");
        assert!(scratch.is_all_zeros("disk"), "{style}");
    }
}

#[test]
fn requests_overlap_on_one_connection() {
    needs!("nbdkit");
    // A long read is answered only once three are waiting.
    let plugin = "--filter=log eval logfile=requests thread_model='echo parallel' \
        get_size='echo 32M' pread='[ $3 -lt 65536 ] || { touch waiting.$4; \
        timeout 60 sh -c \"until [ \\$(ls waiting.* | wc -l) -ge 3 ]; do sleep 0.1; done\" || exit; }; \
        head -c $3 /dev/zero'";
    for allowed in ["exit 3", "exit 0"] {
        let scratch = Scratch::new();
        let _server = nbdkit(&scratch, &format!("{plugin} can_multi_conn='{allowed}'"));
        scratch.ok(&format!("nullproof verify {URI} --mode full"));
        let used = scratch.ok(r"grep -oP 'connection=\d+ Read' requests | sort -u | wc -l");
        assert_eq!(used.stdout, "1\n");
    }
}

#[test]
fn a_server_with_room_for_two_clients_is_enough() {
    needs!("qemu-nbd");
    let scratch = Scratch::new();
    scratch.marked_image("disk", MIB);
    let _server = scratch.qemu_nbd("--shared 2 -f raw disk");
    scratch.ok(&format!("nullproof erase {URI} --yes"));
    assert!(scratch.is_all_zeros("disk"));
}

#[test]
fn an_erase_leaves_a_thin_export_thin_and_trusts_no_map_in_the_read_back() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.sparse_image("disk", 128 * MIB);
    scratch.patch("disk", 100 * MIB + 5, b"secret");
    let server = nbdkit(&scratch, "file disk");
    let report = scratch.ok(&format!("nullproof erase {URI} --yes --json")).json();
    assert!(report["erase"]["bytes_overwritten"].as_u64().unwrap() < 32 * MIB);
    assert!(report["limits"].to_string().contains("shows as allocated"));
    scratch.ok("test $(du -m disk | cut -f1) -lt 32 && cmp -n 128M disk /dev/zero");
    drop(server);

    scratch.marked_image("disk", 2 * MIB);
    scratch.write("map", "0 1M\n");
    let _liar = nbdkit(&scratch, "--filter=extentlist file disk extentlist=map");
    let report = scratch.run(&format!("nullproof erase {URI} --yes --json")).exits(1).json();
    assert_eq!(report["verification"]["residue"], json!([{"lba": 2048, "sectors": 2048}]));
}

#[test]
fn a_read_that_is_too_long_for_one_chunk_is_made_in_pieces() {
    needs!("nbdkit");
    let plugin = "eval get_size='echo 256K' \
        pread='[ $3 -le 65536 ] || { echo EOVERFLOW >&2; exit 1; }; head -c $3 /dev/zero'";
    for told in ["", "block_size='echo 512 4096 32M'"] {
        let scratch = Scratch::new();
        let _server = nbdkit(&scratch, &format!("{plugin} {told}"));
        scratch.ok(&format!("nullproof verify {URI}"));
    }
}

#[test]
fn an_absurd_size_is_refused() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    let _server = nbdkit(&scratch, "null 492P");
    scratch.is_refused(URI, "ready", "over 1 PiB");
}

#[test]
fn a_served_export_that_has_grown_does_not_pass() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.sparse_image("disk", MIB);
    let _remote = nbdkit(&scratch, "file disk");
    let _server = scratch.serve(&format!("vm={URI}"));
    scratch.ok("nullproof verify --control ctl.sock vm");
    scratch.patch("disk", 2 * MIB - 4, b"data");
    scratch.run("nullproof verify --control ctl.sock vm").exits(4).says("size changed");
    scratch.erase_is_refused("--control ctl.sock vm", "disk", "size changed");
}

#[test]
fn growth_is_seen_on_a_server_with_room_for_two_clients() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.sparse_image("disk", MIB);
    let _remote = nbdkit(&scratch, "--filter=limit file disk limit=2");
    let _server = scratch.serve(&format!("vm={URI}"));
    scratch.patch("disk", 2 * MIB - 4, b"data");
    // nbdkit counts a client for a moment after it has left.
    wait_for("the growth to show", || {
        scratch.run("nullproof verify --control ctl.sock vm").stdout.contains("size changed")
    });
}

/// Serves the disks `a` and `b` at one address, each by these arguments of nbdkit.
/// The connection whose number is in the file `to-b` goes to `b`, counted since `turns` was removed.
fn balance(scratch: &Scratch, plugins: [&str; 2]) -> [Process; 3] {
    let [a, b] = [("a", plugins[0]), ("b", plugins[1])].map(|(disk, plugin)| {
        scratch.nbd_server(&format!("nbdkit -f -U {disk}.sock -P ready {plugin}"))
    });
    let choose = "echo >>turns; [ $(wc -l <turns) = $(cat to-b) ] && to=b || to=a";
    scratch.write("turn", format!("{choose}; exec socat - UNIX:$to.sock"));
    let balancer = scratch.spawn("socat UNIX-LISTEN:remote.sock,fork 'EXEC:sh turn' 2>/dev/null");
    wait_for("the balancer", || scratch.path("remote.sock").exists());
    [balancer, a, b]
}

#[test]
fn a_second_disk_at_the_address_stays_whole_though_no_witness_can_show_it() {
    needs!("nbdkit", "socat");
    for plugins in [
        ["file a", "--filter=error file b error-pread-rate=100%"],
        ["--filter=error file a error-pread-rate=100%", "file b"],
        ["--filter=error file a error-pwrite-rate=100%", "file b"],
    ] {
        let scratch = Scratch::new();
        ["a", "b"].into_iter().for_each(|disk| scratch.marked_image(disk, 8 * MIB));
        scratch.write("to-b", "4");
        let (_servers, before) = (balance(&scratch, plugins), scratch.read("b"));
        let erase = scratch.run(&format!("nullproof erase {URI} --yes"));
        assert!(matches!(erase.code, Some(1 | 4)), "{erase:#?}");
        assert!(scratch.read("b") == before, "{plugins:?}");
    }
}

#[test]
fn an_address_whose_connections_offer_different_features_is_refused() {
    needs!("nbdkit", "socat");
    let scratch = Scratch::new();
    ["a", "b"].into_iter().for_each(|disk| scratch.marked_image(disk, MIB));
    scratch.write("to-b", "2");
    let _servers = balance(&scratch, ["file a", "--readonly file b"]);
    scratch.erase_is_refused(URI, "a", "disks of different features");
}

/// The witnesses show through the overlay, so the two look like one disk.
#[test]
fn an_overlay_at_the_same_address_takes_no_part_of_the_erase() {
    needs!("nbdkit", "socat", "nbdcopy");
    let scratch = Scratch::new();
    scratch.marked_image("a", 8 * MIB);
    scratch.write("to-b", "4");
    let overlay = "--filter=log --filter=cow nbd socket=$PWD/a.sock logfile=requests";
    let _servers = balance(&scratch, ["--filter=cow file a", overlay]);
    let erase = scratch.ok(&format!("nullproof erase {URI} --yes --json"));
    erase.says("the disk that one connection reached");
    assert!(scratch.holds("requests", " Read ") && !scratch.holds("requests", " Write "));
    scratch.ok("nbdcopy 'nbd+unix:///?socket=a.sock' view");
    assert!(scratch.is_all_zeros("view"));
}

#[test]
fn a_served_overwrite_does_not_resume_on_a_second_disk_at_the_address() {
    needs!("nbdkit", "socat");
    let scratch = Scratch::new();
    ["a", "b"].into_iter().for_each(|disk| scratch.marked_image(disk, 64 * MIB));
    scratch.write("to-b", "0");
    let (_servers, before) = (balance(&scratch, ["file a", "file b"]), scratch.read("b"));
    let mut erase = scratch.spawn(&format!("nullproof erase {URI} --yes --rate 4M >log 2>&1"));
    wait_for("the overwrite", || scratch.run("cmp -n 4M a /dev/zero").code == Some(0));
    erase.signal(rustix::process::Signal::TERM);
    assert_eq!(erase.wait(), Some(4));

    scratch.ok("rm turns && echo 1 >to-b");
    let _server = scratch.serve(&format!("vm={URI}"));
    // As many tries as there are connections.
    for _ in 0..4 {
        let resumed = scratch.run("nullproof erase --control ctl.sock vm --yes --resume");
        resumed.exits(3).says("nothing shows that this is the disk");
    }
    assert!(scratch.read("b") == before);
}

#[test]
fn an_address_that_leads_to_two_disks_passes_no_erase_and_the_second_stays_whole() {
    needs!("nbdkit", "socat");
    let scratch = Scratch::new();
    ["a", "b"].into_iter().for_each(|disk| scratch.sparse_image(disk, MIB));
    scratch.write("to-b", "4");
    let _servers = balance(&scratch, ["file a", "file b"]);
    let run =
        |command: &str| scratch.run(&format!("rm -f turns; nullproof {command} {URI} --json"));
    run("verify").exits(0).says("the disk that one connection reached");
    scratch.marked_image("b", MIB);
    run("erase --yes").exits(3).says("more than one disk");
    assert!(scratch.is_all_zeros("a"));
    // Now only the witnesses tell them apart.
    scratch.patch("b", 0, &[0; 512]);
    let before = scratch.read("b");
    let erase = run("erase --yes").says("more than one disk");
    assert!(matches!(erase.code, Some(1 | 4)), "{erase:#?}");
    assert!(scratch.read("b") == before);
    scratch.sparse_image("b", 2 * MIB);
    scratch.write("to-b", "2");
    run("verify").exits(3).says("disks of different sizes");
}

#[test]
fn a_blank_second_disk_at_the_address_hides_no_data_from_a_verify() {
    needs!("nbdkit", "socat");
    let scratch = Scratch::new();
    scratch.marked_image("a", 16 * MIB);
    scratch.sparse_image("b", 16 * MIB);
    scratch.write("to-b", "2");
    let _servers = balance(&scratch, ["file a", "file b"]);
    let report = scratch.run(&format!("nullproof verify {URI} --json")).exits(1).json();
    assert_eq!(report["verification"]["residue_sectors"], 16 * MIB / 512);
}

#[test]
fn a_stop_while_the_size_is_asked_for_is_not_taken_for_a_change() {
    needs!("nbdkit", "socat");
    // The numbers are those of the first connection that asks.
    for (command, asking) in [("verify", 3), ("erase --yes", 6)] {
        let scratch = Scratch::new();
        ["a", "b"].into_iter().for_each(|disk| scratch.sparse_image(disk, MIB));
        scratch.write("to-b", asking.to_string());
        let slow = "eval open='touch asked; sleep 5' get_size='echo 1M' pread=false";
        let _servers = balance(&scratch, ["file a", slow]);
        let mut run = scratch.spawn(&format!("nullproof {command} {URI} >log 2>&1"));
        wait_for("the question", || scratch.path("asked").exists());
        run.signal(rustix::process::Signal::TERM);
        run.wait();
        scratch.run("grep -E 'target changed|no longer the disk' log").exits(1);
    }
}

#[test]
fn a_stop_ends_a_server_that_is_opening_a_silent_export() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    let silent = "--filter=log --filter=delay null 1M logfile=requests rdelay=600";
    let _remote = nbdkit(&scratch, silent);
    let mut server = scratch.spawn(&format!("nullproof serve vm={URI} --socket nbd.sock"));
    wait_for("the first read", || scratch.holds("requests", " Read "));
    server.signal(rustix::process::Signal::TERM);
    server.wait();
    assert!(!scratch.path("nbd.sock").exists());
}
