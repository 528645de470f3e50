//! `erase --once` and `--require-serials`, by each way in.

use crate::host::bench::tmux::Terminal;
use crate::support::{MARKER, MIB, Scratch};

const ONCE: &str = "nullproof erase --once --yes";

/// `a` was erased, and holds new data. `b` was never erased.
fn erased_and_used_again() -> Scratch {
    let scratch = Scratch::new();
    ["a", "b"].into_iter().for_each(|name| scratch.marked_image(name, MIB + 100));
    scratch.run("nullproof verify b").exits(1);
    scratch.ok(&format!("{ONCE} a"));
    scratch.patch("a", 0, MARKER);
    scratch
}

#[test]
fn a_disk_that_passed_is_passed_over_under_any_name() {
    let scratch = erased_and_used_again();
    scratch.ok(&format!("mv a moved && {ONCE} moved b")).says("passed over");
    assert!(scratch.read("moved").starts_with(MARKER) && scratch.is_all_zeros("b"));
    let event = scratch.ok(&format!("rm state/reports/*; {ONCE} moved --events")).json();
    assert_eq!([&event["event"], &event["obstacle"]], ["refused", "erased-before"]);
    scratch.run(&format!("truncate -s 2M moved; {ONCE} moved")).exits(3).says("was smaller");
    assert!(scratch.read("moved").starts_with(MARKER));
}

#[test]
fn a_disk_that_did_not_pass_is_refused_even_after_its_release() {
    let scratch = erased_and_used_again();
    scratch.run("nullproof emulate a --fault noop-erase && nullproof erase a --yes").exits(1);
    for before in ["true", "nullproof release a"] {
        scratch.run(&format!("{before} && {ONCE} a")).exits(3).says("MAY STILL HOLD DATA");
    }
}

#[test]
fn nothing_is_erased_if_the_record_is_not_whole() {
    for harm in [
        "sed -i s/IMG-/IMH-/ history.jsonl",
        ": >history.jsonl",
        "rm history.jsonl history.head",
        "rm history.jsonl; mkdir history.jsonl",
        "rm -r history.* reports; ln -s unmounted history.jsonl",
        "rm -r journal; touch journal",
    ] {
        let scratch = erased_and_used_again();
        scratch.run(&format!("(cd state; {harm}); {ONCE} a b")).exits(3);
        assert!(["a", "b"].iter().all(|name| scratch.read(name).starts_with(MARKER)), "{harm}");
    }
}

#[test]
fn a_server_erases_once_by_its_own_record() {
    let scratch = erased_and_used_again();
    let _server = scratch.serve("a=a b=b");
    let line = format!("{ONCE} --control ctl.sock --state-dir elsewhere a b");
    scratch.ok(&line).says("passed over");
    assert!(scratch.read("a").starts_with(MARKER) && scratch.is_all_zeros("b"));
    scratch.patch("b", 0, MARKER);
    scratch.ok(&line);
    scratch.run(&format!("echo >state/history.jsonl; {line}")).exits(3).says("cannot be known");
    assert!(scratch.read("a").starts_with(MARKER) && scratch.read("b").starts_with(MARKER));
}

#[test]
fn the_view_erases_once() {
    needs!("tmux");
    let scratch = erased_and_used_again();
    let terminal = Terminal::open(&scratch, "nullproof tui a --once");
    terminal.shows(&["erased before"]).press("Space S").shows(&["refused: a is left as it is"]);
    assert!(scratch.read("a").starts_with(MARKER));
}

#[test]
fn a_part_of_an_erased_disk_is_not_erased_again() {
    needs!("root", "losetup");
    let scratch = erased_and_used_again();
    let part = scratch.attach("a", "--sizelimit 64K");
    scratch.run(&format!("{ONCE} {part}")).exits(3).says("which was erased before");
    assert!(scratch.read("a").starts_with(MARKER));
}

#[test]
fn an_address_is_no_serial() {
    needs!("nbdkit");
    let (scratch, uri) = (Scratch::new(), "nbd+unix:///?socket=s");
    scratch.marked_image("d.img", MIB);
    let _export = scratch.serve_by_script(":", ":");
    let disk = scratch.ok(&format!("nullproof inspect '{uri}' --json")).json();
    scratch.write("m.csv", format!("target,serial\n{uri},{}\n", disk["serial"]));
    let by_serial = "nullproof erase --require-serials --yes --manifest";
    scratch.run(&format!("{by_serial} m.csv")).exits(3).says("at that address");
    {
        let _server = scratch.serve(&format!("'vm={uri}'"));
        let disk = scratch.ok("nullproof inspect --control ctl.sock vm --json").json();
        scratch.write("served.csv", format!("target,serial\nvm,{}\n", disk["serial"]));
        let ran = scratch.run(&format!("{by_serial} served.csv --control ctl.sock"));
        ran.exits(3).says("at that address");
    }
    assert!(scratch.read("d.img").starts_with(MARKER));
    scratch.ok(&format!("{ONCE} '{uri}'"));
    scratch.run(&format!("{ONCE} '{uri}'")).exits(3).says("cannot be known");
}

#[test]
fn an_erased_part_counts_after_its_device_has_gone() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.marked_image("d", 3 * MIB);
    let parts = ["0", "1M"].map(|at| scratch.attach("d", &format!("--offset {at} --sizelimit 1M")));
    parts.iter().for_each(|part| drop(scratch.ok(&format!("nullproof erase {part} --once --yes"))));
    drop(parts);
    scratch.run("nullproof erase d --once --yes").exits(3).says("was erased before");
}

#[test]
fn an_erased_extent_counts_under_a_new_descriptor() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f vmdk -o subformat=monolithicFlat d.vmdk 1M");
    scratch.ok(&format!("{ONCE} d.vmdk --format vmdk && sed -i s/ide/lsilogic/ d.vmdk"));
    scratch.run(&format!("{ONCE} d.vmdk --format vmdk")).exits(3).says("was erased before");
}

#[test]
fn destroyed_keys_do_not_count_as_an_erase_of_the_whole_disk() {
    needs!("cryptsetup");
    let scratch = Scratch::new();
    scratch.sparse_image("d", 8 * MIB);
    scratch
        .ok("echo -n pw | cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 d -");
    scratch.ok(&format!("{ONCE} d --method luks-keys"));
    scratch.run(&format!("{ONCE} d")).exits(3).says("only its LUKS keys");
}

#[test]
fn a_signature_without_its_report_may_be_of_this_disk() {
    let scratch = Scratch::new();
    scratch.marked_image("d", MIB);
    scratch.ok("nullproof erase d --yes --state-dir other --report-dir kept; rm kept/*.json");
    scratch.run("nullproof erase d --once --earlier-reports kept --yes").exits(3);
}

#[test]
fn an_erased_descriptor_does_not_count_for_a_new_extent() {
    needs!("qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    scratch.marked_image("new", MIB);
    scratch.ok("qemu-img create -f vmdk -o subformat=monolithicFlat d.vmdk 1M");
    let once = format!("{ONCE} d.vmdk --format vmdk");
    scratch.ok(&format!("{once} && {once} && mv new d-flat.vmdk"));
    scratch.run(&once).exits(3).says("in another file");
}
