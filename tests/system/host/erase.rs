//! `erase` on a target directly: methods, lying drives, passwords and confirmation.

use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{MARKER, MIB, Scratch, wait_for};

/// A marked image of 8,192 sectors, made a drive with these options.
fn drive(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 4 * MIB);
    scratch.ok(&format!("nullproof emulate d.img {options}"));
    scratch
}

#[track_caller]
fn erase(scratch: &Scratch, options: &str, exit: i32) -> Value {
    scratch.run(&format!("nullproof erase d.img --yes --json {options}")).exits(exit).json()
}

fn opcodes(report: &Value) -> String {
    report["erase"]["commands"]
        .as_array()
        .unwrap()
        .iter()
        .map(|c| c["opcode"].as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn each_method_zeroes_every_sector_hidden_ones_too() {
    for (profile, method, commands) in [
        ("generic", "auto", "F3h F4h"),
        ("generic", "security-enhanced", "F3h F4h"),
        ("generic", "overwrite", "ECh"),
        ("generic", "sanitize-overwrite", "B4h"),
        ("generic", "sanitize-block", "B4h"),
        ("generic", "sanitize-crypto", "B4h"),
        ("travelstar-5k100", "format-unit", "F3h F7h"),
        ("ultrastar-hc310", "security", "F3h F4h"),
        ("dk23ea", "security", "F3h F4h"),
        ("toshiba-2005", "security", "F3h F4h"),
    ] {
        let scratch = drive(&format!("--profile {profile} --hpa 1000 --dco 500"));
        let report = erase(&scratch, &format!("--method {method}"), 0);
        assert!(scratch.is_all_zeros("d.img"), "{method}");
        assert!(opcodes(&report).contains(commands), "{method}: {}", opcodes(&report));
        let disk = &report["disk"];
        assert_eq!(
            [&disk["visible_sectors"], &disk["native_sectors"], &disk["factory_sectors"]],
            [6692, 7692, 8192]
        );
        assert_eq!(report["verification"]["sectors_read"], 8192);
        assert_eq!(
            [&report["erase"]["performed_by"], &report["erase"]["category"]],
            ["host", "clear"]
        );
        assert!(report["erase"]["witnesses"]["planted"].as_u64().unwrap() > 250);
        assert_eq!(report["disk_after"]["security"]["enabled"], false);
    }
}

#[test]
fn no_fault_that_leaves_data_or_hides_sectors_passes() {
    for (fault, exit) in [
        ("noop-erase", 1),
        ("skip-hpa", 1),
        ("skip=4000+1", 1),
        ("skip=8191+1", 1),
        ("skip=4000+1 --fault fill=FF", 1),
        ("skip=4000+1 --fault random-fill", 1),
        ("reset-mid-erase", 1),
        ("unreadable=8000+2", 4),
        ("no-native-max", 4),
    ] {
        for method in ["security", "security-enhanced", "sanitize-block"] {
            let scratch = drive(&format!("--hpa 1000 --fault {fault}"));
            let report = erase(&scratch, &format!("--mode full --method {method}"), exit);
            assert_eq!(report["erase"]["category"], Value::Null);
            let after = scratch.ok("nullproof inspect d.img --json").json();
            assert_eq!(after["security"]["enabled"], false, "{fault} left a password");
            assert_eq!(after["visible_sectors"], 7192, "{fault} lost the HPA");
        }
    }
}

#[test]
fn witnesses_expose_an_erase_that_did_nothing_to_a_blank_disk() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 64 * MIB);
    scratch.ok("nullproof emulate d.img --fault noop-erase");
    let witnesses = &erase(&scratch, "--mode sampled", 1)["erase"]["witnesses"];
    assert_eq!(witnesses["planted"], witnesses["survived"]);
}

#[test]
fn a_fill_passes_and_is_recorded_unless_another_was_named() {
    for fill in ["ff", "33cc55aa"] {
        let scratch = drive(&format!("--fault fill={fill}"));
        assert_eq!(erase(&scratch, "", 0)["verification"]["expected"], fill);
        scratch.run("nullproof verify d.img").exits(1);
        scratch.ok(&format!("nullproof verify d.img --expect {fill}"));
        erase(&scratch, "--expect 00", 1);
    }
}

#[test]
fn random_contents_pass_only_after_a_method_that_may_leave_them() {
    let scratch = drive("--fault random-fill");
    erase(&scratch, "--method security", 1);
    for mode in ["full", "sampled"] {
        let report = erase(&scratch, &format!("--method security-enhanced --mode {mode}"), 0);
        assert_eq!(report["verification"]["expected"], "random");
        assert!(report["limits"].to_string().contains("weaker evidence"));
    }
    // The old contents are random now too, so only the comparison can tell.
    scratch.ok("nullproof emulate d.img --fault random-fill --fault skip=4321+3");
    erase(&scratch, "--method security-enhanced", 1);
}

