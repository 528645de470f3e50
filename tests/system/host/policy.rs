//! What a plan says before the erase: the category that it would earn, and a clock that is wrong.

use serde_json::Value;

use super::bench::tmux::Terminal;
use crate::support::{MARKER, MIB, Scratch};

#[test]
fn the_plan_names_the_category_that_the_run_earns_and_require_holds_it_to_that() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 2 * MIB);
    scratch.ok("nullproof emulate d.img --dco 100");
    let erase = |arguments: &str| scratch.run(&format!("nullproof erase d.img {arguments}"));
    erase("--yes --require purge").exits(3).says("only clear").says("sanitize-block");
    assert_eq!(erase("--keep-dco --dry-run --json").exits(0).json()["category"], Value::Null);
    erase("--yes --keep-dco --require clear").exits(3).says("without --keep-dco");
    assert!(scratch.read("d.img").chunks(512).all(|sector| sector.starts_with(MARKER)));
    for how in ["--method overwrite", "--method sanitize-block", "--passes dod-3"] {
        let plan = erase(&format!("{how} --dry-run --json")).exits(0).json();
        let report = erase(&format!("{how} --require clear --yes --json")).exits(0).json();
        assert_eq!([&plan["category"], &report["erase"]["category"]], ["clear"; 2]);
    }
    let _server = scratch.serve("vm=d.img");
    scratch.run("nullproof erase --control ctl.sock vm --yes --require purge").exits(3);
}

#[test]
fn the_menu_of_the_view_offers_what_the_disk_can_do() {
    needs!("root", "tmux");
    let scratch = Scratch::new();
    ["plain", "frozen"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch.ok("nullproof emulate frozen --frozen");
    let device = scratch.attach("plain", "");
    let terminal = Terminal::open(&scratch, &format!("nullproof tui {device} frozen"));
    terminal.shows(&["Ready for overwrite"]).press("m").shows(&["> auto", "Clear"]);
    let screen = terminal.screen();
    let offered = screen.lines().filter(|line| line.contains(" Clear "));
    let names = offered.filter_map(|line| line.trim_start_matches([' ', '>']).split(' ').next());
    assert_eq!(Vec::from_iter(names), ["auto", "overwrite"], "{screen}");
    terminal.press("Enter Down").shows(&["security is frozen"]).press("m");
    terminal.shows(&["security ", "Clear", "Not now"]).shows(&["sanitize-block", "Clear"]);
    assert!(!terminal.screen().contains("nvme-format"));
}

#[test]
fn a_clock_from_before_the_build_is_a_warning_and_a_limit() {
    needs!("faketime");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let run = |clock: &str, command: &str| {
        scratch.ok(&format!("{clock} nullproof {command} d.img --json"))
    };
    let count = |ran: crate::support::Ran| ran.stdout.matches("clock-before-build").count();
    let dead = "faketime --exclude-monotonic '2009-01-02 UTC'";
    let plan = run(dead, "erase --dry-run").json();
    assert!(plan["warnings"].to_string().contains("clock says 2009-01-02"), "{plan}");
    let erased = run(dead, "erase --yes --report r.json");
    assert!(erased.stderr.contains("before this program was built"), "{erased:?}");
    assert_eq!([count(erased), count(run(dead, "verify"))], [1, 1]);
    assert_eq!([count(run("", "erase --yes")), count(run("", "verify"))], [0, 0]);
    scratch.ok("nullproof check r.json --signers state/allowed_signers");
}
