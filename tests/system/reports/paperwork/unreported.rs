//! Refusals and killed erases, in the history and on a batch's cover.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{MIB, Scratch, wait_for};

/// Makes an image with data, and gives its serial.
pub fn disk(scratch: &Scratch, name: &str) -> String {
    scratch.marked_image(name, MIB);
    let disk = scratch.ok(&format!("nullproof inspect {name} --json")).json();
    disk["serial"].as_str().unwrap().into()
}

pub fn kill_an_erase(scratch: &Scratch, arguments: &str) {
    scratch.write("log", "");
    let line = format!("nullproof erase {arguments} --yes --method overwrite --rate 10K 2>log");
    let mut erase = scratch.spawn(&line);
    wait_for("the erase", || scratch.holds("log", ": writing zeros"));
    erase.signal(Signal::KILL);
    erase.wait();
}

/// The event, or else the verdict, of each entry.
fn history(scratch: &Scratch, filter: &str) -> Value {
    let lines = scratch.ok(&format!("nullproof history --json {filter}")).stdout;
    let entries = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    entries.map(|it| it.get("event").unwrap_or(&it["verdict"]).clone()).collect()
}

fn cover(scratch: &Scratch) -> String {
    scratch.ok("nullproof render out --output batch.pdf && pdftotext -l 1 batch.pdf -").stdout
}

#[test]
fn a_cover_lists_each_disk_without_a_report_until_it_has_one() {
    needs!("pdftotext");
    let scratch = Scratch::new();
    let [_, frozen, killed] = ["a", "b", "c"].map(|name| disk(&scratch, name));
    scratch.ok("nullproof emulate b --frozen");
    let erase = "nullproof erase --report-dir out --yes --method";
    scratch.run(&format!("{erase} security a b --dry-run")).exits(3);
    assert!(!scratch.path("state").exists() && !scratch.path("out").exists());
    scratch.run(&format!("{erase} security a b")).exits(3);
    kill_an_erase(&scratch, "c --report-dir out");

    let page = cover(&scratch);
    for text in ["2 OF 3 DID NOT PASS", "1 refused, 1 unfinished", &frozen, &killed, "frozen"] {
        assert!(page.contains(text), "no {text} in {page}");
    }
    let check = "nullproof check --signers state/allowed_signers";
    scratch.run(&format!("{check} batch.pdf")).exits(4).says("ok      page").says(&frozen);
    scratch.run(&format!("{check} out")).exits(4).says(&frozen).says(&killed);
    scratch.ok("nullproof render batch.pdf --output again.html && grep -q '2 OF 3' again.html");
    assert_eq!(history(&scratch, ""), json!(["refused", "passed", "unfinished"]));
    assert_eq!(
        history(&scratch, &format!("--serial {}", killed.to_lowercase())),
        json!(["unfinished"])
    );
    scratch.ok("nullproof history | grep -E 'unfinished.*/c$'");
    scratch.ok("nullproof history --csv | grep 'frozen.*,refused$'");

    scratch.ok(&format!("{erase} overwrite c"));
    assert!(cover(&scratch).contains("1 OF 3 DID NOT PASS"));
    scratch.ok("nullproof render out/*.json --output some.pdf").says(&frozen);
    // A refusal is no erase, so it does not stand in the way of --once.
    scratch.ok(&format!("{erase} overwrite b --once"));
    scratch.run(&format!("{erase} security b")).exits(3);
    assert!(cover(&scratch).contains("ALL 3 PASSED"));
    assert_eq!(history(&scratch, &format!("--serial {killed}")), json!(["inconclusive", "passed"]));
    scratch.ok(&format!("{check} batch.pdf"));
}

#[test]
fn a_disk_that_drops_out_at_any_step_is_on_record() {
    needs!("flock", "pdftotext");
    let scratch = Scratch::new();
    let [a, held, unconfirmed, locked] = ["a", "b", "c", "d"].map(|name| disk(&scratch, name));
    scratch.write("wrong", "guess");
    scratch.write("right", "secret");
    scratch.ok("nullproof emulate d && nullproof ata d set-password --password-file right");
    let confirm = format!("--confirm {a} --confirm {held} --confirm {locked}");
    let erase = format!("nullproof erase a b c d missing {confirm} --password-file wrong");
    scratch.run(&format!("flock b {erase} --report-dir out --customer Alpha")).exits(3);
    for serial in [held, unconfirmed, locked] {
        assert_eq!(
            history(&scratch, &format!("--serial {serial} --customer alpha")),
            json!(["refused"])
        );
    }
    assert!(cover(&scratch).contains("4 OF 5 DID NOT PASS"));

    scratch.run("rm -r out; nullproof verify a missing --report-dir out").exits(3);
    assert!(cover(&scratch).contains("1 OF 2 DID NOT PASS"));
}

#[test]
fn a_server_and_its_client_keep_refusals_too() {
    needs!("curl", "pdftotext");
    let scratch = Scratch::new();
    let [_, frozen] = ["a", "b"].map(|name| disk(&scratch, name));
    scratch.ok("nullproof emulate b --frozen");
    let _server = scratch.serve("a=a b=b");
    let order = json!({"confirm": frozen, "method": "security"}).to_string();
    assert_eq!(scratch.http("POST", "/v1/disks/b/erase", &order).0, 409);
    assert_eq!(history(&scratch, ""), json!(["refused"]));
    let erase = "nullproof erase --control ctl.sock a b --yes --method security --report-dir out";
    scratch.run(&format!("{erase} --state-dir own")).exits(3);
    assert_eq!(history(&scratch, ""), json!(["refused", "refused", "passed"]));
    assert!(!scratch.path("own").exists());
    assert!(cover(&scratch).contains("1 OF 2 DID NOT PASS"));
}

#[test]
fn a_certificate_of_several_customers_comes_with_a_warning() {
    let scratch = Scratch::new();
    scratch.sparse_image("a", MIB);
    let render = |customer| {
        scratch.ok(&format!("nullproof verify a --report-dir out --customer '{customer}'"));
        scratch.ok("nullproof render out --output all.html").stderr
    };
    assert!(!render("Alpha Ltd").contains("warning") && !render("ALPHA  LTD").contains("warning"));
    assert!(render("Beta").contains("several customers"));
}
