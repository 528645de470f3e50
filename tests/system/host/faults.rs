//! Real faults around the real binary: full and failing storage, lost targets and terminals.

use std::io::Write;
use std::os::unix::net::UnixStream;

use nbd::client::NbdClient;
use rustix::process::Signal;

use crate::support::{MARKER, MIB, Process, Scratch, wait_for};

/// Starts an erase of a sparse image, and stops the process early in its read-back.
fn paused_in_read_back(scratch: &Scratch, options: &str) -> Process {
    paused(scratch, &format!("nullproof erase {options}"))
}

fn paused(scratch: &Scratch, erase: &str) -> Process {
    scratch.sparse_image("d.img", 2048 * MIB);
    scratch.write("log", "");
    let run = scratch.spawn(&format!("{erase} d.img --yes --json --rate 600M >out 2>log"));
    wait_for("the read-back", || scratch.holds("log", "reading back"));
    run.signal(Signal::STOP);
    run
}

fn resume(mut run: Process) -> Option<i32> {
    run.signal(Signal::CONT);
    run.wait()
}

#[test]
fn a_full_or_read_only_state_folder_refuses_the_erase() {
    needs!("root", "mount");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let before = scratch.read("d.img");
    let _state = scratch.mount("-t tmpfs -o size=1M tmpfs", "state");
    for spoil in ["cat /dev/zero > state/filler", "rm state/filler && mount -o remount,ro state"] {
        scratch.run(spoil);
        scratch
            .run("nullproof erase d.img --yes")
            .exits(3)
            .says("state folder")
            .says("--state-dir");
        assert!(scratch.read("d.img") == before);
    }
}

#[test]
fn a_pass_that_cannot_be_stored_is_inconclusive_and_stays_quarantined() {
    needs!("root", "mount");
    let scratch = Scratch::new();
    let _state = scratch.mount("-t tmpfs -o size=1M tmpfs", "state");
    let run = paused_in_read_back(&scratch, "--report r.json");
    scratch.run("cat /dev/zero > state/filler");
    assert_eq!(resume(run), Some(4));
    assert_eq!(scratch.json("out"), scratch.json("r.json"));
    assert!(scratch.json("out")["reasons"].to_string().contains("could not be stored"));
    scratch.ok("nullproof inspect d.img").says("Quarantine");
}

#[test]
fn a_report_with_no_other_place_goes_to_the_spare_folder() {
    needs!("root", "mount");
    let scratch = Scratch::new();
    let _state = scratch.mount("-t tmpfs -o size=1M tmpfs", "state");
    let erase = "env NULLPROOF_SPARE_DIR=spare nullproof erase --report-dir state/copies";
    let run = paused(&scratch, erase);
    scratch.run("cat /dev/zero > state/filler");
    assert_eq!(resume(run), Some(4));
    assert!(scratch.holds("log", "the only copy"));
    let check = "nullproof check spare/*.json --signers state/allowed_signers";
    scratch.run(check).exits(4).says("The report checks").says("could not be stored");
}

