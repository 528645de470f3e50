//! Several targets in one command.

use serde_json::Value;

use crate::support::{MARKER, MIB, Scratch};

fn disks(names: &[&str]) -> Scratch {
    let scratch = Scratch::new();
    names.iter().for_each(|name| scratch.marked_image(name, 2 * MIB));
    scratch
}

#[test]
fn one_bad_disk_stops_no_other_and_the_exit_code_is_the_worst() {
    let scratch = disks(&["good", "liar", "unsure"]);
    scratch.ok("nullproof emulate liar --fault noop-erase && nullproof emulate unsure --fault unreadable=9+1");
    let ran =
        scratch.run("nullproof erase missing liar good unsure --yes --report-dir reports").exits(1);
    assert!(scratch.is_all_zeros("good") && scratch.is_all_zeros("unsure"));
    let table: Vec<Vec<_>> = ran
        .stdout
        .lines()
        .skip_while(|line| !line.starts_with("DISK"))
        .map(|line| line.split_whitespace().collect())
        .collect();
    let results: Vec<_> = table[1..].iter().map(|row| (row[0], row[2])).collect();
    assert_eq!(
        results,
        [
            ("missing", "refused"),
            ("liar", "failed"),
            ("good", "passed"),
            ("unsure", "inconclusive")
        ]
    );
    assert_eq!(scratch.ok("ls reports/*.json").stdout.lines().count(), 3);

    scratch.run("nullproof verify good missing").exits(3);
    let lines = scratch.run("nullproof verify good missing unsure --json").exits(4).stdout;
    let reports: Vec<Value> =
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(reports.len(), 2);
}

#[test]
fn the_same_disk_under_two_names_refuses_them_all() {
    let scratch = disks(&["a", "b"]);
    scratch.ok("ln a hard && ln -s a soft");
    for alias in ["a", "./a", "hard", "soft"] {
        scratch
            .run(&format!("nullproof erase b a {alias} --yes"))
            .exits(3)
            .says("are the same disk");
    }
    scratch.run("nullproof erase a b --yes --report r.json").exits(2).says("--report-dir");
    assert!(scratch.read("a").starts_with(MARKER) && scratch.read("b").starts_with(MARKER));
}

#[test]
fn a_serial_confirms_only_its_own_disk() {
    let scratch = disks(&["a", "b"]);
    scratch
        .run("nullproof erase a b --confirm $(nullproof inspect b | awk '/^Serial/ { print $2 }')")
        .exits(3);
    assert!(scratch.read("a").starts_with(MARKER) && scratch.is_all_zeros("b"));
}

#[test]
fn at_a_terminal_one_phrase_confirms_them_all() {
    needs!("script");
    let scratch = disks(&["a", "b"]);
    let typing = |answer: &str| {
        scratch.run(&format!("echo {answer} | script -qec 'nullproof erase a b' /dev/null"))
    };
    typing("erase 1 disk").exits(3);
    assert!(scratch.read("a").starts_with(MARKER));
    typing("erase 2 disks").exits(0);
    assert!(scratch.is_all_zeros("a") && scratch.is_all_zeros("b"));
}
