//! Overwrites with several passes, and those that are interrupted and resumed.

use std::collections::BTreeSet;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::bench::tmux::{Terminal, exit_code};
use crate::support::{MARKER, MIB, Process, Scratch, wait_for};

const BYTES: u64 = 8 * MIB;
const EXPORT: &str = "'nbd+unix:///?socket=s'";

fn disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", BYTES);
    scratch
}

fn export(scratch: &Scratch, filters: &str) -> Process {
    let server = scratch.spawn(&format!("nbdkit -f -U s -P pid file d.img {filters}"));
    wait_for("nbdkit", || scratch.path("pid").exists());
    server
}

/// The pass and the offset of the stored checkpoint.
fn position(scratch: &Scratch) -> Option<(u64, u64)> {
    let mut files = scratch.path("state/overwrites").read_dir().ok()?.flatten();
    let file = files.find(|it| it.path().extension().is_some_and(|it| it == "json"))?;
    let stored: Value = serde_json::from_slice(&std::fs::read(file.path()).ok()?).ok()?;
    stored["position"]["pass"].as_u64().zip(stored["position"]["offset"].as_u64())
}

/// Ends an erase once its checkpoint is beyond `after`, and gives the last checkpoint.
fn interrupt(scratch: &Scratch, arguments: &str, after: (u64, u64), signal: Signal) -> (u64, u64) {
    let mut run = scratch.spawn(&format!("nullproof erase {arguments} --yes >log 2>&1"));
    wait_for("a checkpoint", || {
        assert!(run.is_running(), "{}", scratch.run("cat log").stdout);
        position(scratch) > Some(after)
    });
    run.signal(signal);
    assert_ne!(run.wait(), Some(0));
    position(scratch).unwrap()
}

fn kill_early(scratch: &Scratch, target: &str) -> u64 {
    interrupt(scratch, &format!("{target} --rate 1M"), (0, 0), Signal::KILL).1
}

fn resume(scratch: &Scratch, target: &str) -> Value {
    scratch.ok(&format!("nullproof erase {target} --resume --yes --json --report r.json")).json()
}

#[track_caller]
fn assert_refused(scratch: &Scratch, target: &str, why: &str) {
    let before = scratch.read("d.img");
    scratch.run(&format!("nullproof erase {target} --resume --yes")).exits(3).says(why);
    assert!(scratch.read("d.img") == before);
}

#[test]
fn a_killed_overwrite_goes_on_where_it_was_flushed_and_reads_everything() {
    let scratch = disk();
    let first = kill_early(&scratch, "d.img --asset-tag 007");
    assert!(scratch.read("d.img")[..first as usize].iter().all(|&byte| byte == 0));
    scratch.ok("nullproof erase d.img --dry-run").says("--resume would go on");
    scratch.ok("nullproof recover d.img");
    let (_, second) = interrupt(&scratch, "d.img --resume --rate 1M", (0, first), Signal::INT);

    scratch.patch("d.img", BYTES - 512, b"written in the gap");
    let plan = scratch.ok("nullproof erase d.img --resume --mode sampled --dry-run");
    plan.says("Go on writing zeros").says("Read back every sector");
    let report = resume(&scratch, "d.img --mode sampled");
    let (erase, read) = (&report["erase"], &report["verification"]);
    assert!(scratch.is_all_zeros("d.img") && position(&scratch).is_none());
    assert_eq!(
        json!([erase["method"], erase["bytes_overwritten"], read["mode"], read["sectors_read"]]),
        json!(["overwrite", BYTES - second, "full", BYTES / 512])
    );
    let gaps = erase["gaps"].as_array().unwrap().iter().map(|gap| &gap["sectors_done"]);
    assert_eq!(json!(Vec::from_iter(gaps)), json!([first / 512, second / 512]));
    assert!(erase["witnesses"]["planted"].as_u64() >= Some(256));
    assert!(report["limit_codes"].to_string().contains("overwrite-resumed"));
    assert_eq!(report["certificate"]["asset_tag"], "007");
    scratch.ok("nullproof check r.json --signers state/allowed_signers && nullproof render r.json --output r.html");
    assert!(scratch.holds("r.html", "Gaps"));
    assert_refused(&scratch, "d.img", "knows of none");
}