#[test]
fn a_dco_that_is_kept_is_not_a_pass() {
    let scratch = drive("--dco 500");
    let report = erase(&scratch, "--keep-dco", 4);
    assert!(report["reasons"][0].as_str().unwrap().contains("500 sectors from LBA 7692"));
    assert!(scratch.read("d.img")[7692 * 512..].starts_with(MARKER));
}

#[test]
fn refusals_name_a_remedy_and_change_no_byte() {
    let scratch = drive("--hpa 100 --dco 100 --profile ultrastar-hc310");
    let stored = || [scratch.read("d.img"), scratch.read("d.img.nullproof")];
    let refused = |options: &str, words: &str| {
        let before = stored();
        scratch
            .run(&format!("nullproof erase d.img {options}"))
            .exits(3)
            .says(words)
            .says("remedy:");
        assert!(stored() == before, "{options}");
    };
    refused("", "--confirm");
    refused("<<< yes", "no terminal");
    refused("--confirm WRONG", "is not the serial");
    refused("--yes --method security-enhanced", "does not support");
    refused("--yes --method format-unit", "F7h");
    scratch.marked_image("other.img", MIB);
    refused("--dry-run --confirm WRONG", "is not the serial");
    for path in [
        "missing/r.json",
        "other.img",
        "state/signing_key",
        "d.img",
        "d.img.nullproof",
        ".",
        "/dev/null",
    ] {
        refused(&format!("--yes --report {path}"), "cannot write the report");
    }
    refused("--yes --state-dir d.img/state", "--state-dir");

    scratch.ok("nullproof emulate d.img --hpa 100 --dco 100 --frozen");
    refused("--yes", "--method overwrite");

    scratch.ok("nullproof emulate d.img --hpa 100 --dco 100");
    scratch.ok("echo right > right; echo wrong > wrong; nullproof ata d.img set-password --maximum --password-file right");
    refused("--yes", "--password-file");
    refused("--yes --password-file wrong", "wrong");
    refused("--yes --password-file wrong --master", "wrong");
    assert!(!scratch.ok("nullproof inspect d.img").stdout.contains("Quarantine"));
}

#[test]
fn a_password_from_a_file_erases_and_reaches_no_log_or_report() {
    let scratch = drive("--dco 100");
    scratch.write("password", "\u{FEFF}hunter2\r\n");
    scratch.ok("nullproof ata d.img set-password --password-file <(echo hunter2)");
    let ran = scratch.ok("nullproof erase d.img --yes --password-file password -v --json");
    assert_eq!(ran.json()["disk"]["security"]["locked"], true);
    assert!(scratch.is_all_zeros("d.img"));
    let everything =
        ran.stdout + &ran.stderr + &scratch.ok("find state -type f -exec cat {} +").stdout;
    assert!(!everything.contains("hunter2") && !everything.contains(&hex::encode("hunter2")));
}

#[test]
fn a_frozen_drive_can_still_be_overwritten() {
    let scratch = drive("--frozen --hpa 100");
    erase(&scratch, "--method overwrite", 0);
    assert!(scratch.is_all_zeros("d.img"));
}

#[test]
fn a_dry_run_shows_the_plan_and_changes_nothing() {
    let scratch = drive("--hpa 1000 --dco 500");
    let before = [scratch.read("d.img"), scratch.read("d.img.nullproof")];
    scratch
        .ok("nullproof erase d.img --dry-run --yes")
        .says("HPA that hides 1,000 sectors")
        .says("DCO that hides 500");
    assert_eq!(scratch.ok("nullproof erase d.img --dry-run --json").json()["method"], "security");
    assert!([scratch.read("d.img"), scratch.read("d.img.nullproof")] == before);
}

#[test]
fn at_a_terminal_the_serial_must_be_typed() {
    needs!("script");
    let scratch = drive("");
    let serial =
        scratch.ok("nullproof inspect d.img --json").json()["serial"].as_str().unwrap().to_owned();
    let typing = |answer: &str| {
        scratch.run(&format!("echo {answer} | script -qec 'nullproof erase d.img' /dev/null"))
    };
    typing("yes").exits(3).says("type the serial");
    assert!(scratch.read("d.img").starts_with(MARKER));
    typing(&serial).exits(0).says("passed");
    assert!(scratch.is_all_zeros("d.img"));
}

#[test]
fn a_loop_device_is_erased_by_the_host_with_its_own_sector_size() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 8 * MIB);
    let device = scratch.attach("d.img", "--sector-size 4096");
    let report = scratch.ok(&format!("nullproof erase {device} --yes --json")).json();
    assert_eq!([&report["disk"]["kind"], &report["erase"]["performed_by"]], ["block", "host"]);
    assert_eq!(
        [&report["disk"]["sector_size"], &report["verification"]["sectors_read"]],
        [4096, 2048]
    );
    assert!(scratch.is_all_zeros("d.img"));
}

