//! Unmodified disk tools in the guest, on disks from `serve --vhost-scsi`.

use serde_json::Value;

use super::machine::{Guest, VHOST, can_boot};
use super::serve_drives;
use crate::support::{MIB, Scratch, wait_for};

const DRIVES: [(&str, &str); 6] = [
    ("hpa", "--hpa 1000"),
    ("dco", "--hpa 1000 --dco 500"),
    ("files", ""),
    ("4kn", "--sector-size 4096"),
    ("liar", "--fault skip=100+1"),
    ("sanitized", ""),
];

#[test]
fn stock_tools_use_and_erase_served_disks() {
    if !can_boot() {
        return;
    }
    let scratch = Scratch::new();
    scratch.marked_image("files", 16 * MIB);
    let mut server = serve_drives(&scratch, &DRIVES, "");
    let mut guest = Guest::boot(&scratch, &format!("-smp 2 {VHOST}"));
    guest.find_served(&DRIVES.map(|(name, _)| name));

    tools_identify_the_drive(&scratch, &mut guest);
    a_file_system_works(&mut guest);
    unmapped_sectors_read_as_zeros(&scratch, &mut guest);
    bad_commands_get_sense_data(&mut guest);
    hdparm_erases_the_drive_and_its_hpa(&scratch, &mut guest);
    a_drive_that_lied_stays_shut(&scratch, &mut guest);
    hdparm_sanitizes(&scratch, &mut guest);
    a_frozen_drive_refuses(&scratch, &mut guest);

    // Reloading the driver stops and restarts every queue, as a reboot does.
    guest.ok("rmmod virtio_scsi && insmod /modules/virtio_scsi.ko* && rm hpa");
    guest.find_served(&["hpa"]);
    guest.ok("head -c 10 hpa").says("new tenant");

    // The server outlives one machine and takes the next, and does not wait for that to leave.
    drop(guest);
    let mut guest = Guest::boot(&scratch, VHOST);
    guest.find_served(&["hpa", "dco", "files"]);
    guest.ok("mount $(realpath files)1 /mnt && cmp /mnt/kept /bin/busybox");
    server.signal(rustix::process::Signal::TERM);
    assert_eq!(server.wait(), Some(0));
    assert!(!scratch.path("scsi.sock").exists());
}

/// The host's report on the erase of `name`, once there is one.
fn report_on(scratch: &Scratch, name: &str) -> Value {
    let mut found = None;
    wait_for("the host's report", || {
        let files = scratch.path("state/reports").read_dir().into_iter().flatten();
        found = files
            .filter_map(|file| serde_json::from_slice(&std::fs::read(file.ok()?.path()).ok()?).ok())
            .find(|report: &Value| {
                report["disk"]["location"].as_str().is_some_and(|path| path.ends_with(name))
            });
        found.is_some()
    });
    found.unwrap()
}

fn tools_identify_the_drive(scratch: &Scratch, guest: &mut Guest) {
    let disk = scratch.ok("nullproof inspect --control ctl.sock dco --json").json();
    let serial = disk["serial"].as_str().unwrap();
    guest.ok("hdparm -I dco").says(serial).says("Checksum: correct");
    guest.ok("hdparm -N dco").says("6692/7692, HPA is enabled");
    guest.ok("hdparm --dco-identify dco").says("Real max sectors: 8192");
    guest.ok("smartctl -d sat -i dco").says(serial);
    guest.ok("smartctl -i $(realpath dco)").says("Device Model:");
    for length in [12, 16] {
        let line = format!("sg_sat_identify --len={length} --raw dco >id");
        guest.ok(&format!("{line} && nullproof inspect --identify id")).says(serial);
    }
    guest.ok("blockdev --getsz dco").says("6692");
    guest.ok("blockdev --getss 4kn").says("4096");
}

fn a_file_system_works(guest: &mut Guest) {
    guest.ok("echo 2048 | sfdisk files");
    guest.ok("part=$(realpath files)1; mke2fs $part && mount $part /mnt");
    guest.ok("cp /bin/busybox /mnt/kept && umount /mnt");
}

