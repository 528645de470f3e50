//! Several targets in one command.

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{MARKER, MIB, Scratch, wait_for};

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

/// Small images, named 0.img and so on.
fn shelf(count: usize) -> (Scratch, Vec<String>) {
    let scratch = Scratch::new();
    let names: Vec<_> = (0..count).map(|number| format!("{number}.img")).collect();
    names.iter().for_each(|name| scratch.marked_image(name, 16 << 10));
    (scratch, names)
}

fn erased(scratch: &Scratch, names: &[String]) -> usize {
    names.iter().filter(|name| !scratch.read(name).starts_with(MARKER)).count()
}

#[test]
fn with_few_descriptors_a_batch_is_paced_or_refused_whole() {
    let (scratch, names) = shelf(20);
    let under = |limit| scratch.run(&format!("ulimit -n {limit}; nullproof erase *.img --yes"));
    for limit in [16, 32] {
        under(limit).exits(3).says("open files is too low for 20 disks");
        assert_eq!(erased(&scratch, &names), 0);
    }
    under(80).exits(0);
    assert_eq!(erased(&scratch, &names), 20);
    scratch.ok("ulimit -Sn 16; nullproof verify *.img");
}

#[test]
fn a_stop_spares_the_disks_that_wait() {
    let (scratch, names) = shelf(20);
    let line = "bash -c 'ulimit -n 80; exec nullproof erase *.img --yes --rate 1K 2>log'";
    let mut batch = scratch.spawn(line);
    wait_for("an erase", || scratch.holds("log", "writing zeros"));
    batch.signal(Signal::INT);
    assert_eq!(batch.wait(), Some(4));
    assert!(scratch.holds("log", "stopped before its turn") && erased(&scratch, &names) <= 4);
}

#[test]
fn a_server_with_few_descriptors_paces_a_batch() {
    let (scratch, names) = shelf(20);
    let server = scratch.serve("*.img");
    let served: Vec<_> = (0..20).map(|number| number.to_string()).collect();
    let with_room_for = |more: usize| {
        let (id, served) = (server.0.id(), served.join(" "));
        scratch.run(&format!(
            "prlimit --pid {id} --nofile=$(($(ls /proc/{id}/fd | wc -l) + {more})): &&
             nullproof erase --control ctl.sock {served} --yes"
        ))
    };
    with_room_for(12).exits(3).says("open files is too low");
    assert_eq!(erased(&scratch, &names), 0);
    with_room_for(48).exits(0);
    assert_eq!(erased(&scratch, &names), 20);
}

#[test]
fn a_server_refuses_the_options_that_the_command_line_does() {
    needs!("curl");
    let (scratch, _) = shelf(1);
    let _server = scratch.serve("vm=0.img");
    for option in [r#""rate": 0"#, r#""rate": 1023"#, r#""report": """#, r#""coverage": 0"#] {
        let plan = scratch.http(
            "POST",
            "/v1/disks/vm/erase",
            &format!(r#"{{"dry_run": true, {option}}}"#),
        );
        let read = scratch.http("POST", "/v1/disks/vm/verify", &format!("{{{option}}}"));
        assert_eq!((plan.0, read.0), (400, 400), "{option}");
    }
}

#[test]
fn a_disk_that_cannot_be_looked_at_is_not_absent() {
    let (scratch, _) = shelf(1);
    scratch.write("m.csv", "target\n0.img\nloop\n");
    let ran = scratch.run("ln -s loop loop; nullproof erase --manifest m.csv --skip-absent --yes");
    ran.exits(3).says("cannot open");
}