#[test]
fn what_was_written_behind_the_position_fails_the_erase_and_ends_the_resuming() {
    let scratch = disk();
    kill_early(&scratch, "d.img");
    scratch.patch("d.img", 512, MARKER);
    let report = scratch.run("nullproof erase d.img --resume --yes --json").exits(1).json();
    assert_eq!(report["verification"]["residue"], json!([{"lba": 1, "sectors": 1}]));
    assert_refused(&scratch, "d.img", "leave out --resume");
}

#[test]
fn only_the_same_medium_is_resumed() {
    let scratch = disk();
    kill_early(&scratch, "d.img");
    scratch.run("nullproof erase d.img --resume --yes --method security").exits(2);
    assert_refused(&scratch, "d.img --passes dod-3", "begun with the passes 00");
    scratch.ok("mv d.img moved.img && cp moved.img d.img");
    assert_refused(&scratch, "d.img", "knows of none");
    scratch.ok("mv moved.img d.img && truncate -s +1M d.img");
    assert_refused(&scratch, "d.img", "size has changed");
    scratch.ok("truncate -s -1M d.img && cp -r state/overwrites kept");
    scratch.ok("sed -i 's/\"pass\": 0/\"pass\": 1/' state/overwrites/*");
    assert_refused(&scratch, "d.img", "damaged");
    scratch.ok("cp kept/* state/overwrites && nullproof erase d.img --resume --dry-run");
    scratch.ok("nullproof release d.img");
    assert_refused(&scratch, "d.img", "knows of none");
}

#[test]
fn a_disk_that_only_an_address_names_is_known_by_its_witness_in_any_pass() {
    needs!("nbdkit");
    let scratch = disk();
    let _server = export(&scratch, "");
    let arguments = format!("{EXPORT} --passes ff,random --rate 4M");
    let (pass, offset) = interrupt(&scratch, &arguments, (1, 0), Signal::KILL);
    let left = scratch.read("d.img");
    scratch.patch("d.img", 0, &vec![0xFF; BYTES as usize]);
    assert_refused(&scratch, EXPORT, "nothing shows that this is the disk");
    scratch.patch("d.img", 0, &left);
    let erase = &resume(&scratch, EXPORT)["erase"];
    assert_eq!(erase["passes"], json!(["ff", "random", "00"]));
    assert_eq!(erase["bytes_overwritten"], (3 - pass) * BYTES - offset);
    assert!(scratch.is_all_zeros("d.img"));
    scratch.ok("nullproof check r.json --signers state/allowed_signers");
}

#[test]
fn a_loop_device_and_a_drive_with_a_hidden_area_are_resumed() {
    needs!("root");
    let scratch = disk();
    let device = scratch.attach("d.img", "--sector-size 4096");
    let offset = kill_early(&scratch, &device.to_string());
    assert_eq!(resume(&scratch, &device.to_string())["erase"]["bytes_overwritten"], BYTES - offset);
    drop(device);

    scratch.marked_image("e.img", BYTES);
    scratch.ok("nullproof emulate e.img --hpa 1000 --dco 1000");
    let offset = kill_early(&scratch, "e.img --method overwrite");
    assert_eq!(resume(&scratch, "e.img")["erase"]["bytes_overwritten"], BYTES - offset);
    assert!(scratch.is_all_zeros("d.img") && scratch.is_all_zeros("e.img"));
}

#[test]
fn a_resumed_run_keeps_the_dco_that_the_first_was_to_keep() {
    let scratch = disk();
    scratch.ok("nullproof emulate d.img --dco 2048");
    kill_early(&scratch, "d.img --method overwrite --keep-dco");
    assert_refused(&scratch, "d.img", "begun with --keep-dco");
    scratch.run("nullproof erase d.img --resume --keep-dco --yes").exits(4);
}

