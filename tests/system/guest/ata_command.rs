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
