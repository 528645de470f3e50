//! `emulate` and `ata`, with hdparm as the judge of what the drive says about itself.

use serde_json::{Value, json};

use crate::support::{MIB, Ran, Scratch};

/// A marked image of 2,048 sectors, `d.img`, and the password files `pw` and `other`.
fn scratch() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch.write("pw", "hunter2\n");
    scratch.write("other", "swordfish\n");
    scratch
}

fn inspect(scratch: &Scratch, target: &str) -> Value {
    scratch.ok(&format!("nullproof inspect {target} --json")).json()
}

fn capacities(scratch: &Scratch, target: &str) -> Value {
    let disk = inspect(scratch, target);
    json!([disk["visible_sectors"], disk["native_sectors"], disk["factory_sectors"]])
}

/// What hdparm makes of the IDENTIFY data, with runs of white space squeezed.
fn hdparm(scratch: &Scratch, target: &str) -> Ran {
    let line = format!("nullproof ata {target} identify | hdparm --Istdin | tr -s ' \\t' ' '");
    scratch.ok(&line).says("Checksum: correct")
}

#[test]
fn hdparm_reads_each_profile_as_it_is_meant() {
    needs!("hdparm");
    let scratch = scratch();
    let serial = inspect(&scratch, "d.img")["serial"].as_str().unwrap().to_owned();
    for (profile, model, trait_of_its_own) in [
        ("generic", "nullproof generic", "OVERWRITE_EXT command"),
        ("travelstar-5k100", "HTS541020G9AT00", "14min for SECURITY ERASE UNIT"),
        ("ultrastar-hc310", "HGST HUS726T4TALE6L4", "Physical Sector size: 4096 bytes"),
        ("dk23ea", "HITACHI_DK23EA-75", "10min for SECURITY ERASE UNIT"),
        ("toshiba-2005", "TOSHIBA MK1031GAS", "Rotation Rate: 4200"),
    ] {
        scratch.ok(&format!("nullproof emulate d.img --profile {profile} --hpa 40 --dco 8"));
        let text = hdparm(&scratch, "d.img")
            .says(&format!("Model Number: {model}"))
            .says(&format!("Serial Number: {serial}"))
            .says("LBA user addressable sectors: 2000")
            .says("* Host Protected Area feature set")
            .says("* Device Configuration Overlay feature set")
            .says("Master password revision code = 65534\n supported\n not enabled\n not locked")
            .says(trait_of_its_own)
            .stdout;
        assert_eq!(text.contains("48-bit Address"), profile != "dk23ea", "{text}");
        assert_eq!(text.contains("not supported: enhanced erase"), profile != "generic", "{text}");
        assert!(!text.contains("unknown "), "hdparm does not know a feature bit in {text}");
    }
}

#[test]
fn hdparm_sees_4kn_sectors_large_drives_and_the_security_state() {
    needs!("hdparm");
    let scratch = scratch();
    scratch.sparse_image("big.img", 3 << 40);
    hdparm(&scratch, "big.img").says("LBA48 user addressable sectors: 6442450944");
    scratch.ok("nullproof emulate d.img --sector-size 4096 --frozen");
    hdparm(&scratch, "d.img")
        .says("Logical Sector size: 4096 bytes")
        .says("LBA48 user addressable sectors: 256")
        .says("not locked\n frozen");
    scratch.ok("nullproof ata big.img set-password --maximum --password-file pw");
    hdparm(&scratch, "big.img").says("\n enabled\n locked\n").says("Security level maximum");
}

#[test]
fn emulate_keeps_the_data_the_serial_and_a_password() {
    let scratch = scratch();
    let (data, serial) = (scratch.read("d.img"), inspect(&scratch, "d.img")["serial"].clone());
    scratch.ok("nullproof emulate d.img --hpa 40 --dco 8").says("2,000 sectors");
    assert_eq!(capacities(&scratch, "d.img"), json!([2000, 2040, 2048]));
    scratch.ok("nullproof ata d.img set-password --password-file pw");
    scratch.ok("nullproof emulate d.img --profile dk23ea").says("keeps its password");
    let disk = inspect(&scratch, "d.img");
    assert_eq!((&disk["serial"], &disk["security"]["locked"]), (&serial, &json!(true)));
    assert!(scratch.read("d.img") == data);
}

