//! The control channel, the gate and the quarantine.

use std::io::{Read, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use nbd::client::NbdClient;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{MARKER, MIB, Process, Scratch, wait_for};

/// Serves a marked image of 8,192 sectors as `vm`, made a drive with these options.
fn served(options: &str) -> (Scratch, Process) {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 4 * MIB);
    scratch.ok(&format!("nullproof emulate d.img {options}"));
    let server = scratch.serve("vm=d.img");
    (scratch, server)
}

/// Serves a disk whose full read-back outlasts any test.
fn served_huge() -> (Scratch, Process) {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 1 << 42);
    let server = scratch.serve("vm=d.img");
    (scratch, server)
}

fn attach(scratch: &Scratch) -> std::io::Result<NbdClient<UnixStream>> {
    let mut stream = UnixStream::connect(scratch.path("nbd.sock"))?;
    let export = nbd::client::handshake(&mut stream, b"vm")?;
    Ok(NbdClient::new(stream, &export))
}

fn start_of(client: &mut NbdClient<UnixStream>) -> std::io::Result<Vec<u8>> {
    let mut start = vec![0; MARKER.len()];
    client.rewind().and_then(|()| client.read_exact(&mut start)).map(|()| start)
}

fn status(scratch: &Scratch) -> Value {
    scratch.http("GET", "/v1/disks/vm", "").1
}

#[track_caller]
fn post(scratch: &Scratch, action: &str, body: Value, status: u16) -> Value {
    let (found, answer) =
        scratch.http("POST", &format!("/v1/disks/vm/{action}"), &body.to_string());
    assert_eq!(found, status, "{answer}");
    answer
}

/// Sends a raw command, with a password block if a password is given.
#[track_caller]
fn ata(scratch: &Scratch, command: u8, password: &str) -> Value {
    let data = if password.is_empty() {
        String::new()
    } else {
        format!("{:0<1024}", format!("0000{}", hex::encode(password)))
    };
    post(scratch, "ata", json!({"command": command, "data": data}), 200)
}

/// Follows a job's events to their end, and gives them and its report.
fn follow(scratch: &Scratch, answer: &Value) -> (Vec<Value>, Value) {
    let route = format!("/v1/jobs/{}", answer["job"].as_str().unwrap());
    let lines = scratch
        .ok(&format!("curl -sSN --unix-socket ctl.sock http://localhost{route}/events"))
        .stdout;
    (
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect(),
        scratch.http("GET", &format!("{route}/report"), "").1,
    )
}

fn wait_for_read_back(scratch: &Scratch) -> String {
    let route = || format!("/v1/jobs/{}", status(scratch)["job"].as_str().unwrap_or("none"));
    wait_for("the read-back", || scratch.http("GET", &route(), "").1["step"] == "verify");
    route()
}

#[test]
fn a_file_system_copied_in_is_erased_and_reads_back_as_zeros() {
    needs!("root", "nbdcopy", "mkfs.ext4", "losetup");
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir files && seq 100000 > files/numbers && mkfs.ext4 -q -d files filesystem.img 32M",
    );
    for on_loop_device in [false, true] {
        scratch.sparse_image("disk.img", 32 * MIB);
        let device = on_loop_device.then(|| scratch.attach("disk.img", ""));
        let _server = scratch.serve(&format!(
            "vm={}",
            device.as_ref().map_or("disk.img".into(), ToString::to_string)
        ));
        scratch.ok("nbdcopy --flush filesystem.img 'nbd+unix:///vm?socket=nbd.sock' && cmp filesystem.img disk.img");
        scratch
            .ok("nullproof erase --control ctl.sock vm --yes --mode sampled --report report.json");
        assert_eq!(scratch.json("report.json")["verdict"], "passed");
        scratch.ok("nbdcopy 'nbd+unix:///vm?socket=nbd.sock' copy.img");
        assert!(
            scratch.read("copy.img").len() as u64 == 32 * MIB
                && scratch.is_all_zeros("copy.img")
                && scratch.is_all_zeros("disk.img")
        );
    }
}

