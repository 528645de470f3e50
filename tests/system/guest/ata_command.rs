//! `nullproof ata` through the kernel's SG_IO, checked and undone by hdparm.

use super::machine::{Guest, VHOST, can_boot};
use super::serve_drives;
use crate::support::Scratch;

#[test]
fn ata_and_hdparm_understand_each_others_changes() {
    if !can_boot() {
        return;
    }
    let scratch = Scratch::new();
    let _server = serve_drives(&scratch, &[("disk", ""), ("amac", "--amac 192")], "");
    let mut guest = Guest::boot(&scratch, VHOST);
    guest.find_served(&["disk", "amac"]);
    let words = guest.ok("nullproof ata disk identify").stdout;
    guest.ok("hdparm --Istdout disk").says(&words);

    guest.ok("echo secret >pw");
    let set_password = "nullproof ata disk set-password --password-file pw";
    guest.run(&format!("{set_password} </dev/null")).exits(3).says("--confirm");
    guest.ok("hdparm -I disk").says("not\tenabled");
    guest.ok(&format!("{set_password} --yes && hdparm --security-disable secret disk"));
    guest.ok("hdparm --security-set-pass secret disk");
    guest.ok("nullproof ata disk disable-password --password-file pw");
    guest.ok("hdparm -I disk").says("not\tenabled");

    guest.ok("nullproof ata disk dco-set 8000 --yes && nullproof ata disk set-max 7000 --yes");
    guest.ok("hdparm -N disk").says("7000/8000");
    guest.ok("nullproof ata disk set-max 8000 --yes && nullproof ata disk dco-restore");
    guest.ok("hdparm -N disk").says("8192/8192");
    guest.ok("hdparm -N amac").says("8000/8192");
    guest.ok("nullproof ata amac set-max 5000 --persistent --yes");
    guest.ok("hdparm -N amac").says("5000/8192");
    guest.run("nullproof ata disk power-cycle").exits(3).says("emulated");
}

#[test]
fn ata_reaches_the_drive_that_a_server_shows_for_a_block_device() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.marked_image("image", 1 << 20);
    scratch.write("pw", "secret");
    let device = scratch.attach("image", "");
    let _server = scratch.serve(&format!("d={device}"));
    let ata =
        |operation: &str| scratch.run(&format!("nullproof ata --control ctl.sock d {operation}"));
    ata("native-max").exits(0).says("2048");
    ata("unlock --password-file pw").exits(3).says("has no password");
    ata("set-password --password-file pw").exits(3).says("does not speak ATA");
    ata("freeze").exits(0);
    ata("power-cycle").exits(0);
}
