//! What an operator sees: jobs, metrics, reports and the log.

use super::uri;
use crate::server::nbd::client::{Client, ERR, OPT_GO, READ, WRITE, named};
use crate::support::{MIB, Mount, Scratch, wait_for};

#[test]
fn jobs_are_listed_and_the_metrics_address_serves_nothing_else() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.sparse_image("big.img", 1 << 40);
    scratch.marked_image("small.img", MIB);
    let _server = scratch.serve("big.img small.img --metrics 0");
    let address = scratch.ok(r"grep -oP 'metrics on \K127.0.0.1:\d+' serve.log").stdout;
    let get =
        |route: &str| scratch.run(&format!("curl -sf --noproxy '*' {}{route}", address.trim()));
    get("/v1/disks").exits(22);
    scratch.run("nullproof verify --control ctl.sock small").exits(1);
    assert!(!get("/metrics").exits(0).stdout.contains("timestamp_seconds{"));
    scratch.ok("nullproof erase --control ctl.sock small --yes");
    scratch.http("POST", "/v1/disks/big/verify", r#"{"mode": "full", "rate": 1000000}"#);
    let step = r#"{disk="big",action="verify",step="verify"}"#;
    let size = format!("nullproof_job_step_size_bytes{step} {}", 1_u64 << 40);
    wait_for("progress", || get("/metrics").stdout.contains(&size));
    get("/metrics")
        .says(&format!("nullproof_job_progress_bytes{step} "))
        .says(r#"nullproof_last_success_timestamp_seconds{disk="small",action="erase"} 1"#);
    let listed = scratch.http("GET", "/v1/jobs", "").1;
    let brief = |job: &serde_json::Value| {
        ["disk", "state", "verdict"].map(|it| job[it].to_string()).join(" ").replace('"', "")
    };
    let listed: Vec<_> = listed.as_array().unwrap().iter().map(brief).collect();
    assert_eq!(listed, ["small finished failed", "small finished passed", "big running null"]);
}

#[test]
fn failed_requests_are_logged_with_their_reason_at_a_bounded_rate() {
    needs!("nbdkit", "curl");
    let scratch = Scratch::new();
    let _remote = scratch.nbd_server(
        "nbdkit -f -U remote.sock -P ready --filter=error memory 1M \
         error-pwrite=ENOSPC error-pwrite-rate=1",
    );
    let _server = scratch.serve("d='nbd+unix:///?socket=remote.sock'");
    let mut client = Client::attached(&scratch, "d");
    for _ in 0..100 {
        assert_eq!(client.ask(READ, 0, MIB, 512, &[]).unwrap(), 22);
    }
    for _ in 0..100 {
        assert_eq!(client.ask(WRITE, 0, 4096, 512, &[1; 512]).unwrap(), 28);
    }
    scratch.ok("grep 'write of 512 bytes at 4096 failed: .*ENOSPC' serve.log");
    scratch.ok("grep 'past the end' serve.log && test $(wc -l <serve.log) -lt 50");
    let metrics = scratch.http("GET", "/metrics", "").1;
    assert!(metrics.as_str().unwrap().contains("nullproof_io_errors_total{disk=\"d\"} 100"));
}

#[test]
fn an_ignored_truncation_is_logged() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let _mount = Mount(scratch.path("mnt"));
    let _server = scratch.serve("d.img --fuse mnt");
    scratch.ok("echo verify >mnt/d/control && ! grep truncat serve.log");
    scratch.ok(": >mnt/d/disk && grep 'truncating .* erases nothing' serve.log");
}

#[test]
fn the_report_folder_is_made_at_the_start_and_never_again() {
    needs!("nbdcopy");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let _server = scratch.serve("d.img --report-dir share/reports");
    scratch.ok("rmdir share/reports && cp d.img before");
    scratch.run("nullproof erase --control ctl.sock d --yes").exits(3).says("share/reports");
    scratch.ok(&format!("test ! -e share/reports && nbdcopy {} - | cmp - before", uri("d")));
}

#[test]
fn options_to_a_stopping_server_get_its_shutdown_error() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", MIB);
    let _remote = scratch.nbd_server(
        "nbdkit -f -U remote.sock -P ready eval get_size='echo 4096' pwrite='cat >/dev/null' \
         pread='head -c $3 /dev/zero' flush='touch flushing; until [ -e go ]; do sleep 0.1; done'",
    );
    let server = scratch.serve("d.img slow='nbd+unix:///?socket=remote.sock'");
    assert_eq!(Client::attached(&scratch, "slow").ask(WRITE, 0, 0, 512, &[1; 512]).unwrap(), 0);
    server.signal(rustix::process::Signal::TERM);
    wait_for("the last flush", || scratch.path("flushing").exists());
    let answer = Client::greeted(&scratch, 3).option(OPT_GO, &named("d")).0;
    scratch.write("go", "");
    assert_eq!(answer, ERR + 7);
}