#[test]
fn a_server_and_the_view_resume_too() {
    needs!("curl", "tmux");
    let scratch = disk();
    let mut server = scratch.serve("vm=d.img");
    let _client = scratch.spawn("nullproof erase --control ctl.sock vm --yes --rate 1M 2>log >&2");
    wait_for("a checkpoint", || position(&scratch) > Some((0, 0)));
    server.signal(Signal::KILL);
    server.wait();
    let server = scratch.serve("vm=d.img");
    assert_eq!(scratch.http("POST", "/v1/disks/vm/verify", r#"{"passes":"ff"}"#).0, 400);
    assert!(resume(&scratch, "--control ctl.sock vm")["erase"]["gaps"][0].is_object());
    let body = r#"{"dry_run":true,"passes":["ff","random"],"require":"clear"}"#;
    let (_, plan) = scratch.http("POST", "/v1/disks/vm/erase", body);
    assert!(plan.to_string().contains("the passes ff,random,00"), "{plan}");
    drop(server);

    scratch.marked_image("d.img", BYTES);
    kill_early(&scratch, "d.img");
    let terminal = Terminal::open(&scratch, "nullproof tui d.img --report-dir out");
    terminal
        .shows(&["An interrupted overwrite"])
        .press("m End")
        .shows(&["> resume", "Clear"])
        .press("Enter Space");
    terminal.erase("erase 1 disk").shows(&["1 passed"]).press("q");
    assert_eq!(exit_code(&scratch), 0);
    assert!(scratch.ok("cat out/*.json").json()["erase"]["gaps"][0].is_object());
}

#[test]
fn the_medium_gets_each_pass_whole_and_flushed_in_its_turn() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 64 << 10);
    // Keeps a copy of the disk as each flush leaves it.
    let _server = scratch.spawn(
        "nbdkit -f -U s -P pid eval get_size='stat -c %s d.img' flush='cat d.img >>flushed' \
         pread='dd if=d.img skip=$4 count=$3 iflag=skip_bytes,count_bytes bs=1M status=none' \
         pwrite='dd of=d.img seek=$4 oflag=seek_bytes conv=notrunc bs=1M status=none'",
    );
    wait_for("nbdkit", || scratch.path("pid").exists());
    let report =
        scratch.ok(&format!("nullproof erase {EXPORT} --yes --json --passes dod-7")).json();
    let passes = ["00", "ff", "random", "96", "00", "ff", "random", "00"];
    assert_eq!(
        json!([report["erase"]["passes"], report["erase"]["category"]]),
        json!([passes, "clear"])
    );

    let flushed = scratch.read("flushed");
    let mut random = BTreeSet::new();
    let mut seen = Vec::new();
    for copy in flushed.chunks(64 << 10) {
        // The last sector gets its witness back between the passes.
        let copy = &copy[..copy.len() - 512];
        if copy.iter().all(|&byte| byte == copy[0]) {
            seen.push(format!("{:02x}", copy[0]));
        } else if !copy.chunks(512).any(|sector| sector.starts_with(MARKER)) {
            seen.push("random".into());
            random.extend(copy.chunks(8));
        }
    }
    seen.dedup();
    assert_eq!(seen, passes);
    assert_eq!(random.len(), 2 * ((64 << 10) - 512) / 8);
}

#[test]
fn passes_spare_holes_go_past_bad_sectors_and_refuse_what_they_would_miss() {
    needs!("nbdkit", "qemu-img");
    let scratch = disk();
    scratch.sparse_image("thin.img", 1 << 40);
    scratch.patch("thin.img", MIB, MARKER);
    let ran =
        scratch.ok("nullproof erase thin.img --yes --passes is5 --mode sampled --coverage 0.0001");
    ran.says("00, ff, random, 00");
    assert!(scratch.ok("du -k thin.img | cut -f1").json().as_u64() < Some(4096));

    scratch.ok("qemu-img create -f qcow2 vm.qcow2 1M");
    let erase = |arguments| scratch.run(&format!("nullproof erase --yes {arguments}"));
    erase("vm.qcow2 --format qcow2 --passes ff").exits(3).says("--format raw");
    erase("d.img --passes 3").exits(2).says("dod-3");
    erase("d.img --passes ff --method sanitize-block").exits(2).says("not for sanitize-block");

    scratch.patch("d.img", BYTES - 512, &[0; 512]);
    let _server = export(&scratch, "--filter=protect protect=4096-4607 2>/dev/null");
    let report = erase(&format!("{EXPORT} --passes ff --json")).exits(1).json();
    assert!(report["erase"]["passes"].is_null(), "{report}");
    assert_eq!(report["verification"]["residue"], json!([{"lba": 8, "sectors": 1}]));
}
