//! What a script learns of a batch, and what signals do to one.

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{MARKER, MIB, Ran, Scratch, wait_for};

/// Makes an NBD server hold each of an erase's large writes until the file `go` is there.
pub const HOLD_WRITES: &str = "[ $3 -le 4096 ] || { touch held; for _ in $(seq 2400); do [ -e go ] && break; sleep 0.05; done; }";
pub const HELD_DISK: &str = "nbd+unix:///?socket=s";

fn events(ran: &Ran) -> Vec<Value> {
    ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The events of `target`, without those of progress.
fn story(events: &[Value], target: &str) -> Vec<String> {
    let own = events.iter().filter(|it| it["target"] == target && it["event"] != "progress");
    let word =
        |event: &Value| event.get("step").unwrap_or(&event["event"]).as_str().unwrap().into();
    own.map(word).collect()
}

#[test]
fn every_disk_ends_with_one_report_or_refusal() {
    let scratch = Scratch::new();
    ["good", "frozen"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch.ok("nullproof emulate frozen --frozen");
    let all = events(&scratch.run("nullproof erase good frozen missing --yes --events").exits(3));
    let good = story(&all, "good");
    assert!(good[0] == "plan" && good.ends_with(&["verify", "finish", "report"].map(String::from)));
    assert_eq!([story(&all, "frozen"), story(&all, "missing")], [["refused"]; 2]);
    let last = |target| all.iter().rfind(|event| event["target"] == target).unwrap();
    assert_eq!(last("frozen")["obstacle"], "frozen");
    assert_eq!(last("good")["report"], scratch.json(last("good")["path"].as_str().unwrap()));
}

#[test]
fn a_batch_that_is_refused_whole_refuses_each_disk() {
    let scratch = Scratch::new();
    ["a", "b"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch.write("m.csv", "target\na\nb\nc\n");
    for (arguments, code) in [
        ("erase a b", 3),
        ("erase a b ./a --yes", 3),
        ("erase --manifest m.csv --yes", 3),
        ("verify a b --password-file nowhere", 2),
    ] {
        let all = events(&scratch.run(&format!("nullproof {arguments} --events")).exits(code));
        for target in ["a", "b"] {
            let story = story(&all, target);
            assert_eq!(story.iter().position(|it| it == "refused"), Some(story.len() - 1));
        }
    }
    assert!(scratch.read("a").starts_with(MARKER) && scratch.read("b").starts_with(MARKER));
}

#[test]
fn a_warning_of_the_plan_is_given_in_every_form() {
    let scratch = Scratch::new();
    scratch.marked_image("d", MIB);
    scratch.ok("nullproof emulate d --fault no-native-max");
    let plan = scratch.ok("nullproof erase d --dry-run --json").json();
    let warning = plan["warnings"][0].as_str().unwrap();
    for form in ["", "--json", "--events"] {
        let ran = scratch.run(&format!("nullproof erase d --yes {form}")).exits(4);
        assert!(ran.stderr.contains(&format!("warning: d: {warning}")), "{ran:#?}");
        assert!(form != "--events" || events(&ran)[0]["warning"] == warning);
    }
}

#[test]
fn a_finished_disk_is_free_while_another_runs_and_sigusr1_tells_of_that_one() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    ["quick", "d.img"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    let _server = scratch.serve_by_script(":", HOLD_WRITES);
    let mut erase = scratch.spawn(&format!("nullproof erase quick '{HELD_DISK}' --yes >out 2>log"));
    wait_for("one verdict", || {
        scratch.holds("out", "passed: quick") && scratch.path("held").exists()
    });
    scratch.ok("nullproof verify quick");

    let told = || scratch.ok("grep -c 'socket=s: writing zeros' log").stdout;
    let before = told();
    erase.signal(Signal::USR1);
    wait_for("a line of progress", || told() != before);
    scratch.write("go", "");
    assert_eq!(erase.wait(), Some(0));
}

#[test]
fn a_rate_holds_a_run_back_and_does_not_delay_its_stop() {
    let scratch = Scratch::new();
    scratch.marked_image("d", 64 * MIB);
    let mut verify = scratch.spawn("nullproof verify d --rate 1k --expect 2e >out 2>log");
    wait_for("the read-back", || scratch.holds("log", "reading back"));
    wait_for("a line of progress", || {
        verify.signal(Signal::USR1);
        std::thread::sleep(std::time::Duration::from_millis(100));
        scratch.holds("log", " of 64.0 MiB")
    });
    verify.signal(Signal::INT);
    assert!(matches!(verify.wait(), Some(1 | 4)));
    assert!(scratch.holds("out", "interrupted"));
}

#[test]
fn a_disk_is_refused_with_its_own_partition_and_two_partitions_are_not() {
    needs!("root", "losetup", "addpart");
    let scratch = Scratch::new();
    scratch.marked_image("d", 4 * MIB);
    let disk = scratch.attach("d", "--partscan");
    scratch.ok(&format!("addpart {disk} 1 2048 2048 && addpart {disk} 2 4096 2048"));
    wait_for("the partitions", || std::fs::exists(format!("{disk}p2")).unwrap());
    let erase = |targets: &str| scratch.run(&format!("nullproof erase {targets} --yes"));
    erase(&format!("{disk}p1 {disk}")).exits(3).says(&format!("{disk}p1 is a partition of {disk}"));
    erase(&format!("d {disk}p2")).exits(3).says("are the same disk");
    erase(&format!("{disk}p1 {disk}p2")).exits(0);
    assert!(scratch.read("d").starts_with(MARKER));
}

#[test]
fn a_warning_from_deep_in_a_run_is_no_log_line() {
    let scratch = Scratch::new();
    scratch.marked_image("d", MIB);
    scratch.write("password", "secret \n");
    let ran = scratch.ok("nullproof erase d --dry-run --password-file password");
    assert!(ran.stderr.starts_with("warning: the line in"), "{ran:#?}");
}
