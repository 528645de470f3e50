//! The live system's decisions, under its own shell. Every row here has a target, so nothing looks
//! for this machine's disks.

use rustix::process::Signal;

use crate::host::bench::tmux::Terminal;
use crate::reports::uploads::{free_port, webdav};
use crate::support::{MARKER, MIB, Ran, Scratch, wait_for};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const OPTIONS: &str = "\u{feff}# Ours\r\n--method overwrite # No firmware\r\n --digest\tsha256\r\n\
    --customer \"Example Ltd\"\r\n--case-number No. #7\r\n--fail-fast";

/// Runs a line that calls the functions of `script`, with `typed` as its input.
fn call(scratch: &Scratch, script: &str, line: &str, typed: &str) -> Ran {
    scratch.write("typed", typed);
    scratch.write("call.sh", format!(". '{ROOT}/scripts/live/system/{script}'; home=.\n{line}"));
    scratch.run("timeout 100 busybox sh call.sh <typed")
}

fn unattended(scratch: &Scratch, typed: &str) -> Ran {
    call(scratch, "commands.sh", "erase_unattended 1", typed)
}

fn serial_of_new_image(scratch: &Scratch, name: &str) -> String {
    scratch.marked_image(name, MIB);
    let disk = scratch.ok(&format!("nullproof inspect {name} --json")).json();
    disk["serial"].as_str().unwrap().into()
}

#[test]
fn an_unattended_run_needs_every_serial_and_can_be_stopped() {
    needs!("busybox", "jq");
    let scratch = Scratch::new();
    let [a, _] = ["a", "b"].map(|name| serial_of_new_image(&scratch, name));
    unattended(&scratch, "").exits(1).says("needs a manifest.csv");
    scratch.write("manifest.csv", format!("target,serial\na,{a}\nb,\n"));
    unattended(&scratch, "").exits(1).says("line 3 of the manifest has no serial");
    scratch.write("manifest.csv", "target,serial\nb,ANOTHER\n");
    unattended(&scratch, "").exits(1).says("gives b the serial ANOTHER");
    scratch.write("manifest.csv", format!("target,serial\na,{a}\n"));
    unattended(&scratch, "\n").exits(1).says(&a).says("was stopped");
    assert!(scratch.read("a").starts_with(MARKER) && scratch.read("b").starts_with(MARKER));
}

#[test]
fn an_unattended_run_obeys_the_sticks_files_and_erases_no_disk_twice() {
    needs!("busybox", "jq");
    let scratch = Scratch::new();
    let [a, b] = ["a", "b"].map(|name| serial_of_new_image(&scratch, name));
    scratch.write("settings.toml", "operator = \"Zoë\"\r\n");
    scratch.write("options.txt.txt", OPTIONS);
    scratch.write("manifest.csv", format!("target,serial\na,{a}\n"));
    unattended(&scratch, "").exits(0).says("exit code 0");
    let report = scratch.ok("ls reports/*.pdf >&2 && cat reports/*.json").says("Zoë").json();
    assert_eq!(report["certificate"]["customer"], "Example Ltd");
    assert_eq!(report["certificate"]["case_number"], "No. #7");
    assert!(scratch.is_all_zeros("a") && report["verification"]["sha256"].is_string());

    scratch.patch("a", 0, MARKER);
    unattended(&scratch, "").exits(1).says("has erased it before");
    scratch.write("manifest.csv", format!("target,serial\na,{a}\nb,{b}\n"));
    unattended(&scratch, "").exits(0).says("exit code 0");
    assert!(scratch.read("a").starts_with(MARKER) && scratch.is_all_zeros("b"));
}

#[test]
fn an_unattended_run_tells_of_each_disk_that_may_still_hold_data() {
    needs!("busybox", "jq");
    let scratch = Scratch::new();
    let [a, b, c] = ["a", "b", "c"].map(|name| serial_of_new_image(&scratch, name));
    scratch.ok("nullproof emulate a --fault noop-erase && nullproof emulate b --frozen");
    scratch.run("nullproof erase a --yes").exits(1);
    let rows = format!("target,serial,method\na,{a},\nb,{b},security\nc,{c},\n");
    scratch.write("manifest.csv", rows);
    let told = [format!("{a} MAY STILL HOLD DATA"), "b is NOT ERASED".into()];
    unattended(&scratch, "").exits(0).says(&told[0]).says(&told[1]);
    assert!(told.iter().all(|it| scratch.holds("not-erased.txt", it)) && scratch.is_all_zeros("c"));
}

#[test]
fn an_unattended_run_does_not_end_as_clean_beside_storage_that_has_no_disk() {
    needs!("root", "busybox", "jq", "unshare");
    let scratch = Scratch::new();
    let a = serial_of_new_image(&scratch, "a");
    scratch.write("manifest.csv", format!("target,serial\na,{a}\n"));
    scratch.ok("mkdir -p bus/pci/devices/0000:00:17.0 && echo 0x010400 >bus/pci/devices/0000:00:17.0/class");
    scratch.write(
        "call.sh",
        format!(". '{ROOT}/scripts/live/system/commands.sh'; home=.; erase_unattended 1"),
    );
    let run = "unshare -m sh -c 'mount --bind bus /sys/bus && busybox sh call.sh' </dev/null";
    assert!(scratch.ok(run).says("RAID mode").stdout.ends_with("MAY STILL HOLD DATA.\n"));
    assert!(scratch.holds("not-erased.txt", "RAID mode") && scratch.is_all_zeros("a"));
}

