//! What needs a machine of its own: finding disks, hot-plugging, and suspending.

use crate::guest::machine::{Guest, VHOST, can_boot};
use crate::host::bench::tmux::Terminal;
use crate::support::{MARKER, MIB, Scratch, wait_for};

/// A serial terminal, suspend to RAM, and a controller for disks that share a serial.
const MACHINE: &str = "-serial unix:tty.sock,server,nowait -global ICH9-LPC.disable_s3=0 \
    -device virtio-scsi-pci,id=c \
    -drive if=none,id=a,format=raw,file=twin1 -device scsi-hd,bus=c.0,drive=a,scsi-id=5,serial=TWIN \
    -drive if=none,id=b,format=raw,file=twin2 -device scsi-hd,bus=c.0,drive=b,scsi-id=6,serial=TWIN \
    -drive if=none,id=d,format=raw,file=single -device scsi-hd,bus=c.0,drive=d,scsi-id=7,serial=0042";

#[test]
fn a_machines_own_disks_are_found_by_serial_followed_and_thawed() {
    needs!("tmux", "socat");
    if !can_boot() {
        return;
    }
    let scratch = Scratch::new();
    ["frozen", "twin1", "twin2", "single"].into_iter().for_each(|it| scratch.marked_image(it, MIB));
    scratch.ok("nullproof emulate frozen --hpa 256");
    let _server = scratch.serve("frozen --vhost-scsi scsi.sock --no-quarantine");
    let mut guest = Guest::boot(&scratch, &format!("{VHOST} {MACHINE}"));
    guest.find_served(&["frozen"]);
    for (name, id) in [("twin1", 5), ("twin2", 6), ("single", 7)] {
        guest.find_disk(name, &format!("virtio*/host*/target*/*:0:{id}:0"));
    }
    a_manifest_finds_disks_by_serial(&scratch, &mut guest);
    the_view_follows_hot_plugging_and_thaws(&scratch, &mut guest);
    the_view_draws_on_the_linux_console(&mut guest);
}

fn the_view_draws_on_the_linux_console(guest: &mut Guest) {
    guest.ok("TERM=linux setsid -c nullproof tui <>/dev/tty1 >&0 2>&0 & echo $! >pid");
    let screen = guest
        .ok("until grep -q 'in use' /dev/vcs1; do sleep 0.2; done; fold -w 80 /dev/vcs1")
        .stdout;
    let lines: Vec<_> = screen.lines().collect();
    assert!(lines[0].contains("4 disks") && lines[1].contains("SERIAL"), "{screen}");
    assert!(lines[lines.len() - 1].contains("q quit"), "{screen}");
    guest.ok("kill $(cat pid)");
}

fn a_manifest_finds_disks_by_serial(scratch: &Scratch, guest: &mut Guest) {
    let mut erase = |rows: &str| {
        guest.run(&format!(
            "printf 'serial\\n{rows}' >m.csv; nullproof erase --manifest m.csv --yes"
        ))
    };
    erase("0042\\ntwin").exits(3).says("line 3 (twin) matches both");
    erase("42").exits(3).says("other leading zeros");
    erase("0042").exits(0);
    assert!(scratch.is_all_zeros("single") && scratch.read("twin1").starts_with(MARKER));

    guest.ok("nullproof erase twin1 twin2 --yes");
    assert!(scratch.is_all_zeros("twin1") && scratch.is_all_zeros("twin2"));
}

fn the_view_follows_hot_plugging_and_thaws(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("hdparm --security-freeze frozen && mke2fs -q twin2 && mount -t ext4 twin2 /mnt");
    let terminal = Terminal::on_serial_port(scratch);
    guest.ok("setsid -c nullproof tui --method security <>/dev/ttyS2 >&0 2>&0 &");
    terminal.shows(&["4 disks"]).shows(&["TWIN", "in use"]).shows(&["128.0 KiB", "frozen"]);

    guest.ok("echo 1 > /sys/block/$(basename $(readlink single))/device/delete");
    terminal.shows(&["3 disks"]).wait_until("its going", |screen| !screen.contains(" 0042 "));
    guest.ok("for host in /sys/class/scsi_host/*; do echo '0 7 0' > $host/scan; done");
    terminal.shows(&["4 disks"]).shows(&["0042"]);

    // The model's power is ours to cut, since a guest's sleep does not reach the server.
    scratch.http("POST", "/v1/disks/frozen/power-cycle", "");
    terminal.press("z").shows(&["Suspend the whole machine"]).press("y");
    terminal.shows(&["The machine has slept"]).shows(&["128.0 KiB", "security"]);
    guest.ok("dmesg").says("Waking up from system sleep state S3");
    terminal.go_to("128.0 KiB").press("Space").shows(&["[x]", "128.0 KiB"]);
    terminal.erase("erase 1 disk").shows(&["PASSED"]).press("q");
    wait_for("the end", || guest.run("pidof nullproof").code == Some(1));
    assert!(scratch.is_all_zeros("frozen"));
}