fn unmapped_sectors_read_as_zeros(scratch: &Scratch, guest: &mut Guest) {
    let mut expected = scratch.read("4kn");
    guest.ok("sg_unmap --force --lba=1,5 --num=2,1 4kn");
    guest.ok("sg_write_same --16 --unmap --lba=8 --num=2 4kn");
    guest.ok("yes | head -c 4096 >block && sg_write_same --10 --in=block --lba=20 --num=300 4kn");
    guest.ok("blkdiscard -o 2097152 -l 8192 4kn");
    for sector in [1, 2, 5, 8, 9, 512, 513] {
        expected[sector * 4096..][..4096].fill(0);
    }
    expected[20 * 4096..320 * 4096].copy_from_slice(&b"y\n".repeat(300 * 2048));
    assert!(scratch.read("4kn") == expected);
}

fn bad_commands_get_sense_data(guest: &mut Guest) {
    for (arguments, sense) in [
        ("dco 04 00 00 00 00 00", "Invalid command operation code"),
        ("-r 512 dco 88 00 ff ff ff ff ff ff ff ff 00 00 00 01 00 00", "out of range"),
        ("-r 512 dco 28 00 00 00 1a 24 00 00 01 00", "out of range"),
        ("-s 512 -i /dev/zero dco 2a 00 00 00 00 00 00 00 02 00", "Invalid field in cdb"),
        // SECURITY SET PASSWORD without its password.
        ("dco 85 06 20 00 00 00 00 00 00 00 00 00 00 40 f1 00", "Invalid field in cdb"),
    ] {
        guest.run(&format!("sg_raw {arguments}")).says(sense);
    }
    guest.ok("head -c 19 dco").says("CONFIDENTIAL-MARKER");
}

fn hdparm_erases_the_drive_and_its_hpa(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("hdparm --security-set-pass secret hpa");
    guest.run("hdparm --security-erase wrong hpa").exits(libc::EIO);
    guest.ok("head -c 19 hpa").says("CONFIDENTIAL-MARKER");
    guest.ok("hdparm --security-erase secret hpa");
    guest.ok("head -c $((7192 * 512)) /dev/zero | cmp - hpa");
    assert!(scratch.is_all_zeros("hpa"));
    let report = report_on(scratch, "hpa");
    assert_eq!(report["verdict"], "passed");
    assert_eq!(report["verification"]["sectors_read"], super::SECTORS);
    guest.ok("hdparm -I hpa").says("not\tenabled");
    guest.ok("echo new tenant | dd of=hpa conv=fsync");
    assert!(scratch.read("hpa").starts_with(b"new tenant"));
}

fn a_drive_that_lied_stays_shut(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("hdparm --security-set-pass secret liar && hdparm --security-erase secret liar");
    assert_eq!(report_on(scratch, "liar")["verdict"], "failed");
    guest.run("dd if=liar of=/dev/null skip=100 count=1 iflag=direct").exits(1);
    guest.run("hdparm --read-sector 100 liar").says("FAILED");
    scratch.ok("nullproof release --control ctl.sock liar");
}

fn hdparm_sanitizes(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("hdparm --yes-i-know-what-i-am-doing --sanitize-block-erase sanitized");
    assert_eq!(report_on(scratch, "sanitized")["verdict"], "passed");
    guest.ok("until hdparm --sanitize-status sanitized | grep 'Without Error'; do sleep 0.1; done");
    guest.ok("dd if=sanitized of=/dev/null count=1 iflag=direct");
}

fn a_frozen_drive_refuses(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("hdparm --security-freeze dco");
    guest.run("hdparm --security-set-pass secret dco").exits(libc::EIO);
    let disk = scratch.ok("nullproof inspect --control ctl.sock dco --json").json();
    assert_eq!(disk["security"]["frozen"], true);
}