#[test]
fn an_erase_that_is_not_in_the_history_is_not_repeated_either() {
    needs!("busybox", "jq");
    let scratch = Scratch::new();
    let [a, b] = ["a", "b"].map(|name| serial_of_new_image(&scratch, name));
    scratch.ok("nullproof erase a --yes --state-dir lost --report-dir from-memory-1/reports");
    let mut killed = scratch.spawn("nullproof erase b --yes --rate 10K 2>log");
    wait_for("the erase", || {
        scratch.path("log").exists() && scratch.holds("log", "b: writing zeros")
    });
    killed.signal(Signal::KILL);
    killed.wait();
    ["a", "b"].into_iter().for_each(|name| scratch.patch(name, 0, MARKER));
    scratch.write("manifest.csv", format!("target,serial\na,{a}\nb,{b}\n"));
    let refused = unattended(&scratch, "").exits(1);
    refused.says(&format!("{a} is left as it is")).says(&format!("{b} MAY STILL HOLD DATA"));
    assert!(scratch.read("a").starts_with(MARKER) && scratch.read("b").starts_with(MARKER));
}

#[test]
fn a_damaged_history_stops_an_unattended_run() {
    needs!("busybox", "jq");
    let scratch = Scratch::new();
    let a = serial_of_new_image(&scratch, "a");
    scratch.ok("nullproof erase a --yes && echo >state/history.jsonl");
    scratch.patch("a", 0, MARKER);
    scratch.write("manifest.csv", format!("target,serial\na,{a}\n"));
    unattended(&scratch, "").exits(1).says("a is NOT ERASED: it cannot be known");
    assert!(scratch.read("a").starts_with(MARKER));
}

#[test]
fn a_disk_that_is_hidden_as_the_stick_is_named() {
    needs!("busybox");
    let scratch = Scratch::new();
    scratch.ok("mkdir -p block/{hidden/device,null} && cd block/hidden && echo 4096 >size && touch dev ../null/dev");
    scratch.write("block/hidden/device/model", "Big Disk  \n");
    let told = call(&scratch, "stick.sh", "tell_of_hidden_disks block", "").stdout;
    assert!(told.starts_with("hidden (Big Disk, 2 MiB) holds") && told.lines().count() == 1);
}

#[test]
fn no_word_of_the_options_becomes_a_target() {
    needs!("busybox", "jq");
    let scratch = Scratch::new();
    let a = serial_of_new_image(&scratch, "a");
    scratch.write("manifest.csv", format!("target,serial\na,{a}\n"));
    for options in ["a", "\u{2013}mode full", "--fail-fast a", "--report-dir x", "-- a"] {
        scratch.write("options.txt", options);
        unattended(&scratch, "").exits(1).says("options.txt");
    }
    assert!(scratch.read("a").starts_with(MARKER));
}

#[test]
fn a_full_or_read_only_stick_is_unfit_for_reports() {
    needs!("root", "busybox");
    let scratch = Scratch::new();
    for (options, why) in [
        ("size=32m", ""),
        ("size=1m", "the stick is full\n"),
        ("size=32m,ro", "the stick cannot be written to\n"),
    ] {
        let _stick = scratch.mount(&format!("-t tmpfs -o {options} stick"), "stick");
        assert_eq!(call(&scratch, "storage.sh", "why_unfit stick; ls -A stick", "").stdout, why);
    }
}

#[test]
fn the_view_warns_when_no_report_would_outlive_the_power() {
    needs!("root", "tmux");
    for (reports, is_warned) in [("memory/reports", true), (env!("CARGO_TARGET_TMPDIR"), false)] {
        let scratch = Scratch::new();
        let _memory = scratch.mount("-t tmpfs memory", "memory");
        scratch.marked_image("a", MIB);
        let line = format!("nullproof tui a --state-dir memory/state --report-dir '{reports}'");
        let terminal = Terminal::open(&scratch, &line);
        terminal.shows(&["1.0 MiB", "security"]).press("Space S").shows(&["erase 1 disk"]);
        assert_eq!(terminal.screen().contains("kept only in memory"), is_warned);
    }
}

#[test]
fn fingerprints_can_be_kept_off_a_small_state_folder() {
    needs!("root");
    let scratch = Scratch::new();
    let _small = scratch.mount("-t tmpfs -o size=1m small", "state");
    scratch.marked_image("a", MIB);
    let erase = "nullproof erase a --yes --method sanitize-block";
    scratch.ok("nullproof emulate a");
    scratch.run(erase).exits(3).says("NULLPROOF_FINGERPRINT_DIR");
    scratch.ok(&format!("NULLPROOF_FINGERPRINT_DIR=. {erase}"));
}

#[test]
fn only_options_txt_or_the_kernel_asks_for_an_upload() {
    needs!("busybox", "lighttpd");
    let (scratch, port) = (Scratch::new(), free_port());
    let run = |line: &str| {
        let network = format!(". '{ROOT}/scripts/live/system/network.sh'");
        call(&scratch, "commands.sh", &format!("{network}; cmdline=cmdline memory=.; {line}"), "")
    };
    scratch.marked_image("a", MIB);
    scratch.write("cmdline", "quiet nullproof.yes=1 other.upload-url=x\n");
    scratch.write("options.txt", "# --upload-url x\r\n--mode full");
    run("wants_upload").exits(1);
    let url = format!("http://127.0.0.1:{port}");
    scratch.write("cmdline", format!("quiet nullproof.upload-url={url}/kernel\n"));
    scratch.write("options.txt", format!("--upload-url {url}/stick"));
    let server = webdav(&scratch, port, "url.access-deny = (\"\")");
    run("wants_upload && with_settings erase a --yes").exits(0).says("/stick: it answered 403");
    scratch.ok("rm options.txt");
    run("memory_is_uploaded").exits(1).says("/kernel: it answered 403");
    drop(server);
    let _server = webdav(&scratch, port, "");
    run("wants_upload && memory_is_uploaded && diff -r reports dav/kernel").exits(0);
}