#[test]
fn emulate_turns_down_what_cannot_work_and_writes_nothing() {
    let scratch = scratch();
    scratch.write("empty.img", "");
    for (arguments, code, words) in [
        ("d.img --fault melt", 2, "is not a fault"),
        ("d.img --fault skip=5", 2, "LBA+COUNT"),
        ("d.img --sector-size 520", 2, "520 bytes"),
        ("d.img --amac 1 --hpa 1", 2, "AMAC"),
        ("d.img --hpa 2000 --dco 48", 3, "cannot hide"),
        ("d.img --fault unreadable=2048+1", 3, "reaches past"),
        ("empty.img", 3, "empty"),
        ("missing.img", 3, "missing.img"),
        (".", 3, "not a raw image"),
    ] {
        scratch.run(&format!("nullproof emulate {arguments}")).exits(code).says(words);
    }
    scratch.ok("! compgen -G '*.nullproof'");
}

#[test]
fn only_a_raw_image_keeps_a_drives_state() {
    needs!("root", "losetup", "qemu-img");
    let scratch = scratch();
    scratch.ok("qemu-img create -q -f qcow2 q.qcow2 1M");
    let device = scratch.attach("d.img", "");
    for (line, words) in [
        ("emulate q.qcow2 --format qcow2".into(), "not a raw image"),
        ("ata q.qcow2 --format qcow2 set-password --password-file pw".into(), "not a raw image"),
        (format!("emulate {device}"), "not a raw image"),
        (format!("ata {device} set-password --password-file pw --yes"), "does not speak ATA"),
        (format!("ata {device} identify"), "does not speak ATA"),
    ] {
        scratch.run(&format!("nullproof {line}")).exits(3).says(words);
    }
    scratch.ok("! compgen -G '*.nullproof'");
}

#[test]
fn a_damaged_state_file_stops_an_erase() {
    let scratch = scratch();
    scratch.ok("nullproof emulate d.img --hpa 8 && truncate -s 50 d.img.nullproof");
    let data = scratch.read("d.img");
    scratch.run("nullproof erase d.img --yes").exits(3).says("d.img.nullproof");
    assert!(scratch.read("d.img") == data);
}

#[test]
fn a_plain_image_gains_a_state_file_only_from_a_lasting_operation_that_works() {
    let scratch = scratch();
    scratch.ok("nullproof ata d.img freeze").says("loses power");
    scratch.ok("nullproof ata d.img set-max 100").says("loses power");
    scratch.run("nullproof ata d.img dco-restore").exits(3).says("no DCO");
    scratch.run("nullproof ata d.img set-max 2049 --persistent").exits(3).says("only 2,048");
    scratch.run("nullproof ata d.img set-password").exits(3).says("--password-file");
    scratch.run("nullproof ata d.img dco-set 9 --confirm WRONG").exits(3);
    assert!(!scratch.path("d.img.nullproof").exists());
    scratch.ok("nullproof ata d.img set-max 100 --persistent").says("Created");
    assert_eq!(capacities(&scratch, "d.img"), json!([100, 2048, 2048]));
}

#[test]
fn passwords_lock_unlock_and_come_off() {
    let scratch = scratch();
    let ata = |operation: &str| scratch.run(&format!("nullproof ata d.img {operation}"));
    ata("set-password --master --password-file other").exits(0);
    assert_eq!(inspect(&scratch, "d.img")["security"]["enabled"], false);
    ata("set-password --password-file pw").exits(0);
    ata("set-password --password-file other").exits(3).says("it is locked");
    ata("unlock --password-file other").exits(3).says("wrong");
    ata("unlock --password-file pw").exits(0);
    ata("disable-password --master --password-file other").exits(0);
    ata("disable-password --password-file pw").exits(3).says("no password");
    ata("set-password --maximum --password-file pw").exits(0);
    ata("unlock --master --password-file other").exits(3).says("Maximum");
    ata("disable-password --password-file pw").exits(0);
    assert_eq!(inspect(&scratch, "d.img")["security"]["enabled"], false);
}

#[test]
fn a_new_password_is_typed_twice_at_a_terminal() {
    needs!("script");
    let scratch = scratch();
    let typing = |keys: &str| {
        let program = "nullproof ata d.img set-password";
        scratch.run(&format!("printf '{keys}' >keys && script -qec '{program}' /dev/null <keys"))
    };
    typing("hunter2\\nhunter3\\n").exits(3).says("differ");
    typing("hunter2\\nhunter2\\n").exits(0);
    scratch.ok("nullproof ata d.img disable-password --password-file pw");
}

