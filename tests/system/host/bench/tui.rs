//! The full-screen view on images, worked through tmux.

use super::events::{HELD_DISK, HOLD_WRITES};
use super::six_disks::{self, NAMES, PAPERWORK, reports};
use super::tmux::{Terminal, exit_code};
use crate::support::{MARKER, MIB, Scratch, wait_for};

#[test]
fn six_mixed_disks_go_from_a_spreadsheet_to_certificates() {
    needs!("tmux", "qemu-img");
    let scratch = six_disks::prepare(";", ";");
    let terminal = Terminal::open(&scratch, &format!("nullproof tui {NAMES} {PAPERWORK}"));
    terminal.shows(&["6 selected"]).shows(&["hidden", "001", "384.0 KiB"]);
    terminal.shows(&["frozen", "003", "  frozen"]).shows(&["locked", "needs password"]);
    terminal.press("z").shows(&["No real drive is frozen"]);
    terminal.press("Down Down Down").shows(&["security is frozen"]);
    terminal.press("m Down Down Down").shows(&["> overwrite"]).press("Enter");
    terminal.shows(&["frozen", "003", "overwrite"]);

    terminal.press("S").shows(&["User password of locked"]).press("guess").shows(&["*****_"]);
    terminal.press("Enter").shows(&["these 6 disks"]).press("yes Enter").shows(&["not the phrase"]);
    assert!(scratch.read("plain").starts_with(MARKER));
    terminal.press("'erase 6 disks' Enter").shows(&["4 passed, 1 failed, 1 refused"]);
    terminal.shows(&["liar", "FAILED", "#X"]);

    // The rejected password is not tried again.
    terminal.press("Home").shows(&["Press p"]);
    terminal.press("Space S").shows(&["User password of locked"]).press("C-c");
    terminal.press("r").shows(&["locked", "needs password"]);
    terminal.press("S").shows(&["User password of locked"]).press("secret Enter");
    terminal
        .shows(&["erase 1 disk"])
        .press("'erase 1 disk' Enter")
        .wait_until("the totals", |screen| {
            screen.lines().next().unwrap().ends_with("6 disks, 5 passed, 1 failed")
        });
    terminal.press("q").shows(&["liar", "failed"]);
    assert_eq!(exit_code(&scratch), 1);
    six_disks::check_certificates(&scratch);
}

