//! What an operator can see afterwards, and that nobody can stall them.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use super::{CREATE, ERASE, kill};
use crate::server::live_server::{ADD, REMOVE};
use crate::server::nbd::client::Client;
use crate::support::{MIB, Scratch, wait_for};

const GET: &str = "curl -sfN --unix-socket ctl.sock http://localhost/v1";

/// Starts an erase of `vm`, and gives its job.
fn start_erase(scratch: &Scratch, mut options: Value) -> String {
    options["confirm"] = scratch.http("GET", "/v1/disks/vm", "").1["disk"]["serial"].take();
    let answer = scratch.http("POST", "/v1/disks/vm/erase", &options.to_string()).1;
    answer["job"].as_str().unwrap().into()
}

#[test]
fn jobs_and_their_papers_outlive_a_kill() {
    needs!("curl", "pdftotext");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let server = scratch.serve("vm=d.img --report-dir out");
    let done = start_erase(&scratch, json!({"report": scratch.path("own.json")}));
    scratch.ok(&format!("{GET}/jobs/{done}/events && cmp own.json out/*{done}.json"));
    let aborted = json!({"command": 0xB4, "feature": 0x12, "lba": 1}).to_string();
    assert!(scratch.http("POST", "/v1/disks/vm/ata", &aborted).1["job"].is_null());
    let cut = start_erase(&scratch, json!({"rate": 1024}));
    wait_for("the log", || scratch.holds("serve.log", &cut));
    scratch.ok(&format!("until test -e state/jobs/*/{cut}.json; do sleep 0.01; done"));
    kill(server);

    let _server = scratch.serve("vm=d.img");
    let jobs = scratch.http("GET", "/v1/jobs", "").1;
    assert_eq!(
        [&jobs[0]["verdict"], &jobs[1]["state"], &jobs[1]["id"]],
        ["passed", "interrupted", &cut]
    );
    for (route, file) in
        [("report", "r.json"), ("signature", "r.json.sig"), ("certificate", "r.pdf")]
    {
        scratch.ok(&format!("{GET}/jobs/{done}/{route} >{file}"));
    }
    scratch.ok(&format!("{GET}/signers >signers && {GET}/jobs/{done}/events | grep passed"));
    scratch.ok("nullproof check r.json r.pdf --signers signers --state-dir elsewhere");
    assert_eq!(scratch.json("r.json")["disk"]["served_as"], "vm");
    assert_eq!(scratch.http("GET", "/v1/version", "").1, scratch.json("r.json")["tool"]);
}