#[test]
fn hidden_areas_are_set_and_removed_by_counts_of_sectors() {
    for limit in ["--hpa 40", "--amac 40", "--hpa 40 --profile dk23ea"] {
        let scratch = scratch();
        let ata = |operation: &str| scratch.run(&format!("nullproof ata d.img {operation}"));
        scratch.ok(&format!("nullproof emulate d.img --dco 8 {limit}"));
        assert_eq!([ata("native-max").stdout, ata("dco-identify").stdout], ["2040\n", "2048\n"]);
        ata("dco-restore").exits(3).says("first remove its HPA");
        ata("set-max 2040").exits(if limit.contains("amac") { 3 } else { 0 });
        ata("set-max 2040 --persistent").exits(0);
        ata("dco-set 1000").exits(3).says("dco-restore");
        ata("dco-restore").exits(0);
        assert_eq!(capacities(&scratch, "d.img"), json!([2048, 2048, 2048]));
        ata("dco-set 1000").exits(0);
        assert_eq!(capacities(&scratch, "d.img"), json!([1000, 1000, 2048]));
    }
}

#[test]
fn a_served_drive_keeps_its_volatile_state_until_a_power_cycle() {
    let scratch = scratch();
    scratch.ok("nullproof emulate d.img");
    let _server = scratch.serve("vm=d.img");
    let served = "--control ctl.sock vm";
    let ata = |operation: &str| scratch.run(&format!("nullproof ata {served} {operation}"));
    let security = |flag: &str| inspect(&scratch, served)["security"][flag] == true;
    scratch.run("nullproof ata d.img freeze").exits(3);
    scratch.run("nullproof emulate d.img --hpa 8").exits(3);
    ata("set-password --password-file pw").exits(0);
    ata("set-max 100").exits(0);
    ata("sanitize-freeze").exits(0);
    ata("sanitize-status").says("is frozen");
    scratch.ok("nullproof ata vm freeze --control ctl.sock");
    ata("disable-password --password-file pw").exits(3).says("frozen");
    assert_eq!(capacities(&scratch, served), json!([100, 2048, 2048]));

    ata("power-cycle").exits(0);
    assert!(security("locked") && !security("frozen"));
    (0..5).for_each(|_| drop(ata("unlock --password-file other").exits(3).says("wrong")));
    ata("unlock --password-file pw").exits(3).says("five password attempts");
    ata("power-cycle").exits(0);
    ata("unlock --password-file pw").exits(0);
    assert_eq!(capacities(&scratch, served), json!([2048, 2048, 2048]));
    ata("dco-freeze").exits(0);
    ata("dco-identify").exits(3).says("frozen");
}

#[test]
fn a_served_plain_image_says_that_it_will_forget() {
    let scratch = scratch();
    let _server = scratch.serve("vm=d.img");
    scratch.ok("nullproof ata --control ctl.sock vm dco-set 100").says("until the server stops");
    assert!(!scratch.path("d.img.nullproof").exists());
}

#[test]
fn a_failed_sanitize_shows_and_can_be_cleared() {
    let scratch = scratch();
    scratch.ok("nullproof emulate d.img --fault reset-mid-erase");
    scratch.run("nullproof erase d.img --yes --method sanitize-block").exits(1);
    scratch.ok("nullproof ata d.img sanitize-status --clear-failure");
    scratch.ok("nullproof ata d.img sanitize-status").says("No SANITIZE");
    scratch.ok("nullproof emulate d.img && nullproof erase d.img --yes --method sanitize-block");
    scratch.ok("nullproof ata d.img sanitize-status").says("last SANITIZE succeeded");
    assert!(scratch.is_all_zeros("d.img"));
}

#[test]
fn every_erasing_command_leaves_a_sparse_image_sparse() {
    use std::os::unix::fs::MetadataExt;
    let scratch = scratch();
    for method in ["security-enhanced", "sanitize-overwrite", "sanitize-crypto"] {
        scratch.sparse_image("s.img", 1 << 30);
        scratch.patch("s.img", 900 * MIB, b"data");
        scratch.ok("nullproof emulate s.img");
        let sampled = "--mode sampled --coverage 1";
        scratch.ok(&format!("nullproof erase s.img --yes --method {method} {sampled}"));
        assert!(scratch.path("s.img").metadata().unwrap().blocks() * 512 < 64 * MIB, "{method}");
        scratch.ok(&format!("cmp -n 4 -i {}:0 s.img /dev/zero", 900 * MIB));
    }
}
