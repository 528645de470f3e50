//! PSID reverts, from the command line and from the full-screen view.

use super::Rig;
use super::opal::PSID;
use crate::host::bench::tmux::Terminal;

pub fn a_locked_drive_is_reverted_as_a_whole(rig: &mut Rig) {
    let tries = |rig: &Rig| ["OPAL-A", "OPAL-B", "LOCKED"].map(|it| rig.shelf.unit(it).opal.tries);
    rig.guest.ok(&format!("echo {}-{} >psid", &PSID[..16], &PSID[16..]));
    rig.guest.ok("printf 'target,psid_file\\nOPAL-A,psid\\nOPAL-B,psid' >both.csv");
    let mut erase = |arguments: &str| rig.guest.run(&format!("nullproof erase {arguments}"));
    erase("OPAL-A --psid-file psid --yes").exits(3).says("revert would also erase");
    erase("OPAL-A OPAL-B LOCKED --psid-file psid --yes").exits(2).says("belongs to one drive");
    erase("--manifest both.csv --dry-run").exits(0).says("Try the PSID once");
    assert!(tries(rig) == [0; 3] && rig.is_untouched("OPAL-A"));

    let erased = rig.guest.ok("nullproof -v erase --manifest both.csv --yes --events");
    assert!(erased.stdout.contains("\"revert\"") && erased.stdout.contains("psid-revert"));
    assert_eq!(tries(rig).iter().sum::<u32>(), 1);
    assert!(rig.is_blank("OPAL-A") && rig.is_blank("OPAL-B"));
    for form in [&PSID[16..], &hex::encode(&PSID[16..])] {
        assert!(!erased.stdout.contains(form) && !erased.stderr.contains(form));
        rig.guest.run(&format!("grep -r {form} state")).exits(1);
    }
}

pub fn the_view_takes_a_psid_from_a_scanner(rig: &mut Rig) {
    let terminal = Terminal::on_serial_port(rig.scratch);
    rig.guest.ok("setsid -c nullproof tui SCANNED <>/dev/ttyS2 >&0 2>&0 &");
    terminal.shows(&["SCANNED", "locked"]).shows(&["Press P"]);
    terminal.press("P S1234 Enter").shows(&["this has 5"]);
    terminal
        .press(&format!("{} Enter", PSID.replace('0', "O")))
        .shows(&["Ready for a PSID revert"]);
    terminal.press("Space").erase("erase 1 disk").shows(&["rejected the PSID"]);

    // The one that was rejected is forgotten.
    terminal
        .press("r")
        .shows(&["the drive is locked"])
        .press(&format!("P {PSID}"))
        .shows(&["****_"]);
    assert!(!terminal.screen().contains(&PSID[..8]));
    terminal.press("Enter").shows(&["Ready for a PSID revert"]);
    terminal.press("Space").erase("erase 1 disk").shows(&["1 passed"]).press("q");
    rig.guest.ok("while pidof nullproof; do sleep 0.1; done");
    assert_eq!(rig.shelf.unit("SCANNED").opal.tries, 2);
    assert!(rig.is_blank("SCANNED"));
}
