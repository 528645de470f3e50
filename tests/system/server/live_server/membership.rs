//! `add`, `remove`, and what a restart brings back.

use std::os::unix::fs::FileExt;

use rustix::process::Signal;
use serde_json::Value;

use super::{ADD, REMOVE, uri};
use crate::server::nbd::client::{Client, ERR, OPT_GO, WRITE, named};
use crate::support::{MARKER, MIB, Mount, Scratch};

fn names(scratch: &Scratch) -> Vec<Value> {
    let disks = scratch.http("GET", "/v1/disks", "").1;
    disks.as_array().unwrap().iter().map(|disk| disk["name"].clone()).collect()
}

#[test]
fn an_empty_server_takes_disks_that_return_after_a_kill() {
    needs!("curl", "qemu-img", "nbdcopy");
    let scratch = Scratch::new();
    scratch.marked_image("a.img", MIB);
    scratch.ok("mkdir far && qemu-img convert -O qcow2 a.img far/b.qcow2 && cp a.img c.img");
    scratch.run("nullproof serve --socket nbd.sock").exits(2).says("no disk to serve");
    let mut server = scratch.serve("");
    scratch.ok(&format!("{ADD} a=a.img && {ADD} c=c.img && {ADD} a=a.img"));
    scratch
        .ok("cd far && nullproof add --control ../ctl.sock b=b.qcow2 --format qcow2 --read-only");
    scratch.ok(&format!("{REMOVE} c"));
    // A guest may write any header that it likes.
    scratch.ok(&format!("head -c 512 far/b.qcow2 | nbdcopy - {}", uri("a")));
    server.signal(Signal::KILL);
    server.wait();

    let server = scratch.serve("");
    assert_eq!(names(&scratch), ["a", "b"]);
    scratch.ok(&format!("nbdcopy {} - | cmp - a.img", uri("a")));
    scratch.ok(&format!("nbdcopy {} - | cmp - c.img", uri("b")));
    scratch.run("nullproof erase --control ctl.sock b --yes").exits(3).says("read-only");
    scratch.ok("nullproof erase --control ctl.sock a --yes");
    drop(server);

    let mut other = scratch.spawn("nullproof serve --control other.sock 2>other.log");
    crate::support::wait_for("the other server", || scratch.holds("other.log", "control channel"));
    assert!(other.is_running() && !scratch.holds("other.log", "serving"));
}

#[test]
fn a_disk_that_is_gone_or_swapped_does_not_return_and_keeps_no_other_away() {
    needs!("curl");
    let scratch = Scratch::new();
    let server = scratch.serve("");
    for name in ["gone", "swapped", "kept"] {
        scratch.marked_image(name, MIB);
        scratch.ok(&format!("{ADD} {name}={name}"));
    }
    drop(server);
    scratch.ok("mv gone swapped");
    let server = scratch.serve("");
    assert_eq!(names(&scratch), ["kept"]);
    scratch.run("nullproof inspect --control ctl.sock swapped").exits(3).says("now another disk");
    let metrics = scratch.http("GET", "/metrics", "").1;
    assert!(metrics.as_str().unwrap().contains("nullproof_disk_missing{disk=\"gone\"} 1"));
    scratch.ok(&format!("{REMOVE} gone && {ADD} swapped=swapped"));
    drop(server);
    let server = scratch.serve("");
    assert_eq!(names(&scratch), ["kept", "swapped"]);
    assert!(!scratch.http("GET", "/metrics", "").1.to_string().contains("missing{"));
    drop(server);
    scratch.ok("truncate -s 10 state/served/*.json");
    scratch.run("nullproof serve --control ctl.sock").exits(3).says("list of added disks");
}

#[test]
fn a_removed_disk_is_free_at_once_and_its_clients_reach_no_other() {
    needs!("root", "curl");
    let scratch = Scratch::new();
    scratch.marked_image("old.img", MIB);
    scratch.marked_image("new.img", MIB);
    let _mount = Mount(scratch.path("mnt"));
    let _server = scratch.serve("vm=old.img --fuse mnt");
    let mut client = Client::attached(&scratch, "");
    let file = std::fs::File::open(scratch.path("mnt/vm/disk")).unwrap();
    scratch.run(&format!("{REMOVE} vm")).exits(3).says("2 attached clients");
    assert_eq!(client.ask(WRITE, 0, 0, 3, b"old").unwrap(), 0);
    assert_eq!(scratch.http("DELETE", "/v1/disks/vm?detach=true", "").0, 200);
    assert_eq!(scratch.ok("ls mnt").stdout, "");
    scratch.run("nullproof serve new.img --fuse mnt").exits(3).says("another server");
    assert_eq!(&scratch.read("old.img")[..3], b"old");
    scratch.ok("nullproof erase old.img --yes");

    scratch.ok(&format!("{ADD} vm=new.img && cmp mnt/vm/disk new.img"));
    assert_eq!(client.ask(WRITE, 0, 0, 3, b"old").unwrap(), 5);
    assert!(file.read_at(&mut [0; 512], 0).is_err());
    assert_eq!(Client::greeted(&scratch, 3).option(OPT_GO, &named("")).0, ERR + 6);
    assert_eq!(Client::attached(&scratch, "vm").read(0, MARKER.len()).unwrap(), MARKER);
}