#[test]
fn a_failure_and_a_release_stay_on_record_after_a_removal() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch.ok("nullproof emulate d.img --fault noop-erase");
    let _server = scratch.serve("");
    scratch.run(&format!("{ADD} vm=d.img && {ERASE} vm --remove")).exits(1);
    scratch
        .ok(&format!("{ADD} vm=d.img && nullproof release --control ctl.sock vm && {REMOVE} vm"));
    let metrics = scratch.http("GET", "/metrics", "").1;
    assert!(metrics.as_str().unwrap().contains(r#"jobs_total{disk="",verdict="failed"} 1"#));
    scratch.ok("grep -i releas serve.log && nullproof history --csv | grep ',release'");
    scratch.ok("nullproof history").says("released");
}

#[test]
fn events_never_run_backwards_and_end_with_the_verdict_at_sigterm() {
    needs!("curl", "qemu-img", "qemu-io");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -qf qcow2 d 8M && qemu-io -c 'write -P 7 0 4M' d");
    let server = scratch.serve("vm=d --format qcow2");
    let job = start_erase(&scratch, json!({"rate": 8_000_000}));
    let mut last = 0;
    for line in scratch.ok(&format!("{GET}/jobs/{job}/events")).stdout.lines() {
        let event: Value = serde_json::from_str(line).unwrap();
        let done = event["bytes_done"].as_u64().unwrap_or(0);
        assert!(done >= last || event["event"] != "progress", "{line} after {last}");
        last = done;
    }
    let job = start_erase(&scratch, json!({"rate": 100_000}));
    let mut follower = scratch.spawn(&format!("{GET}/jobs/{job}/events >events"));
    wait_for("the first event", || scratch.holds("events", "step"));
    drop(server);
    assert_eq!(follower.wait(), Some(0));
    assert_eq!(scratch.ok("tail -1 events").json()["verdict"], "inconclusive");
}

#[test]
fn each_refusal_has_its_obstacle() {
    needs!("curl");
    let scratch = Scratch::new();
    let _server = scratch.serve("");
    scratch.ok(&format!(
        "{CREATE} vm=d.img --size 1T && truncate -s 1M ro && {ADD} ro=ro --read-only"
    ));
    let obstacle = |name: &str, route: &str, is_confirmed: bool| {
        let serial =
            scratch.http("GET", &format!("/v1/disks/{name}"), "").1["disk"]["serial"].take();
        let body =
            if is_confirmed { json!({"confirm": serial}).to_string() } else { String::new() };
        scratch.http("POST", &format!("/v1/disks/{name}/{route}"), &body).1["obstacle"].take()
    };
    assert_eq!(obstacle("vm", "erase", false), "not-confirmed");
    assert_eq!(obstacle("ro", "erase", true), "read-only");
    assert_eq!(obstacle("none", "verify", false), "not-found");
    let client = Client::attached(&scratch, "vm");
    assert_eq!(obstacle("vm", "erase", true), "attached");
    drop(client);
    scratch.http("POST", "/v1/disks/vm/verify", r#"{"rate": 100000}"#);
    assert_eq!(obstacle("vm", "erase", true), "busy");
}

#[test]
fn a_silent_timestamp_service_and_a_stalled_request_hold_up_nobody() {
    let scratch = Scratch::new();
    scratch.sparse_image("vm.img", MIB);
    let service = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", service.local_addr().unwrap());
    let _server = scratch.serve(&format!("vm.img --timestamp-url {url}"));
    let mut stalled = UnixStream::connect(scratch.path("ctl.sock")).unwrap();
    let head = "POST /v1/disks/vm/verify HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{";
    stalled.write_all(head.as_bytes()).unwrap();

    let mut verify = scratch.spawn("nullproof verify --control ctl.sock vm >/dev/null 2>&1");
    let (asked, _) = service.accept().unwrap();
    assert_eq!(Client::attached(&scratch, "vm").read(0, 512).unwrap(), [0; 512]);
    assert!(verify.is_running(), "the read had to wait for the service");
    drop((asked, service));
    assert_eq!(verify.wait(), Some(0));

    let mut status = [0; 12];
    stalled.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 408");
}

#[test]
fn without_threads_requests_are_refused_and_the_server_lives() {
    needs!("root", "setpriv", "prlimit", "qemu-io");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let user = "setpriv --reuid 54321 --regid 54321 --clear-groups";
    scratch.ok("cp $(command -v nullproof) own && chown -R 54321 .");
    let server = scratch
        .spawn(&format!("{user} ./own serve d.img --socket nbd.sock --control ctl.sock 2>log"));
    wait_for("the server", || scratch.path("ctl.sock").exists());
    let limit = |threads| format!("{user} prlimit --pid {} --nproc={threads}:", server.0.id());
    scratch.ok(&limit(1));
    scratch.run("qemu-io -f raw -c 'write 0 64k' -c flush 'nbd+unix:///d?socket=nbd.sock'");
    scratch.run(&format!("{ERASE} d")).exits(3).says("thread");
    scratch.ok(&format!("{} && {ERASE} d && ! grep panicked log", limit(500)));
}

#[test]
fn the_first_version_of_a_job_and_of_the_names_of_media_and_sockets_is_read() {
    needs!("curl", "jq");
    let scratch = Scratch::new();
    let server = scratch.serve("");
    scratch.ok(&format!(
        "{CREATE} old=d.img --size 1M && {ERASE} old && {CREATE} a=a --size 1M --socket s"
    ));
    drop(server);
    // The sample's name takes the image over.
    scratch.ok(&format!(
        "samples='{}/tests/formats/served' && names=$(grep -l d.img state/names/*.json) &&
         cp \"$samples/socket-1.json\" state/names/*.socket &&
         new=$(jq -r '.names[0].footprint[0].identity | .serial + \" \" + .place' $names) &&
         sed -E \"s/IMG-[0-9A-F]+/${{new% *}}/; s/[0-9a-f]{{16}}\\\"/${{new#* }}\\\"/\" \
             \"$samples/names-1.json\" >$names &&
         cp \"$samples/job-1.json\" $(ls -d state/jobs/*)/16eef5de2ff84d82.json",
        env!("CARGO_MANIFEST_DIR")
    ));
    let _server = scratch.serve("");
    assert_eq!(super::missing(&scratch), ["a retired", "old retired"]);
    assert_eq!(scratch.http("GET", "/v1/jobs/16eef5de2ff84d82", "").1["action"], "verify");
}
