//! The live system's decisions, under its own shell. Every row here has a target, so nothing looks
//! for this machine's disks.

use crate::bench::tmux::Terminal;
use crate::support::{MARKER, MIB, Ran, Scratch};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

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
    scratch.write("options.txt", "\u{feff}# Ours\r\n--method overwrite\r\n--digest sha256\r\n");
    scratch.write("manifest.csv", format!("target,serial\na,{a}\n"));
    unattended(&scratch, "").exits(0).says("exit code 0");
    let report = scratch.ok("ls reports/*.pdf >&2 && cat reports/*.json").says("Zoë").json();
    assert!(scratch.is_all_zeros("a") && report["verification"]["sha256"].is_string());

    scratch.patch("a", 0, MARKER);
    unattended(&scratch, "").exits(1).says("has a report of its erase");
    scratch.write("manifest.csv", format!("target,serial\na,{a}\nb,{b}\n"));
    unattended(&scratch, "").exits(0);
    assert!(scratch.read("a").starts_with(MARKER) && scratch.is_all_zeros("b"));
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