#[test]
fn bad_additions_and_removals_change_nothing() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.sparse_image("a.img", 1 << 42);
    scratch.sparse_image("b.img", MIB);
    scratch.ok("ln a.img link.img");
    let _server = scratch.serve("a.img");
    for (name, body, status, cause) in [
        ("a", r#"{"target": "b.img"}"#, 409, "is taken"),
        ("b", r#"{"target": "link.img"}"#, 409, "b shares bytes with a"),
        ("b", r#"{"target": "a.img", "read_only": true}"#, 409, "b shares bytes with a"),
        ("b", r#"{"target": "absent.img"}"#, 409, "absent.img"),
        ("b", r#"{"target": ""}"#, 400, "cannot use the target"),
        ("b", r#"{"target": "b.img", "readonly": true}"#, 400, "readonly"),
        ("b", r#"{"target": "b.img", "format": "zip"}"#, 400, "zip"),
        ("%2Eb", r#"{"target": "b.img"}"#, 400, "cannot be the name"),
        ("b%22", r#"{"target": "b.img"}"#, 400, "cannot be the name"),
    ] {
        let (got, answer) = scratch.http("PUT", &format!("/v1/disks/{name}"), body);
        assert!(got == status && answer["error"].as_str().unwrap().contains(cause), "{answer}");
    }
    scratch.run(&format!("{ADD} b.img")).exits(2).says("NAME=TARGET");
    assert_eq!(scratch.http("DELETE", "/v1/disks/b", "").0, 404);
    assert_eq!(scratch.http("DELETE", "/v1/disks/a?detach=maybe", "").0, 400);
    scratch.http("POST", "/v1/disks/a/verify", r#"{"mode": "full", "rate": 1000000}"#);
    scratch.run(&format!("{REMOVE} a --detach")).exits(3).says("busy with job");
    scratch.write("state/served", "in the way");
    scratch.run(&format!("{ADD} b=b.img")).exits(3).says("cannot record");
    assert_eq!(names(&scratch), ["a"]);
    scratch.ok("nullproof erase b.img --yes");
}

#[test]
fn a_quarantine_outlasts_a_removal() {
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    scratch.ok("nullproof emulate disk.img --fault noop-erase");
    let _server = scratch.serve("disk.img");
    scratch.run("nullproof erase --control ctl.sock disk --yes").exits(1);
    scratch.ok(&format!("{REMOVE} disk && {ADD} next=disk.img"));
    assert!(Client::greeted(&scratch, 3).option(OPT_GO, &named("next")).1.contains("quarantined"));
}

#[test]
fn formats_mix_and_overlays_may_share_a_base() {
    needs!("qemu-img", "nbdcopy");
    let scratch = Scratch::new();
    scratch.marked_image("base", MIB);
    scratch.ok(
        "cp base raw && for top in a b; do qemu-img create -qf qcow2 -b base -F raw $top; done",
    );
    let _server = scratch.serve("raw one=a two=b --format one=qcow2 --format b=qcow2");
    for name in ["raw", "one", "two"] {
        scratch.ok(&format!("nbdcopy {} - | cmp - base", uri(name)));
    }
}

#[test]
fn disks_that_share_bytes_are_refused_by_name() {
    needs!("root", "losetup", "nbdkit");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", 2 * MIB);
    let half = |offset| scratch.attach("disk.img", &format!("--offset {offset} --sizelimit 1M"));
    let (first, second) = (half("0"), half("1M"));
    drop(scratch.serve(&format!("a={first} b={second}")));
    let _remote = scratch.nbd_server("nbdkit -f -U remote.sock -P ready memory 1M");
    let remote = "'nbd+unix:///?socket=remote.sock'";
    let middle = half("512K");
    for disks in [
        format!("a={first} b={middle}"),
        format!("a=disk.img b={first}"),
        format!("a={remote} b={remote}"),
    ] {
        let serve = format!("timeout 60 nullproof serve {disks} --socket nbd.sock");
        scratch.run(&serve).exits(3).says("b shares bytes with a");
    }
}

#[test]
fn an_erase_names_its_siblings_among_the_served_disks() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M a.img b.img");
    let _server = scratch.serve("a.img b.img");
    let plan = |with| {
        scratch
            .http(
                "POST",
                "/v1/disks/a/erase",
                &format!(r#"{{"dry_run": true, "with": ["{with}"]}}"#),
            )
            .0
    };
    assert_eq!((plan("b"), plan("c")), (200, 404));
    assert_eq!(scratch.http("POST", "/v1/disks/a/verify", r#"{"with": ["b"]}"#).0, 400);
}

#[test]
fn the_stored_list_of_added_disks_still_loads() {
    needs!("curl", "jq");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", MIB);
    let server = scratch.serve("");
    scratch.ok(&format!("{ADD} d=d.img"));
    drop(server);
    // The sample takes the place of the list, with the new image's path and serial.
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/served/1.json");
    scratch.ok(&format!(
        "list=$(ls state/served/*) && new=$(jq '.disks[0] | {{target, serial}}' $list) &&
         jq \".disks[0] += $new\" '{sample}' >$list && rm -r state/names"
    ));
    let _server = scratch.serve("");
    assert_eq!(scratch.http("GET", "/v1/disks/vm-7f3a", "").1["read_only"], true);
}