#[test]
fn an_image_on_a_full_file_system_is_still_erased_in_place() {
    needs!("root", "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.ok("mkfs.ext4 -q -m 0 host.img 16M");
    let _host = scratch.mount("-o loop host.img", "host");
    scratch.marked_image("host/d.img", MIB);
    scratch.run("truncate -s 64M host/d.img; sync -f host; cat /dev/zero > host/filler; sync -f host; cat /dev/zero > host/more");
    scratch.ok("nullproof erase host/d.img --yes");
    assert!(scratch.is_all_zeros("host/d.img"));
}

#[test]
fn a_target_that_is_resized_written_or_removed_does_not_pass() {
    for change in [
        "truncate -s 1G d.img",
        "dd if=/dev/zero of=d.img count=1 conv=notrunc",
        "echo more >> d.img",
        "rm d.img",
        "echo other > new && mv new d.img",
    ] {
        let scratch = Scratch::new();
        let run = paused_in_read_back(&scratch, "");
        scratch.ok(change);
        assert_eq!(resume(run), Some(4), "{change}");
        assert!(scratch.holds("out", "during the r"), "{change}");
    }
}

#[test]
fn a_dropped_terminal_or_a_closed_output_does_not_stop_an_erase() {
    let scratch = Scratch::new();
    let run = paused_in_read_back(&scratch, "");
    run.signal(Signal::HUP);
    assert_eq!(resume(run), Some(0));

    scratch.run("nullproof history >/dev/full").exits(4).says("standard output");

    // The reader is gone before the first line is written.
    for output in [">&- 2>&-", ">/dev/full 2>&1", ">&3 2>&3"] {
        scratch.marked_image("d.img", MIB);
        scratch.ok(&format!(
            "exec 3> >(:); wait $!; nullproof erase d.img --yes -v --report r.json {output}"
        ));
        assert!(scratch.is_all_zeros("d.img") && scratch.json("r.json")["verdict"] == "passed");
    }
}

/// A served loop device keeps writes in its own cache, so its backing file shows what would have
/// survived a power cut.
#[test]
fn a_flushed_or_fua_write_is_on_the_medium_when_it_is_acknowledged() {
    needs!("root", "losetup", "nbdsh");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", MIB);
    let device = scratch.attach("d.img", "");
    let _server = scratch.serve(&format!("vm={device}"));
    let on_medium = |write: &str| {
        let check = "print(open(\"d.img\", \"rb\").read().count(b\"x\"))";
        scratch.ok(&format!("/usr/bin/python3 -m nbd -u 'nbd+unix:///vm?socket=nbd.sock' -c '{write}' -c '{check}'")).stdout
    };
    assert_eq!(on_medium("h.pwrite(b\"x\", 0, nbd.CMD_FLAG_FUA)"), "1\n");
    assert_eq!(on_medium("h.pwrite(b\"x\", 9000); h.flush()"), "2\n");
}

#[test]
fn a_failed_sync_is_never_later_reported_as_success() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    let _host = scratch.mount("-t tmpfs -o size=1M tmpfs", "host");
    scratch.sparse_image("host/d.img", 4 * MIB);
    scratch.run("cat /dev/zero > host/filler");
    let device = scratch.attach("host/d.img", "");
    let mut server = scratch.serve(&format!("vm={device}"));
    let connect = || {
        let mut stream = UnixStream::connect(scratch.path("nbd.sock")).unwrap();
        let export = nbd::client::handshake(&mut stream, b"vm").unwrap();
        NbdClient::new(stream, &export)
    };
    let mut client = connect();
    client.write_all(MARKER).unwrap();
    assert!(client.flush().is_err());
    scratch.ok("rm host/filler");
    assert!(client.flush().is_err() && connect().flush().is_err());
    server.signal(Signal::TERM);
    assert_eq!(server.wait(), Some(1));
}

#[test]
fn oversized_and_deeply_nested_files_are_refused_under_a_memory_cap() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch.ok("nullproof emulate d.img --fault noop-erase; nullproof erase d.img --yes --report r.json; cp d.img.nullproof kept");
    let capped = |line: &str| scratch.run(&format!("ulimit -d {}; {line}", 96 << 10));
    for spoil in ["truncate -s 8G", "head -c 60000 /dev/zero | tr '\\0' '[' >"] {
        capped(&format!("{spoil} r.json; nullproof check r.json")).exits(1);
        capped(&format!("{spoil} d.img.nullproof; nullproof verify d.img"))
            .exits(3)
            .says("d.img.nullproof");
        capped(&format!("{spoil} text; nullproof erase d.img --yes --password-file text")).exits(2);
        capped("nullproof inspect --identify text").exits(3);
        capped(&format!(
            "cp kept d.img.nullproof; {spoil} $(ls state/journal/*); nullproof inspect d.img"
        ))
        .exits(0)
        .says("counts as quarantined");
    }
}

#[test]
fn the_control_channel_bounds_its_connections_and_the_jobs_it_keeps() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 4096);
    let _server = scratch.serve("vm=d.img");
    // The connection that waited for the server may give up its place late.
    wait_for("a refusal", || {
        let _idle: Vec<_> =
            (0..256).map(|_| UnixStream::connect(scratch.path("ctl.sock")).unwrap()).collect();
        scratch.run("nullproof inspect --control ctl.sock vm").stderr.contains("503")
    });
    wait_for("room", || scratch.run("nullproof inspect --control ctl.sock vm").code == Some(0));

    assert_eq!(scratch.http("GET", "/v1/jobs", "").1, serde_json::json!([]));
    let start = || {
        let mut job = serde_json::Value::Null;
        wait_for("the disk", || {
            job = scratch.http("POST", "/v1/disks/vm/verify", "").1["job"].take();
            job.is_string()
        });
        format!("/v1/jobs/{}", job.as_str().unwrap())
    };
    let jobs: Vec<_> = (0..258).map(|_| start()).collect();
    let listed = scratch.http("GET", "/v1/jobs", "").1.to_string();
    let is_listed = |index: usize| listed.contains(jobs[index].rsplit('/').next().unwrap());
    assert_eq!([0, 2, 257].map(is_listed), [false, true, true]);
    assert_eq!(scratch.http("GET", &jobs[0], "").0, 200);
}