#[test]
fn curl_can_erase_and_follow_the_job() {
    needs!("curl");
    let (scratch, _server) = served("--hpa 100");
    assert_eq!(scratch.path("ctl.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let serial = scratch.http("GET", "/v1/disks", "").1[0]["disk"]["serial"].take();
    post(&scratch, "erase", json!({}), 409);
    post(&scratch, "erase", json!({"confirm": "other"}), 409);
    post(&scratch, "erase", json!({"confirm": serial, "dryrun": true}), 400);
    post(&scratch, "erase", json!({"confirm": serial, "coverage": 0}), 400);
    assert_eq!(
        post(&scratch, "erase", json!({"confirm": serial, "dry-run": true}), 200)["method"],
        "security"
    );
    assert!(scratch.read("d.img").starts_with(MARKER));

    let (events, report) = follow(
        &scratch,
        &post(
            &scratch,
            "erase",
            json!({"confirm": serial, "mode": "sampled", "coverage": 50, "case_number": "7"}),
            202,
        ),
    );
    let steps: Vec<_> = events
        .iter()
        .filter(|event| event["event"] == "step")
        .map(|event| &event["step"])
        .collect();
    assert_eq!(steps, ["open", "authenticate", "plant", "erase", "verify", "finish"]);
    assert_eq!([&events.last().unwrap()["verdict"], &report["verdict"]], ["passed", "passed"]);
    assert_eq!(
        [&report["verification"]["mode"], &report["certificate"]["case_number"]],
        ["sampled", "7"]
    );
    assert!(scratch.is_all_zeros("d.img"));
    assert_eq!(status(&scratch)["size"], 8092 * 512);
    assert!(
        scratch
            .http("GET", "/metrics", "")
            .1
            .as_str()
            .unwrap()
            .contains("nullproof_jobs_total{disk=\"vm\",verdict=\"passed\"} 1\n")
    );
}

#[test]
fn bad_requests_get_a_cause_and_a_remedy() {
    needs!("curl");
    let (scratch, _server) = served("");
    for (method, route, body, expected) in [
        ("GET", "/v1/disks/other", "", 404),
        ("GET", "/v1/jobs/other", "", 404),
        ("GET", "/other", "", 404),
        ("POST", "/v1/disks/vm/verify", "{", 400),
        ("POST", "/v1/disks/vm/verify", r#"{"dry_run": true, "restore_dco": true}"#, 400),
        ("POST", "/v1/disks/vm/erase", r#"{"dry-run": true, "dry_run": false}"#, 400),
        ("POST", "/v1/disks/vm/verify", &"[".repeat(10_000), 400),
        ("POST", "/v1/disks/vm/ata", r#"{"command": 300}"#, 400),
        ("POST", "/v1/disks/vm/ata", r#"{"command": 241, "data": "00"}"#, 400),
        ("POST", "/v1/disks/vm/ata", r#"{"command": 37}"#, 400),
        ("POST", "/v1/disks/vm/ata", r#"{"command": 32, "count": 1, "lba": 268435456}"#, 400),
    ] {
        let (found, answer) = scratch.http(method, route, body);
        assert!(
            found == expected && answer["error"].is_string() && answer["remedy"].is_string(),
            "{route}: {found} {answer}"
        );
    }
    scratch.run("head -c 2M /dev/zero | curl -s --unix-socket ctl.sock --data-binary @- -w '%{http_code}' http://localhost/v1/disks/vm/verify").says("413");
    scratch.run("nullproof erase --control ctl.sock other --yes").exits(3).says("it serves vm");
    scratch.run("nullproof erase --control none.sock vm --yes").exits(3).says("nullproof serve");
    scratch.run("nullproof erase d.img --yes").exits(3);
}

#[test]
fn attached_clients_refuse_an_erase_or_are_cut_off_for_good() {
    needs!("curl");
    let (scratch, _server) = served("");
    let mut client = attach(&scratch).unwrap();
    assert_eq!(start_of(&mut client).unwrap(), MARKER);
    assert_eq!(status(&scratch)["clients"][0]["front"], "nbd");
    scratch.run("nullproof erase --control ctl.sock vm --yes").exits(3).says("--detach");
    assert_eq!(start_of(&mut client).unwrap(), MARKER);

    scratch.ok("nullproof erase --control ctl.sock vm --yes --detach");
    assert!(client.write_all(b"stale cache").is_err() && start_of(&mut client).is_err());
    assert!(scratch.is_all_zeros("d.img"));
    assert_eq!(start_of(&mut attach(&scratch).unwrap()).unwrap(), [0; MARKER.len()]);
}

#[test]
fn a_disk_that_did_not_pass_is_withheld_across_restarts_until_released() {
    needs!("curl");
    let (scratch, server) = served("--fault skip=0+4000");
    scratch.run("nullproof erase --control ctl.sock vm --yes").exits(1);
    assert!(attach(&scratch).is_err());
    server.signal(Signal::KILL);
    drop(server);
    scratch.ok("mv d.img renamed.img && mv d.img.nullproof renamed.img.nullproof");
    let _server = scratch.serve("vm=renamed.img");
    assert_eq!(status(&scratch)["state"], "quarantined");
    assert!(attach(&scratch).is_err());
    post(&scratch, "ata", json!({"command": 0x20, "count": 1}), 409);

    scratch.ok("nullproof release --control ctl.sock vm");
    assert!(attach(&scratch).is_ok());
    scratch.run("nullproof erase --control ctl.sock vm --yes --detach").exits(1);
    scratch.ok("nullproof erase --control ctl.sock vm --yes --method overwrite");
    assert!(attach(&scratch).is_ok());
}

#[test]
fn a_raw_erase_is_intercepted_and_an_aborted_one_changes_nothing() {
    needs!("curl");
    let (scratch, _server) = served("--hpa 100");
    let (before, mut client) = (scratch.read("d.img"), attach(&scratch).unwrap());
    assert_eq!(ata(&scratch, 0xF1, "secret")["status"], 0x50);
    for (earlier, password) in [(&[][..], "secret"), (&[0xF3, 0xEC], "secret"), (&[0xF3], "wrong")]
    {
        earlier.iter().for_each(|&command| assert_eq!(ata(&scratch, command, "")["status"], 0x50));
        let answer = ata(&scratch, 0xF4, password);
        assert_eq!(
            [&answer["status"], &answer["error"], &answer["job"]],
            [&json!(0x51), &json!(4), &Value::Null]
        );
        assert_eq!(start_of(&mut client).unwrap(), MARKER);
        assert!(scratch.read("d.img") == before);
    }

    ata(&scratch, 0xF3, "");
    assert_eq!(status(&scratch)["disk"]["security"]["enabled"], true);
    let answer = ata(&scratch, 0xF4, "secret");
    assert_eq!(answer["status"], 0x50);
    let report = follow(&scratch, &answer).1;
    assert_eq!(
        (&report["verdict"], &report["erase"]["intercepted"]),
        (&json!("passed"), &json!(true))
    );
    assert_eq!(report["verification"]["sectors_read"], 8192);
    assert!(start_of(&mut client).is_err() && scratch.is_all_zeros("d.img"));
}

#[test]
fn a_raw_erase_of_a_plain_device_is_an_overwrite_of_that_device() {
    needs!("root", "curl");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 2 << 20);
    let (before, device) = (scratch.read("d.img"), scratch.attach("d.img", ""));
    let _server = scratch.serve(&format!("vm={device}"));
    ata(&scratch, 0xF1, "secret");
    ata(&scratch, 0xF3, "");
    let wrong = ata(&scratch, 0xF4, "wrong");
    assert_eq!(json!([wrong["status"], wrong["job"]]), json!([0x51, null]));
    assert!(scratch.read("d.img") == before);

    ata(&scratch, 0xF3, "");
    let answer = ata(&scratch, 0xF4, "secret");
    assert_eq!(answer["status"], 0x50);
    let report = follow(&scratch, &answer).1;
    let (disk, erase) = (&report["disk"], &report["erase"]);
    assert_eq!(
        json!([report["verdict"], erase["method"], erase["intercepted"], disk["native_sectors"]]),
        json!(["passed", "overwrite", true, null])
    );
    assert!(report["limit_codes"].to_string().contains("hidden-areas-unasked"));
    assert!(scratch.is_all_zeros("d.img"));
    // The password has gone with the data.
    assert_eq!(ata(&scratch, 0xF2, "secret")["status"], 0x51);

    let pattern =
        json!({"command": 0xB4, "feature": 0x14, "count": 1, "lba": 0x4F57_A5A5_A5A5_u64});
    let report = follow(&scratch, &post(&scratch, "ata", pattern, 200)).1;
    assert_eq!(
        json!([report["verdict"], report["verification"]["expected"]]),
        json!(["passed", "a5"])
    );
    assert!(scratch.read("d.img").iter().all(|byte| *byte == 0xA5));
}

#[test]
fn a_state_folder_that_can_keep_no_journal_is_found_before_the_drive_is_unlocked() {
    needs!("root", "curl");
    let (scratch, _server) = served("");
    ata(&scratch, 0xF1, "secret");
    scratch.write("password", "secret");
    scratch.ok("nullproof ata --control ctl.sock vm power-cycle");
    let _journals = scratch.mount("-t tmpfs -o ro none", "state/journal");
    scratch.run("nullproof erase --control ctl.sock vm --yes --password-file password").exits(3);
    assert!(attach(&scratch).and_then(|mut client| start_of(&mut client)).is_err());
}

#[test]
fn a_raw_format_or_sanitize_that_lies_gets_success_from_the_drive_and_a_failed_report() {
    needs!("curl");
    for (profile, command) in [
        ("travelstar-5k100", json!({"command": 0xF7, "feature": 0x11})),
        ("generic", json!({"command": 0xB4, "feature": 0x12, "lba": 0x426B_4572})),
    ] {
        let (scratch, _server) = served(&format!("--profile {profile} --fault noop-erase"));
        ata(&scratch, 0xF3, "");
        let answer = post(&scratch, "ata", command, 200);
        assert_eq!(answer["status"], 0x50);
        assert_eq!(follow(&scratch, &answer).1["verdict"], "failed");
        assert_eq!(status(&scratch)["state"], "quarantined");
    }
}

#[test]
fn a_power_cycle_thaws_and_locks_and_a_locked_drive_serves_no_data() {
    needs!("curl");
    let (scratch, _server) = served("--frozen");
    scratch.run("nullproof erase --control ctl.sock vm --yes").exits(3).says("frozen");
    post(&scratch, "power-cycle", json!({}), 200);
    ata(&scratch, 0xF1, "secret");
    assert_eq!(post(&scratch, "power-cycle", json!({}), 200)["disk"]["security"]["locked"], true);
    assert!(attach(&scratch).and_then(|mut client| start_of(&mut client)).is_err());
    scratch
        .run("nullproof erase --control ctl.sock vm --yes --detach --password-file <(echo wrong)")
        .exits(3);
    scratch
        .ok("nullproof erase --control ctl.sock vm --yes --detach --password-file <(echo secret)");
}

#[test]
fn a_job_outlives_its_client_and_can_be_cancelled() {
    needs!("curl");
    let (scratch, _server) = served_huge();
    let mut client =
        scratch.spawn("nullproof erase --control ctl.sock vm --yes --mode full 2>/dev/null");
    let job = wait_for_read_back(&scratch);
    client.signal(Signal::KILL);
    client.wait();
    assert_eq!(scratch.http("GET", &job, "").1["state"], "running");
    assert_eq!(scratch.http("GET", &format!("{job}/report"), "").0, 409);
    assert!(attach(&scratch).is_err());
    post(&scratch, "verify", json!({}), 409);
    post(&scratch, "release", json!({}), 409);

    assert_eq!(scratch.http("DELETE", &job, "").0, 202);
    wait_for("the end", || scratch.http("GET", &job, "").1["verdict"] == "inconclusive");
    assert_eq!(status(&scratch)["state"], "quarantined");
    assert_eq!(scratch.http("DELETE", &job, "").0, 409);
}

#[test]
fn clients_go_on_during_a_read_back_and_a_write_spoils_it() {
    needs!("curl");
    let (scratch, _server) = served_huge();
    let mut client = attach(&scratch).unwrap();
    let answer = post(&scratch, "verify", json!({"mode": "full"}), 202);
    let job = wait_for_read_back(&scratch);
    client.write_all(&[0; 512]).unwrap();
    scratch.http("DELETE", &job, "");
    assert!(follow(&scratch, &answer).1["reasons"].to_string().contains("A client wrote"));
    assert!(start_of(&mut client).is_ok());
}

#[test]
fn stopping_the_server_files_the_running_jobs_report_and_removes_the_sockets() {
    needs!("curl");
    let (scratch, mut server) = served_huge();
    post(
        &scratch,
        "erase",
        json!({"confirm": status(&scratch)["disk"]["serial"], "mode": "full", "report": "r.json"}),
        202,
    );
    wait_for_read_back(&scratch);
    server.signal(Signal::TERM);
    assert_eq!(server.wait(), Some(0));
    assert_eq!(scratch.json("r.json")["verdict"], "inconclusive");
    assert!(!scratch.path("ctl.sock").exists() && !scratch.path("nbd.sock").exists());
}

#[test]
fn a_read_only_server_erases_nothing() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let _server = scratch.serve("vm=d.img --read-only");
    scratch.run("nullproof erase --control ctl.sock vm --yes").exits(3).says("read-only");
    for command in
        [json!({"command": 0xF3}), json!({"command": 0xB4, "feature": 0x12, "lba": 0x426B_4572})]
    {
        post(&scratch, "ata", command, 409);
    }
    scratch.run("nullproof verify --control ctl.sock vm").exits(1).says("2,048 sectors");
}

#[test]
fn qemu_does_not_reconnect_to_write_its_old_cache_after_an_erase() {
    needs!("qemu-io", "curl");
    let (scratch, _server) = served("");
    let attached = "until curl -s --unix-socket ctl.sock localhost/v1/disks | grep -q nbd; do sleep 0.01; done";
    let erase = "nullproof erase --control ctl.sock vm --yes --detach >/dev/null 2>&1";
    let writes = "for try in 1 2 3; do echo 'write -P 7 0 512'; sleep 0.2; done";
    let qemu = "qemu-io -f raw 'nbd+unix:///vm?socket=nbd.sock'";
    let ran = scratch.run(&format!("({attached}; {erase} && {writes}) | {qemu}"));
    assert_eq!(ran.stdout.matches("write failed").count(), 3, "{ran:?}");
    assert!(scratch.is_all_zeros("d.img"));
}
