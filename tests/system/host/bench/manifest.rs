//! `--manifest`, and what a person sees of a batch.

use super::six_disks::{self, NAMES, PAPERWORK, reports, serial};
use crate::support::{MARKER, MIB, Scratch};

fn two_disks() -> Scratch {
    let scratch = Scratch::new();
    ["a", "b"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch
}

#[test]
fn six_mixed_disks_go_from_a_spreadsheet_to_certificates_in_80_columns() {
    needs!("qemu-img", "script");
    let scratch = six_disks::prepare("Overwrite;", ";password");
    let erase = format!("stty cols 80 rows 24; nullproof erase {NAMES} {PAPERWORK} 2>&1 | cat");
    let typed = format!("echo 'Erase 6 Disks' | COLUMNS=80 script -qec '{erase}' /dev/null");
    let shown = scratch.ok(&typed).says("read as windows-1252").says("It hides 384.0 KiB").stdout;
    six_disks::check_certificates(&scratch);

    let asking: Vec<_> =
        shown.lines().take_while(|line| !line.contains("for good, type")).collect();
    assert!(asking.len() < 24 && !shown.contains("Plan for"), "{shown}");
    for line in shown.lines().filter(|line| !line.contains("for good, type")) {
        assert!(line.trim_end().chars().count() <= 80, "{line}");
    }
}

#[test]
fn rows_name_the_disks_when_the_command_does_not() {
    let scratch = two_disks();
    scratch.ok("mkdir job && mv a job");
    scratch.write("job/m.csv", "target,tag,operator,method\na,1,Ann,overwrite\nb,2,,\n");
    scratch.ok("nullproof erase --manifest job/m.csv --operator Bob --yes --report-dir erased");
    scratch.ok("nullproof verify --manifest job/m.csv --operator Bob --report-dir read");
    for folder in ["erased", "read"] {
        let fields = |report: &serde_json::Value| {
            ["asset_tag", "operator"].map(|field| report["certificate"][field].clone())
        };
        let all: Vec<_> = reports(&scratch, folder).values().map(fields).collect();
        assert_eq!(all, [["1", "Ann"], ["2", "Bob"]]);
    }
    scratch.ok("cp job/a a");
    scratch.run("nullproof erase --manifest job/m.csv --yes").exits(2).says("whole path");
}

#[test]
fn what_is_ambiguous_is_named_and_nothing_is_erased() {
    let scratch = two_disks();
    let (a, b) = (serial(&scratch, "a"), serial(&scratch, "b"));
    for (rows, code, cause) in [
        (format!(",{a},\n,1.23E+11,"), 2, "line 3: serial is 1.23E+11"),
        (format!(",{a},\n,{b},\n,OTHER,"), 3, "line 4 (OTHER) matches no disk"),
        (format!(",{a},"), 3, "b has no row"),
        (format!(",{a},\n./a,,\nb,,"), 3, "lines 2 and 3 both match a"),
        (format!("a,{b},\nb,{a},"), 3, "line 2 gives a the serial"),
        ("a,,\nb,,nowhere".into(), 2, "line 3 of the manifest: cannot use the password file"),
    ] {
        scratch.write("m.csv", format!("target,serial,password_file\n{rows}\n"));
        scratch.run("nullproof erase a b --manifest m.csv --yes").exits(code).says(cause);
        assert!(scratch.read("a").starts_with(MARKER) && scratch.read("b").starts_with(MARKER));
    }
    scratch.write("m.csv", "target\na\nb\n");
    scratch
        .ok("nullproof erase a --manifest m.csv --skip-absent --yes")
        .says("(b) matches no disk");
    assert!(scratch.is_all_zeros("a") && scratch.read("b").starts_with(MARKER));
}

#[test]
fn a_cell_cannot_steer_the_terminal() {
    let scratch = two_disks();
    scratch.write("m.csv", "target,tag,\x1b[2J\na,\x1b[31mred,x\nb,\x1b[31mred,\n");
    let ran = scratch.ok("nullproof erase --manifest m.csv --dry-run").says("\\x1b[31mred");
    assert!(!ran.stdout.contains('\x1b') && !ran.stderr.contains('\x1b'));
}

#[test]
fn one_tag_on_several_disks_is_warned_of() {
    let scratch = two_disks();
    for command in ["erase --yes", "verify"] {
        let line = format!("nullproof {command} a b --asset-tag A-1 --json");
        scratch.ok(&line).says("asset tag A-1 is signed onto 2 disks");
    }
}

#[test]
fn formats_mix_and_typed_forms_are_taken() {
    needs!("qemu-img");
    let scratch = two_disks();
    scratch.ok("qemu-img convert -f raw -O qcow2 a x=y");
    scratch.run("nullproof erase a x=y --yes --format y=qcow2").exits(2).says("no target");
    let confirm =
        format!("--confirm {} --confirm {}", serial(&scratch, "a"), serial(&scratch, "x=y"));
    let options = "--format x=y=QCOW2 --method OverWrite --mode FULL --rate 1G/s --report-dir out";
    scratch.ok(&format!("nullproof erase a x=y {} {options}", confirm.to_lowercase()));
    let formats: Vec<_> =
        reports(&scratch, "out").into_values().map(|it| it["disk"]["format"].clone()).collect();
    assert_eq!(formats, ["raw", "qcow2"]);
    scratch.run("nullproof verify a --rate 200").exits(2).says("add a unit");
}

#[test]
fn the_table_to_confirm_names_what_else_an_erase_reaches() {
    needs!("qemu-img");
    let scratch = two_disks();
    scratch.ok(
        "ln b link && qemu-img create -qf qcow2 -b a -F raw top && qemu-img snapshot -c monday top",
    );
    let asked = scratch.run("nullproof erase top b --format top=qcow2").exits(3);
    let unwrapped = asked.stderr.split_whitespace().collect::<Vec<_>>().join(" ");
    for note in ["its snapshots monday", "is a backing file", "hard links to it: 1"] {
        assert!(unwrapped.contains(note), "{unwrapped}");
    }
}