#[test]
fn an_interrupted_read_back_is_reported_and_quarantines() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 1 << 40);
    let mut erase =
        scratch.spawn("nullproof erase d.img --yes --mode full --report r.json 2>log >out");
    wait_for("the read-back", || scratch.holds("log", "reading back"));
    erase.signal(Signal::INT);
    assert_eq!(erase.wait(), Some(4));
    let report = scratch.json("r.json");
    assert_eq!(
        (&report["verification"]["complete"], &report["erase"]["category"]),
        (&false.into(), &Value::Null)
    );
    scratch.ok("nullproof inspect d.img").says("Quarantine");
    scratch.ok("nullproof release d.img").says("is released");
    scratch.ok("nullproof release d.img").says("was not quarantined");
}

#[test]
fn the_temporary_password_is_removed_with_no_journal_and_the_users_is_not() {
    let scratch = drive("");
    let set = |password| {
        scratch.ok(&format!("nullproof ata d.img set-password --password-file <(echo {password})"))
    };
    set("nullproof");
    scratch.run("nullproof verify d.img").exits(3).says("nullproof recover");
    scratch.ok("nullproof recover d.img").says("Removed the temporary password");
    assert!(scratch.read("d.img").starts_with(MARKER));
    set("nullproof");
    erase(&scratch, "--method overwrite", 0);
    assert_eq!(scratch.ok("nullproof inspect d.img --json").json()["security"]["enabled"], false);
    set("mine");
    scratch.run("nullproof recover d.img").exits(3).says("not nullproof's temporary one");
}

#[test]
fn the_demo_runs_without_root() {
    let scratch = Scratch::new();
    let command = if rustix::process::geteuid().is_root() {
        needs!("setpriv");
        "chmod 755 . && cp $(command -v nullproof) . && setpriv --reuid 65534 --regid 65534 --clear-groups ./nullproof demo"
    } else {
        "nullproof demo"
    };
    scratch.ok(command).says("passed: honest").says("failed: liar").says("quarantined");
}

#[test]
fn a_disk_that_drops_writes_and_reads_as_zeros_does_not_pass() {
    needs!("nbdkit");
    let erase = "nbdkit -U - null 1M --run 'nullproof erase \"$uri\" --yes'";
    Scratch::new().run(erase).exits(4).says("did not read back");
}

#[test]
fn ctrl_c_explains_why_it_cannot_stop_a_drives_own_erase() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 1 << 36);
    scratch.ok("nullproof emulate d.img --fault random-fill");
    let mut erase = scratch.spawn("nullproof erase d.img --yes >out 2>log");
    let filled = || scratch.path("d.img").metadata().unwrap().blocks() * 512;
    wait_for("the erase", || scratch.holds("log", "d.img: erasing") && filled() > 32 * MIB);
    erase.signal(Signal::INT);
    wait_for("the explanation", || scratch.holds("log", "cannot stop: the drive is erasing"));
    assert!(erase.is_running());
    erase.signal(Signal::KILL);
    erase.wait();
    scratch.ok("nullproof recover d.img").says("Removed the temporary password");
}

#[test]
fn a_sample_cannot_pass_by_missing_residue_that_an_earlier_erase_found() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 256 * MIB);
    scratch.patch("d.img", 200_000 * 512, MARKER);
    scratch.ok("nullproof emulate d.img --fault skip=200000+1");
    erase(&scratch, "--mode full", 1);
    for _ in 0..2 {
        let report = erase(&scratch, "--mode sampled --coverage 0.01", 1);
        assert_eq!(report["verification"]["residue"][0]["lba"], 200_000);
    }
    scratch.ok("nullproof emulate d.img");
    erase(&scratch, "--mode sampled --report r.json", 0);
    assert_eq!(scratch.json("r.json")["verification"]["sample"]["suspects"][0]["lba"], 200_000);
    scratch.ok("nullproof check r.json --signers state/allowed_signers");
}

#[test]
fn an_erase_without_witnesses_is_read_back_in_full() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 64 * MIB);
    scratch.patch("d.img", 30 * MIB, MARKER);
    scratch.ok("nullproof emulate d.img --fault noop-erase");
    scratch.ok("nullproof ata d.img set-password --maximum --password-file <(echo lost)");
    let report = erase(&scratch, "--master --password-file <(echo NULL) --mode sampled", 1);
    assert_eq!(report["verification"]["mode"], "full");
}

#[test]
fn an_erase_that_cannot_leave_the_expected_fill_is_refused() {
    drive("")
        .run("nullproof erase d.img --yes --method overwrite --expect ff")
        .exits(3)
        .says("writes zeros");
}