#[test]
fn disks_start_and_end_on_their_own_and_a_lost_terminal_stops_none() {
    needs!("tmux", "nbdkit");
    let scratch = Scratch::new();
    ["d.img", "a", "b"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    let _server = scratch.serve_by_script(":", HOLD_WRITES);
    let terminal =
        Terminal::open(&scratch, &format!("nullproof tui '{HELD_DISK}' a b --report-dir out"));
    terminal.wait_until("three disks", |screen| screen.matches("[ ]").count() == 3);
    terminal.press("Space").erase("erase 1 disk").shows(&["writing"]);
    wait_for("the erase", || scratch.path("held").exists());

    // As a barcode scanner types them.
    terminal.press("a Home t 0071 Enter 0072 Enter").shows(&[" b ", "0072"]);
    terminal.erase("erase 2 disks").shows(&["1 running, 2 passed"]);
    scratch.ok("nullproof verify a");
    // A disk that takes another's name inherits neither its verdict nor its tag.
    scratch.marked_image("next", MIB);
    scratch.ok("mv next a");
    terminal.shows(&["[ ] a ", " - "]).wait_until("no tag", |screen| !screen.contains(" 0071 "));

    terminal.tmux("kill-server");
    scratch.write("go", "");
    assert_eq!(exit_code(&scratch), 0);
    assert!(scratch.is_all_zeros("d.img") && scratch.read("a").starts_with(MARKER));
    let reports = reports(&scratch, "out");
    assert_eq!(reports.len(), 3);
    assert_eq!(
        ["a", "b"].map(|it| reports[it]["certificate"]["asset_tag"].clone()),
        ["0071", "0072"]
    );
}

#[test]
fn forty_eight_disks_are_all_seen_before_they_are_confirmed_without_colour() {
    needs!("tmux");
    let scratch = Scratch::new();
    scratch.ok("for n in $(seq -w 48); do echo data > d$n; truncate -s 8k d$n; done");
    scratch.ok("printf '%s\\n' target d?? > disks.csv");
    let terminal =
        Terminal::open(&scratch, "NO_COLOR=1 TERM=linux nullproof tui --manifest disks.csv");
    terminal.shows(&["48 selected"]).press("End").shows(&[">[x] d48"]).shows(&["DISK", "STATE"]);
    terminal
        .press("S")
        .shows(&["more below"])
        .press("'erase 48 disks' Enter")
        .shows(&["lines 22 to"]);
    assert!(scratch.read("d01").starts_with(b"data"));
    terminal.press("End").shows(&["d48"]).shows(&["for good", ": _"]);
    terminal.press("'erase 48 disks' Enter");
    terminal.shows(&["48 passed"]).shows(&[">", "d48", "PASSED", "####]"]);
    let styled = terminal.tmux("capture-pane -pe");
    assert!(styled.is_ascii() && !styled.contains("[32m") && !styled.contains("38;5"), "{styled}");
    terminal.press("q");
    assert_eq!(exit_code(&scratch), 0);
}

#[test]
fn an_erase_is_stopped_only_on_a_yes() {
    needs!("tmux");
    let scratch = Scratch::new();
    scratch.marked_image("d", 64 * MIB);
    scratch.run("nullproof tui d").exits(2).says("needs a terminal");
    let terminal = Terminal::open(&scratch, "nullproof tui d --rate 1k");
    terminal.shows(&["[ ] d"]).press("Space").erase("erase 1 disk").shows(&["writing", "%"]);
    terminal.press("q").shows(&["Stop the running erases"]).press("Enter").shows(&["S start"]);
    terminal.shows(&["1 running"]).press("x y").shows(&["INCONCLUSIVE"]).press("q");
    assert_eq!(exit_code(&scratch), 4);
}

#[test]
fn a_confirmed_disk_is_erased_or_listed_as_refused() {
    needs!("tmux");
    let scratch = Scratch::new();
    ["a", "locked", "swapped", "next"].into_iter().for_each(|it| scratch.marked_image(it, MIB));
    scratch.ok("echo secret > password && nullproof emulate locked \
        && nullproof ata locked set-password --password-file password");
    let folder = "long".repeat(25);
    let terminal =
        Terminal::open(&scratch, &format!("nullproof tui a locked swapped --report-dir {folder}"));
    terminal.wait_until("three disks", |screen| screen.matches("[ ]").count() == 3);
    // Each disk is still being asked when the start is wanted.
    terminal.press("a r S").shows(&["User password of locked"]).press("secret Enter");
    terminal.shows(&["erase 3 disks"]);
    scratch.ok("mv next swapped");
    terminal.wait_until("the new disk", |screen| screen.contains("swapped was unplugged"));
    terminal.press("'erase 3 disks' Enter").shows(&["2 passed, 1 refused"]);
    terminal.press("End").shows(&["Report: ~", ".json"]);
    terminal.press("q").shows(&["swapped", "refused"]);
    assert_eq!(exit_code(&scratch), 3);
    assert!(scratch.is_all_zeros("locked") && scratch.read("swapped").starts_with(MARKER));
}

#[test]
fn the_view_tells_of_an_erase_that_was_killed_or_refused_and_records_its_own_refusals() {
    needs!("tmux");
    let scratch = Scratch::new();
    ["killed", "frozen"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch.ok("nullproof emulate frozen --frozen && touch log");
    let mut erase = scratch.spawn("nullproof erase killed --yes --rate 10K 2>log");
    wait_for("the erase", || scratch.holds("log", ": writing zeros"));
    erase.signal(rustix::process::Signal::KILL);
    erase.wait();

    let terminal = Terminal::open(&scratch, "nullproof tui killed frozen --method security");
    terminal.shows(&["killed", "unfinished"]).shows(&["is unfinished, so data may remain"]);
    terminal
        .shows(&["[ ] frozen", "  frozen"])
        .press("Home Space End Space")
        .shows(&["2 selected"]);
    terminal.erase("erase 1 disk").shows(&["1 passed"]);
    scratch.ok("nullproof history | grep 'refused.*/frozen$'");
    scratch.ok("nullproof emulate frozen");
    terminal.press("r").shows(&["frozen", "was refused"]);
}
